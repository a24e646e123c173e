"""A fit with neighbours: it learns the parameters on patches, then makes passes over all rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.reliability import warn_if_unreliable
from autoconj.approximate.svi.neighbours import start
from autoconj.approximate.svi.neighbours.held_out import (
    UNCHECKED,
    Coverage,
    check_coverage,
    rows_to_hold_out,
)
from autoconj.approximate.svi.neighbours.patches import Learning, PatchLearner
from autoconj.approximate.svi.neighbours.sites import (
    IN_BLOCKS,
    TOLERANCE,
    RowLikelihood,
    optimise_sites,
)
from autoconj.approximate.svi.run import SviOptions
from autoconj.approximate.svi.schedule import ROUND_STEPS
from autoconj.approximate.svi.start import sample_rows
from autoconj.approximate.weights import copies_of
from autoconj.data.dataset import Dataset, rows_of
from autoconj.errors import ConvergenceWarning, NumericalError
from autoconj.gp.free import FreeParameters
from autoconj.gp.latents import Latent
from autoconj.gp.model import GP
from autoconj.gp.solvers import (
    BATCH_SHAPE,
    PREDICTED_ROWS,
    BlockPosterior,
    BlockPrior,
    FeaturePosterior,
    NeighbourPredictor,
    Neighbours,
    Pass,
    PerLatent,
    SplitPrior,
    split_within,
)
from autoconj.likelihood.sites import Sites
from autoconj.results.gaussian import VariationalFit
from autoconj.results.storage.checkpoint import filled
from autoconj.runtime import warn

# Passes go on while the sites are further than this from their best, in nats a row: strictly on
# few rows, where passes are cheap, and loosely from the second number of rows on. The sites'
# own tolerance shrinks alike: at its loosest, labels gave a kernel variance 15% too small.
_LOOSEST_GAP, _LOOSE_ROWS = 5e-3, 100_000
# They also end after reading this many rows, or after so many passes. On more rows, a third pass
# moves held-out scores by a few thousandths of a nat.
_ROWS_TO_READ, _MOST_PASSES = 300_000, 15
# A pass that began further off than this is only a start, as the first is for large counts. Its
# errors would be taken for intervals that are too narrow.
_UNSETTLED_GAP = 0.2


class Passes(NamedTuple):
    """The passes so far. Its field names are part of the checkpoint's format."""

    last: Pass
    directions: list[NDArray]  # of each latent's features
    bounds: NDArray  # the ELBO after each
    gap: Any  # how far from their best the last pass found the sites, in nats a row
    coverage: Coverage  # of the held-out rows
    checked_after: Any  # how many passes left those rows out; 0 while they still do


class NeighbourRun:
    """Call `advance` until `done`. Once `passes` is set, `fit` gives the result so far."""

    def __init__(
        self, first: VariationalFit, data: Dataset, count: int, options: SviOptions
    ) -> None:
        self._first, self._data, self._options = first, data, options
        self._count, model = min(count, len(data.X)), first.model
        moments = first.posterior.marginals(model, data.X)
        self._rows = RowLikelihood(data, model.likelihood, moments)
        self._unit = start.unit_metric(model, data.X)
        self._inducing = start.inducing_points(first.posterior, data.X, self._unit, self._count)
        metric = start.lengthscale_metric(model, self._unit)
        if options.learn and model.latents[0].has_default_kernel:
            model, metric = start.with_local_term(model, data, moments[0], self._unit)
        self._total_weight = float(copies_of(data).sum())
        self._free = FreeParameters(model, options.learn, self._total_weight)
        # With its parameters held, the posterior is the one that was asked for, right or wrong.
        self._held_out = rows_to_hold_out(data) if self._free.size else np.zeros(0, int)
        # As in the first stage, an unnormalised density's parameters follow the augmented bound.
        likelihood = model.likelihood
        exact = options.refine and not (likelihood.is_pseudo and likelihood.is_super_gaussian)
        patch_rows = RowLikelihood(start.without_copies(data), likelihood, moments)
        self._looseness = min(len(data.X) / _LOOSE_ROWS, 1)
        self._learner = PatchLearner(
            self._free,
            data.X,
            patch_rows,
            self._unit,
            self._priors,
            self._count,
            exact,
            options.seed,
        )
        self.learning: Learning = self._learner.start(metric.scales)
        self.passes: Passes | None = None
        self._solver: Neighbours | None = None

    @property
    def steps(self) -> int:
        """The Adam steps taken."""
        return ROUND_STEPS * int(self.learning.rounds) if self._free.size else 0

    @property
    def done(self) -> bool:
        if self.passes is None or not 0 < self.passes.checked_after < len(self.passes.bounds):
            return False
        rows = len(self._data.X)
        is_last = len(self.passes.bounds) >= min(_ROWS_TO_READ // rows, _MOST_PASSES)
        return is_last or self.passes.gap < _LOOSEST_GAP * self._looseness

    @property
    def state(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {"count": self._count, "learning": self.learning, "passes": self.passes}

    def restore(self, saved: Mapping[str, NDArray]) -> None:
        """Go on from a checkpoint's `state`, by name, if that run had as many neighbours."""
        if saved.get("count") == self._count:
            leaf: Any = 0
            last = Pass(Sites(leaf, leaf), leaf, leaf, FeaturePosterior(leaf, leaf), leaf)
            blank = Passes(last, [leaf] * len(self._inducing), leaf, leaf, UNCHECKED, leaf)
            template = self.state | {"passes": blank if "passes/directions/0" in saved else None}
            state: dict[str, Any] = filled(template, saved)
            self.learning, self.passes = state["learning"], state["passes"]

    def compile_passes(self) -> None:
        """Evaluate the prior once in the shapes of a pass and a prediction, and try the check."""
        priors, X = self._priors(self._free.model), self._data.X[:1]
        for groups, rows in (BATCH_SHAPE, (PREDICTED_ROWS, 1)):
            split_within(priors, X[np.zeros((groups, self._count + rows), int)])
        _prior_mean(priors, X)
        if len(self._held_out):
            few = rows_of(self._data, self._held_out[:1])
            check_coverage(self._first.model, self._first.posterior, few)

    def advance(self, on_batch: Callable[[], object]) -> None:
        """Take a round of steps, or once they are done, make a pass."""
        if self.learning.done:
            with np.errstate(all="ignore"):
                self.passes = self._next_pass(on_batch)
        else:
            self.learning = self._learner.round(self.learning, TOLERANCE * self._looseness)

    def fit(self) -> VariationalFit:
        """The result after the last pass."""
        assert self.passes is not None
        model = self._free.model_at(self.learning.u)
        priors = self._priors(model, self.passes.directions)
        parts = self._neighbours().predictors(self.passes.last, priors)
        parts[0] = replace(parts[0], widening=float(self.passes.coverage.widening))
        for index, part in enumerate(parts):
            if len(part.widths):
                model, parts[index] = _with_best_mean(model, index, part)
        settled = self.done and self.passes.gap < _UNSETTLED_GAP
        return VariationalFit(
            method="svi",
            model=model,
            schema=self._data.schema,
            posterior=PerLatent.of(parts),
            data=self._data,
            elbo=float(self.passes.bounds[-1]),
            elbo_trace=np.concatenate([self._first.elbo_trace, self.passes.bounds]),
            converged=bool(settled and self.learning.converged),
        )

    def warn_if_doubtful(self, fit: VariationalFit) -> None:
        if not fit.converged:
            warn(
                "svi did not converge with neighbours: the parameters or the sites were still "
                "moving. Check the fit on held-out rows, or pass neighbours=0.",
                ConvergenceWarning,
            )
        assert self.passes is not None
        if doubt := self.passes.coverage.doubt:
            warn(doubt, UserWarning)
        sample = partial(rows_of, self._data, sample_rows(len(self._data.X), 0))
        warn_if_unreliable(fit, self._free.names, self._total_weight, sample)

    def _priors(self, model: GP, directions: Sequence[NDArray] = ()) -> list[SplitPrior]:
        return [
            SplitPrior(own.kernel, own.mean, Z, self._widths(own), along)
            for own, Z, along in zip_longest(model.latents, self._inducing, directions)
        ]

    def _widths(self, latent: Latent) -> NDArray:
        """The prior deviations of the mean's learned coefficients, shared by all classes."""
        widths = np.atleast_2d(latent.mean.prior_widths()).max(axis=0, initial=0)
        return widths if self._options.learn and widths.any() else np.zeros(0)

    def _neighbours(self) -> Neighbours:
        if self._solver is None:
            metric = self._unit._replace(scales=self.learning.scales)
            self._solver = Neighbours(self._data.X, self._inducing[0], self._count, metric)
        return self._solver

    def _next_pass(self, on_batch: Callable[[], object]) -> Passes:
        """Some rows are left out until the sites settle. Intervals are then checked on them."""
        model, earlier = self._free.model_at(self.learning.u), self.passes
        if earlier is None:
            directions = [prior.principal_directions(self._data.X) for prior in self._priors(model)]
        else:
            directions = earlier.directions
        priors, numbers = self._priors(model, directions), np.arange(len(self._data.X))
        level = _prior_mean(priors, self._data.X)
        values = {name: param.value for name, param in model.likelihood.params.items()}
        if earlier is None or not earlier.checked_after:
            numbers[self._held_out] = -1
        if earlier is None:
            sites, previous, bounds = self._first_sites(values, level, numbers), None, np.zeros(0)
        else:
            sites, previous = Sites(*map(np.copy, earlier.last.sites)), earlier.last.features
            bounds = earlier.bounds
        if earlier is not None and earlier.checked_after == len(bounds) and len(self._held_out):
            joining = self._first_sites(values, level, self._held_out)
            sites.precision[:, self._held_out], sites.shift[:, self._held_out] = joining
        tolerance, sums = TOLERANCE * self._looseness, np.zeros(2)

        def improve(rows: NDArray, given: BlockPrior, sites: Sites) -> BlockPosterior:
            rows = np.where(rows < 0, -1, numbers[rows])
            terms_at = self._rows.terms(values, self._options.refine, rows, level[:, rows])
            found, terms, gap = optimise_sites(
                terms_at, given, sites, rows >= 0, tolerance, IN_BLOCKS
            )
            sums[:] += terms.value.sum() + np.vdot(found.sites.precision, found.variance) / 2, gap
            return found

        found = self._neighbours().sweep(priors, sites, previous, improve, on_batch)
        if not np.isfinite(bound := sums[0] - found.complexity):
            raise NumericalError(
                "svi turned non-finite in a pass over the neighbours. Check that the starting "
                "values suit the units of the data, or pass neighbours=0."
            )
        bounds, gap = np.append(bounds, bound / np.mean(numbers >= 0)), sums[1] / len(numbers)
        if earlier is not None and earlier.checked_after:
            return earlier._replace(last=found, bounds=bounds, gap=gap)
        if gap >= _UNSETTLED_GAP and len(bounds) < _MOST_PASSES - 1:
            return Passes(found, directions, bounds, gap, UNCHECKED, 0)
        coverage = UNCHECKED
        if len(self._held_out):
            posterior = PerLatent.of(self._neighbours().predictors(found, priors))
            coverage = check_coverage(model, posterior, rows_of(self._data, self._held_out))
        return Passes(found, directions, bounds, gap, coverage, len(bounds))

    def _first_sites(self, values: dict[str, Any], level: NDArray, numbers: NDArray) -> Sites:
        """For the rows with these numbers. Row −1 has an empty site."""
        padded = np.pad(numbers, (0, -len(numbers) % math.prod(BATCH_SHAPE)), constant_values=-1)
        batches = padded.reshape(-1, *BATCH_SHAPE)
        parts = [self._rows.first_sites(values, rows, level[:, rows]) for rows in batches]
        return Sites(*np.concatenate(parts, axis=2).reshape(2, len(level), -1)[..., : len(numbers)])


def _prior_mean(priors: list[SplitPrior], X: NDArray) -> NDArray:
    """(K, n)."""
    return np.concatenate([prior.at(X)[0] for prior in priors])


def _with_best_mean(
    model: GP, index: int, predictor: NeighbourPredictor
) -> tuple[GP, NeighbourPredictor]:
    """Report a mean's coefficients at their posterior mean, which all rows have informed."""
    errors, latent, values = predictor.coefficient_errors, model.latents[index], {}
    moved = np.zeros_like(errors)
    for field, place in [("constant", slice(1)), ("slope", slice(1, None))]:
        param = latent.params.get(name := f"{latent.prefix}mean.{field}")
        if param is not None and not param.fixed and param.prior is None:
            best = np.clip(param.value + errors[place].reshape(param.value.shape), *param.bounds)
            values[name], moved[place] = best, (best - param.value).reshape(errors[place].shape)
    return model.with_values(values), predictor.after_moving_mean(latent.mean, moved)
