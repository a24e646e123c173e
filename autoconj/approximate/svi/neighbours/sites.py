"""The best Gaussian sites for blocks of rows, by natural-gradient steps on each block's ELBO."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.compiling import jit_for
from autoconj.data.dataset import Dataset
from autoconj.gp.solvers import BlockPosterior, BlockPrior
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.expectation import expected_log_density
from autoconj.likelihood.sites import Sites

# In nats a row, which leaves a mean within a fiftieth of its standard deviation.
TOLERANCE = 2e-4
# Rows with two plausible readings, outlier or not, creep on for long, and gain little by it.
_MOST_STEPS = 5
# Whole steps oscillate on labels. A step that loses is cut, and one that gains grows back.
_LONGEST, _CUT, _GROWTH = 0.8, 0.4, 1.25
# In nats a row: a loss this small is quadrature error, and does not reject a step.
_RESOLUTION = 1e-3
# Relative to the prior's. Vecchia's factors need positive sites, so a row on which the log density
# curves upwards gets this precision. It keeps its slope, so the mean is still the best one.
_LEAST_PRECISION = 1e-6


class RowTerms(NamedTuple):
    """E[log p(y | f)] at each row (B, T), and its derivatives, (K, B, T) in f's moments."""

    value: Any
    slope: Any  # in the mean
    curvature: Any  # −2 times the derivative in the variance
    by_parameter: dict[str, NDArray]  # of the sum


class Optimum(NamedTuple):
    """Where the steps ended. `first_gap` is the nats that a whole step promised at the start."""

    posterior: BlockPosterior
    terms: RowTerms
    first_gap: float


class RowLikelihood:
    """The likelihood of blocks of training rows, named by numbers (B, T) in which −1 pads.

    `start` is the likelihood of the first stage, and `moments` its marginals of f, (n,) or (n, K).
    """

    def __init__(self, data: Dataset, start: BaseLikelihood, moments: tuple[NDArray, ...]) -> None:
        self._obs, self._start, self._on_device = data.obs, start, jax.device_put(start)
        self._row_terms = jit_for(len(data.X), _row_terms, "exact")
        self._mean, self._variance = (part.reshape(len(part), -1).T for part in moments)

    def terms(
        self, values: Mapping[str, Any], exact: bool, rows: NDArray, level: NDArray
    ) -> Callable[[NDArray, NDArray], RowTerms]:
        """The terms at these parameter values, given the mean of f − `level` and its variance."""
        obs = {name: column[rows] for name, column in self._obs.items()}
        held = jax.device_put((dict(values), obs, rows >= 0, level))
        function = partial(self._row_terms, self._on_device, *held, exact=exact)
        return lambda mean, variance: jax.device_get(function(mean, variance))

    def first_sites(self, values: Mapping[str, Any], rows: NDArray, level: NDArray) -> Sites:
        """Sites on f − `level` to start from, at parameters far from the first stage's."""
        obs = {name: column[rows] for name, column in self._obs.items()}
        mean, variance = self._mean[:, rows], self._variance[:, rows]
        likelihood: Any = self._start.with_values(values)
        if likelihood.is_super_gaussian:
            # Each row keeps its tilt, so the noise takes its new scale and outliers stay outliers.
            start: Any = self._start
            tilt, host = start.on_host().squared_tilt(obs, mean, variance), likelihood.on_host()
            precision, shift = host.sites(obs, host.omega(obs, tilt + 1e-200))
        else:
            if (readings := likelihood.latent_guess(obs)) is not None:
                # The first stage's marginals may be far wider than the noise now is.
                mean, variance = readings[None], 1e-4 * variance
            terms = self.terms(values, True, rows, np.zeros_like(mean))
            precision = np.abs(terms(mean, variance).curvature)
            shift = precision * mean
        return Sites(precision * (rows >= 0), (shift - precision * level) * (rows >= 0))


def optimise_sites(
    terms_at: Callable[[NDArray, NDArray], RowTerms],
    prior: BlockPrior,
    sites: Sites,
    counted: NDArray,
    tolerance: float = TOLERANCE,
) -> Optimum:
    """Step from `sites` until less than `tolerance` a row is left. Lengths differ by block."""
    spread = np.einsum("...ii->...i", prior.covariance)
    if prior.mean_covariance is not None:
        spread = spread + np.einsum("...ii->...i", prior.mean_covariance)
    least = counted * _LEAST_PRECISION / np.maximum(spread, 1e-100)

    def evaluate(sites: NDArray) -> tuple[BlockPosterior, RowTerms, NDArray, NDArray, NDArray]:
        found = BlockPosterior(prior, Sites(*sites))
        terms = terms_at(found.mean, found.variance)
        precision = np.maximum(terms.curvature, least)
        change = np.stack([precision, terms.slope + precision * found.mean]) - sites
        pull = (change[1] - change[0] * found.mean) ** 2 * found.variance
        # Capped, so that a few undecided outliers do not keep every row stepping.
        gap = np.minimum(pull / 2 + (change[0] * found.variance) ** 2 / 4, 1).sum(axis=(0, 2))
        return found, terms, change, gap, terms.value.sum(-1) - found.divergence.sum(0)

    current = np.stack([np.maximum(sites.precision, least), sites.shift])
    found, terms, change, gap, bound = evaluate(current)
    first_gap, length = float(gap.sum()), np.full(len(bound), _LONGEST)
    gained = np.ones(len(bound), bool)
    for _ in range(_MOST_STEPS):
        if gap.sum() < tolerance * counted.sum():
            break
        trial = current + length[:, None] * change
        found, terms, new_change, new_gap, new_bound = evaluate(trial)
        gained = (new_bound > bound - _RESOLUTION * counted.shape[1]) & np.isfinite(new_gap)
        current = np.where(gained[:, None], trial, current)
        change = np.where(gained[:, None], new_change, change)
        gap, bound = np.where(gained, new_gap, gap), np.where(gained, new_bound, bound)
        length = np.where(gained, np.minimum(_GROWTH * length, _LONGEST), _CUT * length)
    if not gained.all():
        found, terms = evaluate(current)[:2]
    return Optimum(found, terms, first_gap)


def _row_terms(
    likelihood: BaseLikelihood,
    values: dict[str, Array],
    obs: dict[str, Array],
    counted: Array,
    level: Array,
    mean: Array,
    variance: Array,
    exact: bool,
) -> RowTerms:
    def total(values: dict[str, Array], *moments: Array) -> tuple[Array, Array]:
        own, shape = likelihood.with_values(values), (counted.size, *likelihood.latent_shape)
        flat = {name: column.ravel() for name, column in obs.items()}
        mean, variance = (jnp.moveaxis(moment, 0, -1).reshape(shape) for moment in moments)
        if exact:
            each = expected_log_density(own, flat, mean, variance, fast=True)
        else:
            each = own.augmented_bound(flat, mean, variance)
        each = each.reshape(counted.shape) * counted
        return each.sum(), each

    # Padding has no site, so its marginal is the prior's, which could overflow the likelihood.
    variance = jnp.where(counted, variance, 1e-12)
    slopes, each = jax.grad(total, (0, 1, 2), has_aux=True)(values, level + mean, variance)
    slope, by_variance = (jnp.where(counted, part, 0) for part in slopes[1:])
    return RowTerms(jnp.where(counted, each, 0), slope, -2 * by_variance, slopes[0])
