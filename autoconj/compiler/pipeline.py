"""The compiler's pipeline: parse, decompose, certify, stabilise, normalise, emit, check.

Only the certificate looks at the starting values. The code comes from the bounds alone, so that
it is compiled once however the parameters start, and a saved fit gets the same code back.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.time_limit import within
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.emit import selfcheck
from autoconj.compiler.emit.module import module_source
from autoconj.compiler.families.recognise import recognise
from autoconj.compiler.form import traits
from autoconj.compiler.form.decompose import Decomposition, check_symbols, decompose
from autoconj.compiler.form.recover import recover
from autoconj.compiler.form.units import units
from autoconj.compiler.monotone.certify import certify
from autoconj.compiler.normalise.normaliser import Normalisation
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.compiler.syntax.domain import Domain
from autoconj.compiler.syntax.parse import parse
from autoconj.compiler.syntax.symbols import make_domains, make_symbols
from autoconj.errors import NotCompletelyMonotone
from autoconj.gp.parameters import Param

MAX_SECONDS = 20.0

# Mappings as pairs, which a cache can hash.
SymbolPairs = tuple[tuple[str, Symbol], ...]
DomainPairs = tuple[tuple[Symbol, Domain], ...]


class Compiled(NamedTuple):
    derivation: Derivation
    source: str


class _Form(NamedTuple):
    """A declaration as expressions: `parts` and the `factor` given for C, or else a `reason`."""

    log_density: Expr | None
    parts: Decomposition | None
    factor: Expr | None
    reason: str | None = None


def derive(
    declaration: Declaration, params: Mapping[str, Param], check_start: bool = False
) -> Compiled:
    """Compile a declaration. `check_start` also tries the result at the starting values."""
    symbols = make_symbols(params, dict(declaration.known), declaration.support)
    domains = make_domains(symbols, params, declaration.support, declaration.levels)
    key = (declaration, tuple(symbols.items()), tuple(domains.items()))
    compiled = within(MAX_SECONDS, _checked if check_start else _certified, *key)
    if compiled is None:
        raise ValueError(
            f"The declaration was not compiled within the limit of {MAX_SECONDS:g} seconds. "
            "Write it more simply, or with fewer parameters."
        )
    return compiled


@functools.lru_cache(maxsize=512)
def _checked(declaration: Declaration, symbols: SymbolPairs, domains: DomainPairs) -> Compiled:
    compiled = _certified(declaration, symbols, domains)
    derivation = compiled.derivation
    selfcheck.check_start(derivation, compiled.source)
    Normalisation(derivation).confirm(derivation.normaliser)
    return compiled


@functools.lru_cache(maxsize=512)
def _certified(declaration: Declaration, symbols: SymbolPairs, domains: DomainPairs) -> Compiled:
    form, certificate = _read(declaration, dict(symbols), dict(domains)), None
    if form.parts is not None:
        phi = form.parts.phi * form.parts.absorbed
        certificate = certify(phi, dict(symbols)["r"], dict(domains))
        if certificate.status == "refuted":
            verdict = ". ".join(step.rstrip(".") for step in certificate.steps)
            reason = f"phi = {phi} is not completely monotone: {verdict}"
            if form.log_density is None:
                raise NotCompletelyMonotone(f"{reason}.")
            form, certificate = _Form(form.log_density, None, None, reason), None
        else:
            domains = tuple((s, _narrowed(d, certificate.bounds.get(s.name))) for s, d in domains)
    anywhere = tuple((s, d if d.is_fixed else replace(d, start=None)) for s, d in domains)
    try:
        compiled = _emitted(declaration, form, symbols, anywhere)
    except ValueError:
        # The density may be proper only near where it starts.
        if anywhere == domains:
            raise
        compiled = None
    derivation, source = compiled or _emitted(declaration, form, symbols, domains)
    augmentation = derivation.augmentation and replace(
        derivation.augmentation, certificate=certificate
    )
    accurate = {
        s: _narrowed(d, (derivation.domains[s].low, derivation.domains[s].high)) for s, d in domains
    }
    return Compiled(replace(derivation, domains=accurate, augmentation=augmentation), source)


def _read(declaration: Declaration, symbols: dict[str, Symbol], domains: probes.Domains) -> _Form:
    if declaration.log_density is None:
        texts = {what: getattr(declaration, what) for what in ("phi", "h", "g", "C")}
        given = {
            what: parse(text, symbols, what) for what, text in texts.items() if text is not None
        }
        check_symbols(given, symbols)
        return _Form(
            None, decompose(given["phi"], given["h"], given["g"], symbols, domains), given.get("C")
        )
    density = parse(declaration.log_density, symbols, "the log density")
    check_symbols({"the log density": density}, symbols)
    found = recover(density, symbols, domains, declaration.support)
    if isinstance(found, str):
        return _Form(density, None, None, found)
    try:
        return _Form(density, decompose(found.phi, found.h, found.g, symbols, domains), found.C)
    except ValueError as error:
        return _Form(density, None, None, str(error))


def _narrowed(domain: Domain, bounds: tuple[float, float] | None) -> Domain:
    if bounds is None or domain.is_fixed:
        return domain
    low, high = max(domain.low, bounds[0]), min(domain.high, bounds[1])
    if domain.start is not None and not low <= domain.start <= high:
        raise ValueError(
            f"A parameter starts at {domain.start:g}, but its formula can be evaluated accurately "
            f"only from {low:g} to {high:g}. Start it there, or write the formula another way."
        )
    return replace(domain, low=low, high=high)


@functools.lru_cache(maxsize=256)
def _emitted(
    declaration: Declaration, form: _Form, symbols: SymbolPairs, domains: DomainPairs
) -> Compiled:
    derivation = _stabilised(declaration, form, dict(symbols), dict(domains))
    normalisation, absorbed = (
        Normalisation(derivation),
        form.parts.absorbed if form.parts else S.One,
    )
    if form.log_density is not None:
        normaliser = normalisation.complete(absorbed * (form.factor or S.One))
    elif form.factor is not None:
        normaliser = normalisation.check(absorbed * form.factor)
    else:
        normaliser = normalisation.derive(absorbed)
    derivation = replace(derivation, normaliser=normaliser)
    source = module_source(derivation)
    accurate = selfcheck.check_everywhere(derivation, source)
    return Compiled(replace(derivation, domains=accurate), source)


def _stabilised(
    declaration: Declaration, form: _Form, symbols: dict[str, Symbol], domains: probes.Domains
) -> Derivation:
    """The derivation, but for C."""
    r, y, f = symbols["r"], symbols["y"], symbols["f"]
    stabiliser, stable, parts = Stabiliser(r, domains), Rewriter([y, f]).value, form.parts
    if parts is not None:
        log_phi = stabiliser.log_phi(parts.phi)
        augmentation = Augmentation(parts, recognise(parts.phi, r, domains), log_phi)
        kernel = parts.g * f + sympy.log(parts.phi.xreplace({r: parts.h**2}), evaluate=False)
        log_kernel = stable(parts.g) * f + stabiliser.log_phi_of(parts.phi, stable(parts.h))
        reading, kink = traits.root_of_h(parts, y), traits.is_sharp(log_phi, stabiliser, domains)
    else:
        augmentation, kernel = None, sympy.S(form.log_density)
        log_kernel, kink = stable(kernel), traits.has_corner(kernel, f)
        reading = traits.shifted_with_f(kernel, y, f, domains)
    params = [symbol for symbol, domain in domains.items() if not domain.is_data]
    if declaration.support not in ("real", "positive"):
        reading = None
    return Derivation(
        declaration=declaration,
        symbols=symbols,
        domains=domains,
        augmentation=augmentation,
        reason=form.reason,
        log_density=form.log_density,
        log_kernel=log_kernel,
        stabiliser=stabiliser,
        reading=reading,
        units=units(kernel, reading, f, params),
        has_kink=kink,
    )
