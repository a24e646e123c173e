"""The compiler's pipeline, from a declaration to the source of a checked JAX module.

1. `syntax/` reads the formulas, and the ranges of their symbols.
2. `form/` writes the density as C·exp(g·f)·phi(h²), if it has that form.
3. `monotone/` certifies that phi is completely monotone.
4. `stable/` rewrites the formulas so that they keep their digits.
5. `families/` recognises the mixing law.
6. `normalise/` derives or checks C.
7. `emit/` prints the module, and checks it against the formulas as they were typed.

With several latents, those stages run for the first, to which the others are known quantities.
`conditionals.py` then looks for an augmentation in each of the others.

Only the certificate looks at the starting values. The code comes from the bounds alone, so that
it is compiled once however the parameters start, and a saved fit gets the same code back.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import sympy
from sympy import S

from autoconj.compiler.common.time_limit import one_thread_at_a_time, within
from autoconj.compiler.conditionals import whole_log_density, with_conditionals
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.emit import selfcheck
from autoconj.compiler.emit.module import joint_source, module_source
from autoconj.compiler.families.recognise import recognise
from autoconj.compiler.form import traits
from autoconj.compiler.form.find import Form, find_form, with_log_density_advice
from autoconj.compiler.form.units import units
from autoconj.compiler.monotone.certify import require_monotone
from autoconj.compiler.normalise.censoring import CensoredData, refuse_point_masses
from autoconj.compiler.normalise.normaliser import Normalisation
from autoconj.compiler.normalise.poles import refuse_poles
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.compiler.stable.tails import with_finite_tails
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.compiler.syntax.reading import (
    Reading,
    examine,
    negative_bounds,
    read,
    with_lowest_known,
)
from autoconj.gp.parameters import Param

MAX_SECONDS = 20.0  # About as long as a user will wait for an answer.


class Compiled(NamedTuple):
    """`refusal` says why a stored declaration would be refused if it were made today."""

    derivation: Derivation
    source: str
    refusal: str | None = None


@one_thread_at_a_time
def compile_new(declaration: Declaration, params: Mapping[str, Param]) -> Compiled:
    """Compile a declaration, and also try the result at the starting values."""
    reading = read(declaration, params)
    _check_at_start(reading)
    return _for_every_latent(reading)


@one_thread_at_a_time
def compile_stored(
    declaration: Declaration, params: Mapping[str, Param], as_version_1: bool = False
) -> Compiled:
    """Compile a declaration that was accepted once, perhaps by the laxer format version 1."""
    if declaration.conditional is not None:
        joint = compile_stored(replace(declaration, conditional=None), params).derivation
        conditional = joint.conditionals[declaration.latents.index(declaration.conditional)]
        return Compiled(conditional, module_source(conditional))
    reading = read(declaration, params)
    if as_version_1:
        return _in_time(_certified, reading)
    try:
        return _for_every_latent(reading)
    except ValueError as refusal:
        if reading.other_latents:
            raise
        return _in_time(_certified, reading)._replace(refusal=str(refusal))


def _in_time(stage: Callable[[Reading], Compiled], reading: Reading) -> Compiled:
    compiled = within(MAX_SECONDS, stage, reading)
    if compiled is None:
        raise ValueError(
            f"The declaration was not compiled within the limit of {MAX_SECONDS:g} seconds. "
            "Write it more simply, or with fewer parameters."
        )
    return compiled


@functools.lru_cache(maxsize=512)
def _check_at_start(reading: Reading) -> None:
    compiled = _with_widest_known(reading)
    selfcheck.check_start(compiled.derivation, compiled.source)
    Normalisation(compiled.derivation).confirm()


@functools.lru_cache(maxsize=512)
def _for_every_latent(reading: Reading) -> Compiled:
    first = _with_widest_known(reading)
    if not reading.other_latents:
        return first
    joint = with_conditionals(first.derivation)
    return Compiled(joint, joint_source(joint))


@functools.lru_cache(maxsize=512)
def _with_widest_known(plain: Reading) -> Compiled:
    """Let each known quantity be negative, if the likelihood loses nothing by that."""
    found = [_in_time(lambda reading: _certified(examine(reading)), plain)]
    # Each step is kept as it is found, so running out of time only leaves some quantities >= 0.
    within(MAX_SECONDS, found.extend, _widenings(plain, found[0]))
    return found[-1]


def _widenings(plain: Reading, first: Compiled) -> Iterator[Compiled]:
    """Compilations in which more and more known quantities may be negative."""
    if not plain.known:
        return
    reading = examine(plain)
    bounds = {symbol.name: negative_bounds(reading, symbol) for symbol in reading.known}
    together = {name: lows[0] for name, lows in bounds.items() if lows}
    singly = [{name: low} for name, lows in bounds.items() for low in lows]
    lowest: dict[str, float] = {}
    for change in [together] * (len(together) > 1) + singly:
        if lowest.keys() & change.keys():
            continue
        try:
            wider = _certified(with_lowest_known(reading, lowest | change))
        except CensoredData:
            raise
        except ValueError:
            continue
        if _qualities(wider.derivation) == _qualities(first.derivation):
            lowest |= change
            yield wider


def _qualities(derivation: Derivation) -> tuple:
    certificate = derivation.augmentation and derivation.augmentation.certificate
    bounds = [(d.low, d.high) for d in derivation.domains.values() if not d.is_data]
    return certificate and certificate.status, derivation.normaliser.is_pseudo, bounds


@functools.lru_cache(maxsize=512)
def _certified(reading: Reading) -> Compiled:
    """Stages 2 and 3, and then the rest within the bounds that the certificate covers."""
    if reading.strict:
        refuse_point_masses(reading)
        if reading.declaration.log_density is not None:  # Else phi(0) is checked.
            refuse_poles(reading)
    form, certificate = find_form(reading), None
    if form.parts is not None:
        phi = form.parts.phi * form.parts.absorbed
        try:
            certificate = require_monotone(phi, reading.symbols["r"], reading.domains)
        except ValueError as error:
            if form.log_density is None:
                raise with_log_density_advice(error, reading.declaration) from None
            form = form.without_parts(str(error))
        else:
            reading = reading.narrowed(certificate.bounds)
    try:
        derivation, source, _ = _emitted(reading.without_starts(), form)
    except ValueError:
        # The density may be proper only near where it starts.
        if reading.without_starts() == reading:
            raise
        derivation, source, _ = _emitted(reading, form)
    accurate = reading.narrowed({s.name: (d.low, d.high) for s, d in derivation.domains.items()})
    augmentation = derivation.augmentation and replace(
        derivation.augmentation, certificate=certificate
    )
    return Compiled(replace(derivation, reading=accurate, augmentation=augmentation), source)


@functools.lru_cache(maxsize=256)
def _emitted(reading: Reading, form: Form) -> Compiled:
    """Stages 4 to 7."""
    derivation = _stabilised(reading, form)
    derivation = replace(derivation, normaliser=Normalisation(derivation).normaliser())
    if reading.other_latents:
        derivation = replace(derivation, whole_log_density=whole_log_density(derivation))
    source = module_source(derivation)
    accurate = reading.with_domains(selfcheck.check_everywhere(derivation, source))
    return Compiled(replace(derivation, reading=accurate), source)


def _stabilised(reading: Reading, form: Form) -> Derivation:
    """The derivation, but for C."""
    (r, y, f), domains, parts = reading.variables, reading.domains, form.parts
    stabiliser, stable = Stabiliser(r, domains), Rewriter([y, f, *reading.other_latents]).value
    if parts is not None:
        log_phi = stabiliser.log_phi(parts.phi)
        augmentation = Augmentation(parts, recognise(parts.phi, r, domains), log_phi)
        kernel = parts.g * f + sympy.log(parts.phi.xreplace({r: parts.h**2}), evaluate=False)
        log_kernel = stable(parts.g) * f + stabiliser.log_phi_of(parts.phi, stable(parts.h))
        guess, kink = traits.root_of_h(parts, y), traits.is_sharp(log_phi, stabiliser, domains)
    else:
        augmentation, kernel = None, S(form.log_density)
        if reading.zero_one:  # Label by label, so that no 0 multiplies an overflow.
            kernel = sympy.Piecewise((kernel.subs(y, 1), y > 0), (kernel.subs(y, -1), True))
        log_kernel, kink = with_finite_tails(stable(kernel)), traits.has_corner(kernel, f)
        guess = traits.shifted_with_f(kernel, y, f, domains)
    params = [symbol for symbol, domain in domains.items() if not domain.is_data]
    guess = traits.usable(guess, reading)
    return Derivation(
        reading=reading,
        augmentation=augmentation,
        reason=form.reason,
        log_density=form.log_density,
        log_kernel=log_kernel,
        stabiliser=stabiliser,
        latent_guess=guess,
        units=units(kernel, guess, f, params, reading.other_latents),
        has_kink=kink,
        declared_factor=form.factor,
        allowed=form.allowed,
    )
