"""Learning the parameters by Adam on a composite likelihood: the exact ELBOs of patches of rows.

Each patch's sites are optimised afresh, so the gradient has none of the bias of sites that have
seen other rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.svi.neighbours.patch_rows import PatchRows
from autoconj.approximate.svi.neighbours.sites import IN_PATCHES, RowLikelihood, optimise_sites
from autoconj.approximate.svi.schedule import ROUND_STEPS
from autoconj.compiling import compile_ahead, jit_for
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.gp.solvers import (
    BlockPrior,
    Metric,
    SplitPrior,
    diagonals,
    kernel_scales,
    nugget_grams,
)

# The noise and the local lengthscales may be hundreds of times off at first, so steps are long and
# the averages short.
_RATE, _ADAM = 0.1, optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-6)
# In nats a row. A round that gains less is mostly following noise, so the rate starts to fall.
_SLOW_ROUND = 0.01
# The search takes two rounds, one more for every so many parameters, and no more than the last.
_PARAMETERS_A_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 12, (2, 5), 20


class Learning(NamedTuple):
    """The state after a round of steps. Its field names are part of the checkpoint's format."""

    u: NDArray
    adam: Any
    scales: NDArray  # the metric that the next round's patches are found in
    rounds: Any
    search_rounds: Any  # 0 while the search goes on

    @property
    def cooldown_rounds(self) -> int:
        """The rounds over which the rate falls to 0 after the search."""
        return int(np.clip(self.search_rounds, *_FEWEST_ROUNDS))

    @property
    def done(self) -> bool:
        return bool(self.search_rounds and self.rounds >= self.search_rounds + self.cooldown_rounds)

    @property
    def converged(self) -> bool:
        return bool(self.search_rounds < _MOST_ROUNDS)


class PatchLearner:
    """Takes rounds of steps. Patches hold twice `count` rows.

    `unit` holds each column's spread, and `split` gives the priors of a model's latents.
    """

    def __init__(
        self,
        free: FreeParameters,
        X: NDArray,
        rows: RowLikelihood,
        unit: Metric,
        split: Callable[[GP], list[SplitPrior]],
        count: int,
        exact: bool,
        seed: int,
    ) -> None:
        self._free, self._on_device = free, jax.device_put(free)
        self._X, self._rows, self._exact, self._seed = X, rows, exact, seed
        self._step, self._priors = jit_for(len(X), _adam_step), jit_for(len(X), _patch_priors)
        self._unit, self._split, self._patch_rows = unit, split, PatchRows(X, unit, count)
        self._total_weight = rows.weights(np.arange(len(X))).sum()

    def start(self, scales: NDArray) -> Learning:
        """The first state, in this metric or a better one. With nothing to learn it is `done`."""
        u = np.zeros(self._free.size)
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), u, u)
        if not self._free.size:
            return Learning(u, adam, self._refined(u, self._refined(u, scales)), _MOST_ROUNDS, 1)
        shape = self._patch_rows.patches, self._patch_rows.size
        latents = self._free.model.likelihood.latents
        groups = np.zeros((*shape, len(scales)))
        grams = np.zeros((len(self._free.model.latents), *shape, shape[1]))
        values = {name: np.zeros(()) for name in self._free.model.likelihood.params}
        slopes = grams, np.zeros((latents, *shape)), values
        compile_ahead(self._step, self._on_device, u, adam, groups, slopes, np.ones(3))
        return Learning(u, adam, scales, 0, 0)

    def round(self, state: Learning, tolerance: float) -> Learning:
        """Take the next few steps, with sites that are within `tolerance` of their best."""
        u, adam, scales, rounds, search_rounds = state
        rng, gain, move = np.random.default_rng([self._seed, int(rounds)]), 0.0, np.zeros_like(u)
        for step, rows in enumerate(self._patch_rows.draw(scales, ROUND_STEPS, rng)):
            cooled = (rounds - search_rounds + step / ROUND_STEPS) / state.cooldown_rounds
            rate = _RATE * (1 - cooled if search_rounds else 1)
            groups = self._X[rows]
            weights = np.array([rate, 1 / self._rows.weights(rows).sum(), 1 / self._total_weight])
            slopes = self._slopes(u, rows, tolerance)
            stepped = self._step(self._on_device, u, adam, groups, slopes, weights)
            new, adam, gradient = jax.device_get(stepped)
            # A gradient's noise is independent of the move before it, so it averages out here.
            gain, move, u = gain + gradient @ move, new - u, new
        rounds = rounds + 1
        fewest = np.clip(2 + len(u) // _PARAMETERS_A_ROUND, *_FEWEST_ROUNDS)
        if (
            not search_rounds
            and rounds >= fewest
            and (gain < _SLOW_ROUND or rounds == _MOST_ROUNDS)
        ):
            search_rounds = rounds
        state = Learning(u, adam, scales, rounds, search_rounds)
        # Trees take long to build on many rows, and the metric settles as the rounds go by.
        if state.done or int(rounds).bit_count() == 1:
            return state._replace(scales=self._refined(u, scales))
        return state

    def _slopes(self, u: NDArray, rows: NDArray, tolerance: float) -> tuple[NDArray, NDArray, dict]:
        """The derivatives of the patches' ELBOs in their Gram matrices, means and likelihood."""
        grams, level, values = jax.device_get(self._priors(self._on_device, u, self._X[rows]))
        with np.errstate(all="ignore"):
            found, terms, _ = optimise_sites(
                self._rows.terms(values, self._exact, rows, level),
                BlockPrior(np.zeros_like(level), grams),
                self._rows.first_sites(values, rows, level),
                rows >= 0,
                tolerance,
                IN_PATCHES,
            )
            # The sites are only near their best, so how the marginals move counts too. Without
            # that, the short-range variance that is learned from labels comes out far too small.
            passed_back, weights = found.sensitivity.mT, found.weights
            unmatched = terms.curvature - found.sites.precision
            more = (passed_back @ (terms.slope - weights)[..., None])[..., 0]
            left, right = np.stack([weights + more, weights], -1), np.stack([weights, more], -2)
            factor = passed_back * unmatched[..., None, :]
            diagonals(factor)[:] += found.sites.precision  # Λ·sensitivity is (K + Λ⁻¹)⁻¹
            by_gram = left @ right - factor @ found.sensitivity
        # The components of one latent share its kernel.
        by_gram = by_gram.reshape(len(grams), -1, *grams.shape[1:]).sum(axis=1)
        return by_gram / 2, weights + more, terms.by_parameter

    def _refined(self, u: NDArray, scales: NDArray) -> NDArray:
        """The metric at u of what the inducing points miss, which is all that neighbours add."""
        patches = self._patch_rows.draw(scales, 2, np.random.default_rng(self._seed))
        dense = np.concatenate(patches[:, : -self._patch_rows.thinned])[: patches.shape[1]]
        priors = self._split(self._free.model_at(u))

        def grams(groups: NDArray) -> NDArray:
            whole = np.asarray(self._priors(self._on_device, u, groups)[0])
            total = np.zeros(whole.shape[1:])
            for prior, own in zip(priors, whole, strict=True):
                features = prior.features(groups.reshape(-1, groups.shape[-1]))
                features = features[:, : len(prior.directions)].reshape(*groups.shape[:2], -1)
                # Latents are in different units, so each counts by its share of its variance.
                total += (own - features @ features.mT) / (prior.typical_variance + 1e-300)
            return total

        return kernel_scales(grams, self._X[dense], self._unit)


def _patch_priors(free: FreeParameters, u: Array, groups: Array) -> tuple[Array, Array, dict]:
    """The Gram matrices (L, B, S, S), the prior means (K, B, S) and the likelihood's values."""
    model = free.model_at(u)
    X = groups.reshape(-1, groups.shape[-1])
    level = jnp.column_stack([latent.mean(X) for latent in model.latents])
    grams = jnp.stack([nugget_grams(latent.kernel, groups) for latent in model.latents])
    values = {name: param.value for name, param in model.likelihood.params.items()}
    return grams, level.T.reshape(-1, *groups.shape[:2]), values


def _adam_step(
    free: FreeParameters, u: Array, adam: Any, groups: Array, slopes: tuple, weights: Array
) -> tuple[Array, Any, Array]:
    """`weights` are the rate, and what turns the patches' ELBO and the penalty into nats a row."""
    rate, by_patches, by_penalty = weights

    def objective(u: Array) -> Array:
        pairs = jax.tree.map(jnp.vdot, _patch_priors(free, u, groups), slopes)
        return by_patches * sum(jax.tree.leaves(pairs)) + by_penalty * free.penalty(u)

    gradient = jax.grad(objective)(u)
    gradient = jnp.where(jnp.isfinite(gradient).all(), gradient, 0)
    direction, adam = _ADAM.update(gradient, adam)
    return free.clip(u + rate * direction), adam, gradient
