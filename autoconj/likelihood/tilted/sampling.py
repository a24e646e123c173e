"""Draws from πφ: by the direct sampler of its family where it has one, else by inversion."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.errors import ConvergenceWarning
from autoconj.likelihood.base import Observations
from autoconj.likelihood.tilted.gig import sample_gig
from autoconj.likelihood.tilted.inversion import ROUGH, SAMPLING, Inversion
from autoconj.likelihood.tilted.polya_gamma import sample_any_shape, sample_exactly
from autoconj.likelihood.tilted.quantiles import continuous_quantile
from autoconj.likelihood.tilted.rejection import branch, stream_of, uniforms
from autoconj.likelihood.tilted.transform import Transform, stack_rows
from autoconj.runtime import warn

Arguments = Mapping[str, Any]


def _gamma(stream: Array, arguments: Arguments, r: Array) -> Array:
    return sample_gig(stream, *stack_rows((arguments["shape"], arguments["rate"] + r, 0.0), r))


def _gig(stream: Array, arguments: Arguments, r: Array) -> Array:
    values = (arguments["power"], arguments["rate"] + r, arguments["inverse_rate"])
    return sample_gig(stream, *stack_rows(values, r))


def _polya_gamma(sampler: Callable[[Array, Array, Array], Array]) -> Callable[..., Array]:
    def sample(stream: Array, arguments: Arguments, r: Array) -> Array:
        z = arguments["scale"] * jnp.sqrt(arguments["offset"] + r)
        return (
            arguments["scale"] ** 2 / 2 * sampler(stream, *stack_rows((arguments["shape"], z), r))
        )

    return sample


def atom_masses(arguments: Arguments, r: Array) -> tuple[Array, Array]:
    """The places and the tilted masses of a finite set of atoms, each (atoms, n)."""
    weights, places = (stack_rows(arguments[name], r) for name in ("weights", "delays"))
    logs = jnp.log(weights) - (places - places.min(0)) * r
    masses = jnp.exp(logs - logs.max(0))
    return places, masses / masses.sum(0)


def _choose(places: Array, masses: Array, u: Array) -> Array:
    """The atom on which u falls when the masses are laid end to end, or else the last."""
    index = (jnp.cumsum(masses, axis=0)[:-1] < u).sum(0)
    return jnp.take_along_axis(places, index[None], axis=0)[0]


def _atoms(stream: Array, arguments: Arguments, r: Array) -> Array:
    return _choose(*atom_masses(arguments, r), uniforms(stream, r.shape))


DIRECT_SAMPLERS = {
    "gamma": _gamma,
    "gig": _gig,
    "unit_polya_gamma": _polya_gamma(sample_exactly),
    "polya_gamma": _polya_gamma(sample_any_shape),
    "atoms": _atoms,
}


def _invert(likelihood: Any, stream: Array, obs: Observations, r: Array) -> Array:
    transform = Transform(likelihood, obs, r)
    inversion = Inversion(transform, ROUGH if likelihood.family == "rough" else SAMPLING)
    which, u = uniforms(stream, (2, len(r)))
    at_atom = which < transform.atoms.sum(0)
    continuous = continuous_quantile(inversion, u, ~at_atom & jnp.isfinite(r))
    atom = _choose(transform.atom_places, transform.atoms, which)
    return transform.shift + jnp.where(at_atom, atom, continuous)


def by_inversion(likelihood: Any) -> Any:
    """The same likelihood, drawing ω by the general route even if it has a direct sampler.

    Args:
        likelihood: A likelihood with an augmentation.

    Returns:
        A copy with no `family`. A finite set of atoms is left as it is, having no density.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> print(zoo.cauchy().family, autoconj.by_inversion(zoo.cauchy()).family)
        gamma None
    """
    if len(likelihood.latent_names) > 1:
        sources = [by_inversion(conditional).source for conditional in likelihood.conditionals]
        change = f"CONDITIONALS = {sources!a}"
    elif likelihood.family in DIRECT_SAMPLERS and likelihood.family != "atoms":
        change = "FAMILY = None"
    else:
        return likelihood
    general = likelihood.from_source(f"{likelihood.source}\n{change}\n", likelihood.params)
    return general.with_narrowed_bounds(likelihood.narrowed_bounds)


def warn_if_blurred(likelihood: Any, consequence: str) -> None:
    """Say so if inversion cannot resolve this likelihood's law."""
    if likelihood.family == "rough":
        warn(
            "The law of ω may have infinitely many atoms or jumps. Inversion blurs each over about "
            f"1% of its place, so {consequence}.",
            ConvergenceWarning,
        )


def _draw(likelihood: Any, stream: Array, obs: Observations, r: Array) -> Array:
    if likelihood.family in DIRECT_SAMPLERS:
        return DIRECT_SAMPLERS[likelihood.family](stream, likelihood.family_arguments(obs), r)
    return _invert(likelihood, stream, obs, r)


def _draw_power(likelihood: Any, stream: Array, obs: Observations, r: Array, power: Array) -> Array:
    """Draws from the law whose transform is phi**power, where that is of phi's own family."""
    family, arguments = likelihood.family, likelihood.family_arguments(obs)
    if family == "atoms":  # There is only one.
        return power * _atoms(stream, arguments, r)
    if family == "gig":  # An inverse Gaussian law: phi = exp(−2·√(inverse_rate·(rate + r))).
        return _gig(stream, {**arguments, "inverse_rate": arguments["inverse_rate"] * power**2}, r)
    sampler = DIRECT_SAMPLERS[family.removeprefix("unit_")]
    return sampler(stream, {**arguments, "shape": arguments["shape"] * power}, r)


def _draw_sum(likelihood: Any, stream: Array, obs: Observations, r: Array, copies: Array) -> Array:
    """The sum of a whole number of draws for each row, and NaN for any other number."""

    def add_one(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, stream = state
        # A row whose r is NaN costs the samplers next to nothing.
        omega = _draw(likelihood, stream, obs, jnp.where(done < copies, r, jnp.nan))
        return total + jnp.where(done < copies, omega, 0.0), branch(stream)

    start = jnp.where(copies == jnp.round(copies), 0.0, jnp.nan), stream
    return jax.lax.fori_loop(0, copies.max().astype(int), add_one, start)[0]


def sample_omega(
    likelihood: Any, key: Array, obs: Observations, r: Array, copies: Any = None
) -> Array:
    """One ω ~ πφ(ω | c² = r) for each element of r, and NaN where r is not finite; traceable.

    With `copies`, each is the sum of so many independent draws.
    """
    r, *columns = jnp.broadcast_arrays(jnp.asarray(r, float), *obs.values())
    shape, r = r.shape, r.ravel()
    obs = {name: column.ravel() for name, column in zip(obs, columns, strict=True)}
    if copies is None:
        omega = _draw(likelihood, stream_of(key), obs, r)
    else:
        draw = _draw_power if likelihood.takes_fractional_copies else _draw_sum
        copies = jnp.broadcast_to(jnp.asarray(copies, float), shape).ravel()
        omega = draw(likelihood, stream_of(key), obs, r, copies)
    return jnp.where(jnp.isfinite(r), omega, jnp.nan).reshape(shape)
