"""The posterior at new rows, each from the inducing points and its nearest training rows."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from autoconj.gp.kernels import Kernel, White
from autoconj.gp.means import Mean
from autoconj.gp.solvers.interface import PriorProcess
from autoconj.gp.solvers.neighbours.batches import Kriging, Neighbourhoods, prefetched
from autoconj.gp.solvers.neighbours.metric import Metric
from autoconj.gp.solvers.neighbours.prior import NUGGET, FeaturePosterior, SplitPrior
from autoconj.gp.solvers.neighbours.search import nearest, search_tree
from autoconj.gp.solvers.neighbours.traced import TracedPosterior, traced_marginals
from autoconj.likelihood.sites import Sites
from autoconj.padding import repeat_last
from autoconj.runtime import cores

# New rows in one batch. Their neighbours' features then stay in the cache.
PREDICTED_ROWS = 64
# A quarter of a batch's work holds Python's lock, so more threads would only wait.
_MOST_THREADS = 4
# Less slack than in training, since a prediction has only its own neighbours.
_SLACK = 0.5


def rows_first(values: NDArray) -> NDArray:
    """(K, n) as (n, K), or as (n,) for one latent function."""
    return values[0] if len(values) == 1 else values.T


class _Readings(NamedTuple):
    """Inputs, and their sites (K, n + 1). The last site is empty, and pads."""

    X: NDArray
    sites: Sites


@dataclass(frozen=True, eq=False)
class NeighbourPredictor:
    """Holds every training row. Sites and moments are (K, n), and about f less its prior mean."""

    inputs: NDArray
    inducing: NDArray
    scales: NDArray  # of the `Metric`
    count: int  # of neighbours
    widths: NDArray  # of the errors in the mean's coefficients; see `SplitPrior`
    sites: Sites
    mean: NDArray
    variance: NDArray
    features: FeaturePosterior
    categories: tuple[int, ...] = ()  # of the `Metric`
    widening: float = 1.0  # the factor on the variance at new rows that held-out rows called for
    directions: NDArray | None = None  # of the features; see `SplitPrior`

    def marginals(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and variance of f at each row: (n,) or (n, K)."""
        # Means, intervals and scores are often asked for in turn, and this is most of their cost.
        kernel, mean, rows, moments = self.__dict__.get("_latest", (None,) * 4)
        if not (kernel is model.kernel and mean is model.mean and np.array_equal(rows, X)):
            moments = self._marginals(model, X)
            self.__dict__["_latest"] = model.kernel, model.mean, np.array(X), moments
        return moments[0].copy(), moments[1].copy()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds neither the search trees nor the latest rows asked for."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _marginals(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        prior = self._prior(model)
        readings, tree = self._readings(model.kernel)
        near = self._nearest(tree, X)
        mean, variance = prior.at(X)[0].copy(), np.empty((len(self.mean), len(X)))
        for rows, kriging in self._krigings(prior, readings, near, X):
            offset, factor = self.features.project(kriging.features[:, :, 0])
            mean[:, rows] += kriging.mean[..., 0] + offset
            variance[:, rows] = np.maximum(kriging.covariance[..., 0, 0], 0) + (factor**2).sum(-1)
        return rows_first(mean), rows_first(self.widening * variance)

    def traceable(self, model: PriorProcess) -> Partial:
        """`marginals` as a pure JAX function of X. Only the search runs on the host."""
        readings, tree = self._readings(model.kernel)
        posterior = TracedPosterior(
            kernel=model.kernel,
            mean=model.mean,
            X=readings.X,
            sites=readings.sites,
            inducing=self.inducing,
            whitener=self._prior(model).whitener,
            widths=self.widths,
            features=self.features,
            widening=self.widening,
        )
        search = partial(self._nearest, tree)
        return Partial(partial(traced_marginals, search, self.count), posterior)

    def joint(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and the covariance, (n, n) or (K, n, n), which agree with `marginals`."""
        prior, latents = self._prior(model), len(self.mean)
        readings, tree = self._readings(model.kernel)
        near = self._nearest(tree, X)
        mean, level = prior.at(X)
        mean, deviation = mean.copy(), np.empty(mean.shape)
        factor = np.empty((latents, len(X), prior.size))
        for rows, kriging in self._krigings(prior, readings, near, X):
            offset, factor[:, rows] = self.features.project(kriging.features[:, :, 0])
            mean[:, rows] += kriging.mean[..., 0] + offset
            deviation[:, rows] = np.sqrt(np.maximum(kriging.covariance[..., 0, 0], 0))
        residual = self._residual_factor(prior, readings, near, X, NUGGET * level + 1e-100)
        residual *= (deviation / np.linalg.norm(residual, axis=-1))[..., None]
        covariance = self.widening * (residual @ residual.mT + factor @ factor.mT)
        return rows_first(mean), covariance[0] if latents == 1 else covariance

    def at_training_rows(self, model: PriorProcess, copies: Any = 1.0) -> tuple[NDArray, ...]:
        """f's mean and variance at `inputs`, then those of the cavities, which lack one copy."""
        level, prior_variance = self._prior(model).at(self.inputs)
        precision, shift = (part / np.maximum(copies, 1) for part in self.sites)
        # No cavity is wider than the prior, though the approximation can make one seem so.
        kept = np.maximum(1 - precision * self.variance, 1 / (1 + precision * prior_variance))
        cavity_variance = self.variance / kept
        cavity_mean = self.mean - cavity_variance * (shift - precision * self.mean)
        cavity = level + cavity_mean, self.widening * cavity_variance
        moments = level + self.mean, self.variance, *cavity
        return tuple(map(rows_first, moments))

    @property
    def coefficient_errors(self) -> NDArray:
        """(p, K): the posterior mean of what the mean's coefficients lack."""
        return (self.features.mean[:, self._coefficients] * self.widths).T

    def after_moving_mean(self, mean: Mean, change: NDArray) -> "NeighbourPredictor":
        """The same posterior, for a prior mean whose coefficients have moved by `change` (p, K)."""
        rise, weights = (mean.basis(self.inputs) @ change).T, self.features.mean.copy()
        weights[:, self._coefficients] -= change.T / np.where(self.widths > 0, self.widths, 1)
        precision, shift = self.sites
        sites, features = Sites(precision, shift - precision * rise), self.features
        return replace(
            self, sites=sites, mean=self.mean - rise, features=features._replace(mean=weights)
        )

    @property
    def _coefficients(self) -> slice:
        """The features that are the mean's."""
        return slice(self.features.mean.shape[1] - len(self.widths), None)

    def _prior(self, model: PriorProcess) -> SplitPrior:
        return SplitPrior(model.kernel, model.mean, self.inducing, self.widths, self.directions)

    def _readings(self, kernel: Kernel) -> tuple[_Readings, KDTree]:
        """The training rows to choose neighbours from, and their search tree."""
        parts = jax.tree.leaves(kernel, is_leaf=lambda part: isinstance(part, White))
        return self._separate if any(isinstance(part, White) for part in parts) else self._merged

    def _nearest(self, tree: KDTree, X: NDArray) -> NDArray:
        """The numbers (n, count) of the tree's rows that are nearest to each row of X."""
        return nearest(tree, self._points(X), self.count, _SLACK)

    def _points(self, X: NDArray) -> NDArray:
        return Metric(self.scales, self.categories).points(X)

    @cached_property
    def _separate(self) -> tuple[_Readings, KDTree]:
        sites = Sites(*(np.pad(part, [(0, 0), (0, 1)]) for part in self.sites))
        return _Readings(self.inputs, sites), search_tree(self._points(self.inputs))

    @cached_property
    def _merged(self) -> tuple[_Readings, KDTree]:
        """Copies of an input share one f, so their sites multiply and count as one neighbour."""
        keys = np.ascontiguousarray(self.inputs).view(f"V{self.inputs[0].nbytes}")[:, 0]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        sums = [[np.bincount(group, own, len(first) + 1) for own in part] for part in self.sites]
        X = self.inputs[first]
        return _Readings(X, Sites(*np.array(sums))), search_tree(self._points(X))

    def _residual_factor(
        self, prior: SplitPrior, readings: _Readings, near: NDArray, X: NDArray, nugget: NDArray
    ) -> NDArray:
        """A factor (K, n, n) of the residual's covariance: each row given the nearest earlier ones.

        The order is random. In a sorted one each row would extrapolate, and errors would build up.
        """
        size, order = len(X), np.random.default_rng(0).permutation(len(X))
        points, extra = self._points(X[order]), -(-self.count // 2)
        distances = cdist(points, points)
        distances[np.triu_indices(size)] = np.inf
        earlier = np.full((size, extra), -1)
        earlier[:, :size] = np.argsort(distances, axis=1)[:, :extra]
        earlier[np.arange(extra) >= np.arange(size)[:, None]] = -1
        exact = Sites(1 / nugget[:, order], np.zeros(nugget.shape))
        both = _Readings(
            np.concatenate([X[order], readings.X]),
            Sites(*(np.hstack(parts) for parts in zip(exact, readings.sites, strict=True))),
        )
        near = np.hstack([earlier, np.where(near < 0, -1, near + size)[order]])
        weights, variance = np.zeros((len(nugget), size, size + 1)), np.empty(nugget.shape)
        for rows, kriging in self._krigings(prior, both, near, X[order]):
            weights[:, rows[:, None], earlier[rows]] = kriging.weights[:, :, 0, :extra]
            variance[:, rows] = np.maximum(kriging.covariance[..., 0, 0], nugget[:, order[rows]])
        factors = [
            solve_triangular(-own[:, :-1], np.diag(np.sqrt(noise)), lower=True, unit_diagonal=True)
            for own, noise in zip(weights, variance, strict=True)
        ]
        return np.stack(factors)[:, np.argsort(order)]

    def _krigings(
        self, prior: SplitPrior, readings: _Readings, near: NDArray, X: NDArray
    ) -> Iterator[tuple[NDArray, Kriging]]:
        """Batches of row numbers of X, each row kriged from the readings that are `near` it."""
        # Rows that are adjacent in a tree share many neighbours, whose features are found once.
        order = search_tree(self._points(X)).indices

        def kriged(first: int) -> tuple[NDArray, Kriging]:
            rows = order[first : first + PREDICTED_ROWS]
            padded = repeat_last(rows, PREDICTED_ROWS)
            distinct, places = np.unique(near[padded], return_inverse=True)
            inputs = np.concatenate([readings.X[distinct], X[padded]])
            own = len(distinct) + np.arange(PREDICTED_ROWS)
            groups = np.column_stack([places.reshape(PREDICTED_ROWS, -1), own])
            features = prior.features(inputs)[groups]
            residual = prior.residual(inputs[groups], features)[: len(rows)]
            sites = Sites(*(part[:, near[rows]] for part in readings.sites))
            return rows, Neighbourhoods(residual, features[: len(rows)], sites).kriging()

        return prefetched(kriged, range(0, len(X), PREDICTED_ROWS), min(cores(), _MOST_THREADS))
