"""For a density with several latents: whether it is super-Gaussian in each, given the others."""

from dataclasses import replace

import sympy
from sympy import Expr

from autoconj.compiler.common.time_limit import within
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.emit.module import module_source
from autoconj.compiler.emit.selfcheck import check_phi
from autoconj.compiler.families.recognise import recognise
from autoconj.compiler.form import traits
from autoconj.compiler.form.find import form_of_density
from autoconj.compiler.monotone.certify import require_monotone
from autoconj.compiler.stable.stabilise import Stabiliser

_SECONDS = 20.0  # As long as the first latent may take.


def with_conditionals(first: Derivation) -> Derivation:
    """The first latent's derivation, with its `conditionals` and the bounds that suit them all."""
    reading, density = first.reading, first.whole_log_density
    found = [replace(first, reading=reading.given_others(reading.latent))]
    for name in reading.declaration.latents[1:]:
        found.append(_conditional(replace(first, reading=reading.given_others(name)), density))
        domains = found[-1].domains.items()
        reading = reading.narrowed({s.name: (d.low, d.high) for s, d in domains if not d.is_data})
    return replace(first, reading=reading, conditionals=tuple(found))


def whole_log_density(first: Derivation) -> Expr:
    """The log density with all of C, but for a total that is found by quadrature."""

    def log(x: Expr) -> Expr:
        return sympy.expand_log(sympy.log(x))

    if first.log_density is not None:
        return first.log_density + log(first.normaliser.factor / first.declared_factor)
    assert first.augmentation is not None
    (r, _, f), parts = first.reading.variables, first.augmentation.parts
    return log(first.normaliser.factor) + parts.g * f + log(parts.phi.xreplace({r: parts.h**2}))


def _conditional(first: Derivation, density: Expr) -> Derivation:
    """`first` has the reading for a later latent, and all else as it was for the first."""
    (_, y, f), domains, integral = first.reading.variables, first.domains, first.normaliser.integral
    plain = replace(
        first,
        augmentation=None,
        latent_guess=traits.usable(traits.shifted_with_f(density, y, f, domains), first.reading),
        has_kink=traits.has_corner(density, f),
    )
    if integral is not None and integral.log_integrand.has(f):
        return replace(plain, reason=f"C depends on {f}, and is found only by quadrature")
    try:
        found = within(_SECONDS, _augmented, plain, density)
        return found or replace(plain, reason="the search for an augmentation ran out of time")
    except ValueError as reason:
        return replace(plain, reason=str(reason))


def _augmented(plain: Derivation, density: Expr) -> Derivation:
    """The derivation with an augmentation. A ValueError says why there is none."""
    reading, r = plain.reading, plain.symbols["r"]
    form = form_of_density(density, reading)
    if (parts := form.parts) is None:
        raise ValueError(form.reason)
    certificate = require_monotone(parts.phi * parts.absorbed, r, reading.domains)
    reading = reading.narrowed(certificate.bounds)
    domains = reading.without_starts().domains
    stabiliser = Stabiliser(r, domains, plain.stabiliser.steps)
    log_phi = stabiliser.log_phi(parts.phi)
    family = recognise(parts.phi, r, domains)
    derivation = replace(
        plain,
        reading=reading.without_starts(),
        augmentation=Augmentation(parts, family, log_phi, certificate, form.factor),
        reason=None,
        stabiliser=stabiliser,
        has_kink=traits.is_sharp(log_phi, stabiliser, domains),
    )
    accurate = check_phi(derivation, module_source(derivation))
    bounds = {symbol.name: (domain.low, domain.high) for symbol, domain in accurate.items()}
    return replace(derivation, reading=reading.narrowed(bounds))
