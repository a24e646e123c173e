"""The best Gaussian sites for blocks of rows, by natural-gradient steps on each block's ELBO."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.compiling import jit_for_many_calls
from autoconj.data.dataset import Dataset
from autoconj.gp.solvers import BlockPosterior, BlockPrior
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.expectation import expected_log_density
from autoconj.likelihood.observations import censored_rows, is_censored, weights_of
from autoconj.likelihood.sites import Sites

# In nats a row, which leaves a mean within a fiftieth of its standard deviation.
TOLERANCE = 2e-4
# A whole first step overshoots on counts. A step that loses is cut, and one that gains grows.
_FIRST_LENGTH, _CUT, _GROWTH = 0.8, 0.4, 1.25
# In nats a row: a loss this small is quadrature error, and does not reject a step.
_RESOLUTION = 1e-3
# Relative to the prior's. Vecchia's factors need positive sites, so a row on which the log density
# curves upwards gets this precision. It keeps its slope, so the mean is still the best one.
_LEAST_PRECISION = 1e-6


class StepLimits(NamedTuple):
    """Steps are few: rows that may or may not be outliers creep on for long, and gain little."""

    most: int
    longest: float


# Whole steps oscillate under a patch's wide prior, but not in a block that its neighbours hold.
IN_PATCHES, IN_BLOCKS = StepLimits(5, 0.8), StepLimits(4, 1.0)


class RowTerms(NamedTuple):
    """Weighted E[log p(y | f)] at each row (B, T), and its derivatives (K, B, T) in f's moments."""

    value: Any
    slope: Any  # in the mean
    curvature: Any  # −2 times the derivative in the variance
    by_parameter: dict[str, Any]  # of the sum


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
        self._row_terms = jit_for_many_calls(_row_terms, "exact")
        self._mean, self._variance = (part.reshape(len(part), -1).T for part in moments)

    def weights(self, rows: NDArray) -> NDArray:
        """Each row's sample weight, and 0 for padding."""
        return (rows >= 0) * weights_of(self._at(rows))

    def terms(
        self, values: Mapping[str, Any], exact: bool, rows: NDArray, level: NDArray
    ) -> Callable[[NDArray, NDArray], RowTerms]:
        """The terms at these parameter values, given the mean of f − `level` and its variance."""
        # Rows go in flat, so that patches and blocks share one compilation.
        flat, shape = rows.ravel(), level.shape
        held = dict(values), self._at(flat), self.weights(flat), level.reshape(len(level), -1)
        function = partial(self._row_terms, self._on_device, *jax.device_put(held), exact=exact)

        def terms_at(mean: NDArray, variance: NDArray) -> RowTerms:
            found = function(mean.reshape(len(mean), -1), variance.reshape(len(mean), -1))
            value, slope, curvature = map(np.asarray, found[:3])
            moved = slope.reshape(shape), curvature.reshape(shape)
            return RowTerms(value.reshape(rows.shape), *moved, found.by_parameter)

        return terms_at

    def first_sites(self, values: Mapping[str, Any], rows: NDArray, level: NDArray) -> Sites:
        """Sites on f − `level` to start from, at parameters far from the first stage's."""
        obs, mean, variance = self._at(rows), self._mean[:, rows], self._variance[:, rows]
        likelihood: Any = self._start.with_values(values)
        if likelihood.is_super_gaussian and not is_censored(obs):
            # Each row keeps its tilt, so the noise takes its new scale and outliers stay outliers.
            start: Any = self._start
            tilt, host = start.on_host().squared_tilt(obs, mean, variance), likelihood.on_host()
            precision, shift = host.sites(obs, host.omega(obs, tilt + 1e-200))
            precision, shift = (self.weights(rows) * part for part in (precision, shift))
        else:
            if (readings := likelihood.latent_guess(obs)) is not None:
                # The first stage's marginals may be far wider than the noise now is.
                is_read = ~censored_rows(obs) if is_censored(obs) else True
                mean = np.where(is_read, readings, mean)
                variance = np.where(is_read, 1e-4 * variance, variance)
            terms = self.terms(values, True, rows, np.zeros_like(mean))
            precision = np.abs(terms(mean, variance).curvature)
            shift = precision * mean
        return Sites(precision + np.zeros_like(level), shift - precision * level)

    def _at(self, rows: NDArray) -> dict[str, NDArray]:
        return {name: column[rows] for name, column in self._obs.items()}


def optimise_sites(
    terms_at: Callable[[NDArray, NDArray], RowTerms],
    prior: BlockPrior,
    sites: Sites,
    counted: NDArray,
    tolerance: float,
    limits: StepLimits,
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
    first_gap, length = float(gap.sum()), np.full(len(bound), _FIRST_LENGTH)
    gained = np.ones(len(bound), bool)
    for _ in range(limits.most):
        if gap.sum() < tolerance * counted.sum():
            break
        trial = current + length[:, None] * change
        found, terms, new_change, new_gap, new_bound = evaluate(trial)
        gained = (new_bound > bound - _RESOLUTION * counted.shape[1]) & np.isfinite(new_gap)
        current = np.where(gained[:, None], trial, current)
        change = np.where(gained[:, None], new_change, change)
        gap, bound = np.where(gained, new_gap, gap), np.where(gained, new_bound, bound)
        length = np.where(gained, np.minimum(_GROWTH * length, limits.longest), _CUT * length)
    if not gained.all():
        found, terms = evaluate(current)[:2]
    return Optimum(found, terms, first_gap)


def _row_terms(
    likelihood: BaseLikelihood,
    values: dict[str, Array],
    obs: dict[str, Array],
    weights: Array,
    level: Array,
    mean: Array,
    variance: Array,
    exact: bool,
) -> RowTerms:
    counted = weights > 0

    def total(values: dict[str, Array], *moments: Array) -> tuple[Array, Array]:
        own, shape = likelihood.with_values(values), (counted.size, *likelihood.latent_shape)
        mean, variance = (moment.T.reshape(shape) for moment in moments)
        if exact:
            each = weights * expected_log_density(own, obs, mean, variance, fast=True)
        else:
            each = weights * own.augmented_bound(obs, mean, variance)
        return each.sum(), each

    # Padding has no site, so its marginal is the prior's, which could overflow the likelihood.
    variance = jnp.where(counted, variance, 1e-12)
    slopes, each = jax.grad(total, (0, 1, 2), has_aux=True)(values, level + mean, variance)
    slope, by_variance = (jnp.where(counted, part, 0) for part in slopes[1:])
    return RowTerms(jnp.where(counted, each, 0), slope, -2 * by_variance, slopes[0])
