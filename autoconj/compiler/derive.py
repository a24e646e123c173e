"""The compiler's pipeline: parse, decompose, certify, stabilise, normalise, emit, check."""

import functools
from collections.abc import Mapping

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from autoconj.compiler import probes
from autoconj.compiler.budget import within
from autoconj.compiler.certify import certify
from autoconj.compiler.codegen import on_numpy
from autoconj.compiler.declaration import Declaration
from autoconj.compiler.decompose import Decomposition, check_symbols, decompose
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.module import module_source
from autoconj.compiler.monotone.domain import Domain
from autoconj.compiler.normalise import Normalisation
from autoconj.compiler.parse import make_domains, make_symbols, parse
from autoconj.compiler.probes import Domains
from autoconj.compiler.rewrite import Rewriter
from autoconj.compiler.selfcheck import check_emitted
from autoconj.compiler.stabilise import Stabiliser
from autoconj.compiler.units import units
from autoconj.errors import NotCompletelyMonotone
from autoconj.gp.parameters import Param
from autoconj.likelihood.special import slope

MAX_SECONDS = 10.0

Symbols = Mapping[str, Symbol]


def derive(declaration: Declaration, params: Mapping[str, Param]) -> tuple[Derivation, str]:
    """The derivation and its source. Repeats with the same values and bounds cost nothing."""
    symbols = make_symbols(params, dict(declaration.known), declaration.support)
    domains = make_domains(symbols, params, declaration.support, declaration.levels)
    return _cached(declaration, tuple(symbols.items()), tuple(domains.items()))


@functools.lru_cache(maxsize=256)
def _cached(declaration: Declaration, symbols: tuple, domains: tuple) -> tuple[Derivation, str]:
    compiled = within(MAX_SECONDS, _compile, declaration, dict(symbols), dict(domains))
    if compiled is None:
        raise ValueError(
            f"The declaration was not compiled within the limit of {MAX_SECONDS:g} seconds. "
            "Write it more simply, or with fewer parameters."
        )
    return compiled


def _compile(
    declaration: Declaration, symbols: Symbols, domains: Domains
) -> tuple[Derivation, str]:
    derivation = _derivation(declaration, symbols, domains)
    source = module_source(derivation)
    check_emitted(derivation, source)
    return derivation, source


def _derivation(declaration: Declaration, symbols: Symbols, domains: Domains) -> Derivation:
    r, y, f = symbols["r"], symbols["y"], symbols["f"]
    augmentation, reason, density = None, None, None
    if declaration.log_density is None:
        phi, h, g, given = _declared_parts(declaration, symbols)
    else:
        density = parse(declaration.log_density, symbols, "the log density")
        check_symbols({"the log density": density}, symbols)
        recovered = _recover(density, symbols, domains, declaration.support)
        if isinstance(recovered, str):
            reason = recovered
        else:
            phi, h, g, given = recovered.phi, recovered.h, recovered.g, recovered.C
    if reason is None:
        parts = decompose(phi, h, g, symbols, domains)
        certificate = certify(phi, r, domains)
        if certificate.status == "refuted":
            verdict = ". ".join(step.rstrip(".") for step in certificate.steps)
            raise NotCompletelyMonotone(f"phi = {phi} is not completely monotone: {verdict}.")
        domains = {s: _narrowed(d, certificate.bounds.get(s.name)) for s, d in domains.items()}
        stabiliser = Stabiliser(r, domains)
        stable = Rewriter([y, f]).value
        log_kernel = stable(parts.g) * f + stabiliser.log_phi_of(parts.phi, stable(parts.h))
        log_phi = stabiliser.log_phi(parts.phi)
        augmentation = Augmentation(parts, certificate, _recognise(parts.phi, r, domains), log_phi)
        reading, kink = _reading(parts, y, declaration.support), _is_sharp(log_phi, stabiliser)
        raw = parts.g * f + sympy.log(
            parts.phi.xreplace({r: sympy.UnevaluatedExpr(0) * 0 + parts.h**2}), evaluate=False
        )
    else:
        assert density is not None
        parts, given, stabiliser = None, S.One, Stabiliser(r, domains)
        log_kernel, raw = Rewriter([y, f]).value(density), density
        reading, kink = (
            _shift_reading(density, y, f, domains, declaration.support),
            _has_corner(density, f),
        )
    normalisation = Normalisation(
        log_kernel, parts, stabiliser, symbols, domains, declaration.support, declaration.levels
    )
    absorbed = S.One if parts is None else parts.absorbed
    if given is None:
        normaliser = normalisation.derive(absorbed)
    else:
        normaliser = (normalisation.check if density is None else normalisation.complete)(
            given * absorbed
        )
    params = [symbol for symbol, domain in domains.items() if not domain.is_data]
    powers = {p.name: 0.0 for p in params} if reading is None else units(raw, reading, f, params)
    return Derivation(
        declaration,
        symbols,
        domains,
        augmentation,
        reason,
        density,
        normaliser,
        log_kernel,
        stabiliser,
        reading,
        powers,
        kink,
    )


def _recover(*args):
    try:
        from autoconj.compiler.recover import recover
    except ModuleNotFoundError:
        return "it is not of the form exp(g·f)·phi(h²)"
    return recover(*args)


def _recognise(*args):
    try:
        from autoconj.compiler.recognise import recognise
    except ModuleNotFoundError:
        return None
    return recognise(*args)


def _declared_parts(declaration: Declaration, symbols: Symbols) -> list:
    texts = {what: getattr(declaration, what) for what in ("phi", "h", "g", "C")}
    parts = {
        what: None if text is None else parse(text, symbols, what) for what, text in texts.items()
    }
    check_symbols(parts, symbols)
    return list(parts.values())


def _narrowed(domain: Domain, bounds: tuple[float, float] | None) -> Domain:
    if bounds is None or domain.is_fixed:
        return domain
    return Domain(max(domain.low, bounds[0]), min(domain.high, bounds[1]), domain.start)


def _reading(parts: Decomposition, y: Symbol, support: str) -> Expr | None:
    """The f at which h vanishes, if a continuous y decides it."""
    reading = sympy.expand_mul(-parts.b / parts.a)
    return reading if support in ("real", "positive") and reading.has(y) else None


def _shift_reading(
    density: Expr, y: Symbol, f: Symbol, domains: Domains, support: str
) -> Expr | None:
    """y or log y, if shifting that and f together only moves the density along."""
    if support not in ("real", "positive"):
        return None
    evaluate, start = probes.in_mpmath(density, 30), probes.ordinary(domains)[0]
    before = evaluate({**start, y: 1.0, f: 0.25})
    if support == "real":
        return y if abs(evaluate({**start, y: 1.5, f: 0.75}) - before) < 1e-9 else None
    return sympy.log(y) if abs(evaluate({**start, y: np.e, f: 1.25}) + 1 - before) < 1e-9 else None


def _has_corner(density: Expr, f: Symbol) -> bool:
    corners = density.atoms(sympy.Abs, sympy.Max, sympy.Min, sympy.sign, sympy.Rel)
    return any(corner.has(f) for corner in corners)


def _is_sharp(log_phi: Expr, stabiliser: Stabiliser) -> bool:
    """Whether E[ω] grows without bound as r falls to 0."""
    evaluate = on_numpy([stabiliser.r], log_phi, stabiliser.steps)
    for probe in probes.ordinary(stabiliser.domains):
        at = functools.partial(evaluate, values=probes.by_name(probe))
        near, nearer = -slope(at, np.array([1e-60, 1e-80]))
        if nearer > 1.001 * near:
            return True
    return False
