"""Passes over blocks of nearby rows, which condition on the sites and may improve them too."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.gp.solvers.neighbours.batches import (
    BlockPosterior,
    BlockPrior,
    Kriging,
    Neighbourhoods,
    diagonals,
    prefetched,
    times,
)
from autoconj.gp.solvers.neighbours.metric import Metric
from autoconj.gp.solvers.neighbours.predictor import NeighbourPredictor, rows_first
from autoconj.gp.solvers.neighbours.prior import FeaturePosterior, SplitPrior, split_within
from autoconj.gp.solvers.neighbours.search import BATCH_BLOCKS, Blocks, make_blocks
from autoconj.likelihood.sites import Sites

# Given blocks' row numbers (B, T), their prior and their sites: the posterior at better sites.
Improve = Callable[[NDArray, BlockPrior, Sites], BlockPosterior]


class Pass(NamedTuple):
    """What a pass over all rows finds. Arrays are (K, n), and about f less its prior mean."""

    sites: Sites
    mean: NDArray
    variance: NDArray
    features: FeaturePosterior
    complexity: float  # the sites' log value at `mean`, less the log evidence


class Neighbours:
    """Conditions each block of rows on the inducing points and on `count` rows around it.

    Args:
        X: The training inputs (n, d).
        inducing: The inducing points (M, d).
        count: How many neighbours a block has, and a prediction.
        metric: In which rows are near each other.
    """

    def __init__(self, X: NDArray, inducing: NDArray, count: int, metric: Metric) -> None:
        self.X, self.inducing, self.count, self.metric = X, inducing, count, metric
        self._blocks = make_blocks(metric.points(X), count)

    def condition(self, kernel: Kernel, mean: Mean, sites: Sites) -> "NeighbourConditioned":
        """Multiply the prior by one site a training row. No precision may be negative."""
        prior = SplitPrior(kernel, mean, self.inducing, np.zeros(0))
        level = prior.at(self.X)[0]
        precision, shift = (np.reshape(part, (len(self.X), -1)).T for part in sites)
        first = self.sweep([prior], Sites(precision, shift - precision * level))
        found = self.sweep([prior], first.sites, first.features)
        f = level + found.mean
        log_evidence = np.sum(shift * f - precision * f**2 / 2) - found.complexity
        moments = rows_first(f), rows_first(found.variance)
        return NeighbourConditioned(log_evidence, moments, *self.predictors(found, [prior]))

    def predictors(self, found: Pass, priors: Sequence[SplitPrior]) -> list[NeighbourPredictor]:
        """The posterior at any input after this pass, for each of the priors that it used."""
        predictors, features = [], found.features
        for index, prior in enumerate(priors):
            own = slice(None) if len(priors) == 1 else slice(index, index + 1)
            size = slice(prior.size)
            predictor = NeighbourPredictor(
                inputs=self.X,
                inducing=prior.inducing,
                directions=prior.directions,
                scales=self.metric.scales,
                categories=self.metric.categories,
                count=self.count,
                widths=prior.widths,
                sites=Sites(*(part[own] for part in found.sites)),
                mean=found.mean[own],
                variance=found.variance[own],
                features=FeaturePosterior(features.mean[own, size], features.root[own, size, size]),
            )
            predictors.append(predictor)
        return predictors

    def sweep(
        self,
        priors: Sequence[SplitPrior],
        sites: Sites,
        previous: FeaturePosterior | None = None,
        improve: Improve | None = None,
        on_batch: Callable[[], object] = lambda: None,
    ) -> Pass:
        """One pass. Marginals need the posterior of the features, which the `previous` pass gives.

        A first pass uses that of the batches so far, so its marginals are only good for a start.
        There is one prior for each latent function, or one that they all share.
        """
        # The added last column is the empty site of the padding, row −1.
        precision, shift = (np.pad(part, [(0, 0), (0, 1)]) for part in sites)
        mean, variance = np.zeros_like(shift), np.zeros_like(shift)
        evidence = _Evidence(len(shift), max(prior.size for prior in priors))

        def prepare(first: int) -> tuple:
            batch = Blocks(*(part[first : first + BATCH_BLOCKS] for part in self._blocks))
            return batch, *split_within(priors, self.X[np.hstack([batch.neighbours, batch.rows])])

        batches = prefetched(prepare, range(0, len(self._blocks.rows), BATCH_BLOCKS))
        for (rows, near, earlier), residual, features in batches:
            around = Neighbourhoods(residual, features, Sites(precision[:, near], shift[:, near]))
            given = _block_prior(around.kriging(), previous, evidence)
            own = Sites(precision[:, rows], shift[:, rows])
            found = BlockPosterior(given, own) if improve is None else improve(rows, given, own)
            precision[:, rows], shift[:, rows] = found.sites
            precision[:, -1] = shift[:, -1] = 0
            mean[:, rows], variance[:, rows] = found.mean, found.variance
            own = Sites(precision[:, rows], shift[:, rows])
            evidence.add(around.kriging(earlier), own, found.mean)
            on_batch()
        posterior, sites = evidence.posterior(), Sites(precision[:, :-1], shift[:, :-1])
        return Pass(sites, mean[:, :-1], variance[:, :-1], posterior, evidence.total(posterior))


class NeighbourConditioned(NamedTuple):
    """What `Neighbours.condition` finds. It is worked out on the host, so JAX cannot trace it."""

    log_evidence: float
    moments: tuple[NDArray, NDArray]
    posterior: NeighbourPredictor

    def marginals(self) -> tuple[NDArray, NDArray]:
        return self.moments

    def predictor(self) -> NeighbourPredictor:
        return self.posterior


class _Evidence:
    """Vecchia's product over blocks, each given its earlier neighbours: a Gaussian factor in v."""

    def __init__(self, latents: int, features: int) -> None:
        self._precision = np.tile(np.eye(features), (latents, 1, 1))
        self._shift, self._complexity = np.zeros((latents, features)), 0.0

    def add(self, kriging: Kriging, sites: Sites, centre: NDArray) -> None:
        """Sites are scaled to be 1 at `centre`, or precise ones would swamp the sum."""
        found = BlockPosterior(BlockPrior(kriging.mean, kriging.covariance), sites)
        shape = len(self._shift), -1, self._shift.shape[1]
        whitened = (found.shrink @ kriging.features).reshape(shape)
        self._precision += whitened.mT @ whitened
        self._shift += times(kriging.features.reshape(shape).mT, found.weights.reshape(shape[:2]))
        slope = sites.shift - sites.precision * (found.mean + centre) / 2
        self._complexity += found.complexity.sum() - np.sum(slope * (found.mean - centre))

    def posterior(self) -> FeaturePosterior:
        return FeaturePosterior.of(self._precision, self._shift)

    def total(self, posterior: FeaturePosterior) -> float:
        """The complexity, with v integrated out."""
        explained = np.vdot(self._shift, posterior.mean) / 2
        return float(self._complexity - explained - np.log(diagonals(posterior.root)).sum())


def _block_prior(
    kriging: Kriging, previous: FeaturePosterior | None, so_far: _Evidence
) -> BlockPrior:
    """The blocks given all other rows. `previous` has seen their own sites, unlike `so_far`."""
    offset, factor = (previous or so_far.posterior()).project(kriging.features)
    if previous is None:
        return BlockPrior(kriging.mean + offset, kriging.covariance + factor @ factor.mT)
    return BlockPrior(kriging.mean + offset, kriging.covariance, factor @ factor.mT)
