"""A fit with neighbours: it learns the parameters on patches, then makes passes over all rows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.reliability import warn_if_unreliable
from autoconj.approximate.svi.neighbours.patches import Learning, PatchLearner
from autoconj.approximate.svi.neighbours.sites import TOLERANCE, RowLikelihood, optimise_sites
from autoconj.approximate.svi.run import SviOptions
from autoconj.approximate.svi.schedule import ROUND_STEPS
from autoconj.approximate.svi.start import column_lengthscales, sample_rows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import rows_of
from autoconj.errors import ConvergenceWarning, NumericalError
from autoconj.gp.free import FreeParameters
from autoconj.gp.kernels.local import Local, WithLocal
from autoconj.gp.model import GP
from autoconj.gp.parameters.scales import Scales, spread_of, tamed
from autoconj.gp.solvers import (
    BATCH_SHAPE,
    BlockPosterior,
    BlockPrior,
    FeaturePosterior,
    Neighbours,
    Pass,
    SplitPrior,
    nearest,
    search_tree,
)
from autoconj.likelihood.sites import Sites
from autoconj.results.gaussian import VariationalFit
from autoconj.results.storage.checkpoint import filled
from autoconj.runtime import warn

# Passes go on while the sites are further than this from their best, in nats a row: strictly on
# few rows, where passes are cheap, and loosely from the second number of rows on.
_LOOSEST_GAP, _LOOSE_ROWS = 5e-3, 100_000
# They also end after reading this many rows, within these numbers of passes. On more rows, a third
# pass moves held-out scores by a few thousandths of a nat.
_ROWS_TO_READ, _PASSES = 300_000, (2, 15)
# A last pass that began further off than this has not converged.
_UNSETTLED_GAP = 0.2
# The local lengthscale starts at the distance to this many-th nearest row.
_LOCAL_RANK = 32


class Passes(NamedTuple):
    """The passes so far. Its field names are part of the checkpoint's format."""

    last: Pass
    bounds: NDArray  # the ELBO after each
    gap: Any  # how far from their best the last pass found the sites, in nats a row


class NeighbourRun:
    """Call `advance` until `done`. Once `passes` is set, `fit` gives the result so far."""

    def __init__(
        self, first: VariationalFit, data: Dataset, count: int, options: SviOptions
    ) -> None:
        self._first, self._data, self._options = first, data, options
        self._count, model = min(count, len(data.X)), first.model
        moments = first.posterior.marginals(model, data.X)
        self._rows = RowLikelihood(data, model.likelihood, moments)
        spread = spread_of(data.X[:: 1 + len(data.X) // 10_000])
        scales = column_lengthscales(model.kernel, spread)
        if options.learn and model.latents[0].has_default_kernel:
            # Halfway to equal weights: a column that the smooth fit ignores may matter locally.
            scales = spread * np.sqrt(np.clip(scales / spread, 0.05, 30))
            model = _with_local_term(model, data, moments[0], scales)
        self._free = FreeParameters(model, options.learn, len(data.X))
        # As in the first stage, an unnormalised density's parameters follow the augmented bound.
        likelihood = model.likelihood
        exact = options.refine and not (likelihood.is_pseudo and likelihood.is_super_gaussian)
        self._learner = PatchLearner(
            self._free, data.X, self._rows, self._count, exact, options.seed
        )
        self.learning: Learning = self._learner.start(scales)
        self.passes: Passes | None = None
        self._solver: Neighbours | None = None

    @property
    def steps(self) -> int:
        """The Adam steps taken."""
        return ROUND_STEPS * int(self.learning.rounds) if self._free.size else 0

    @property
    def done(self) -> bool:
        if self.passes is None or len(self.passes.bounds) < _PASSES[0]:
            return False
        rows = len(self._data.X)
        is_last = len(self.passes.bounds) >= min(_ROWS_TO_READ // rows, _PASSES[1])
        return is_last or self.passes.gap < self._wanted_gap

    @property
    def state(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {"count": self._count, "learning": self.learning, "passes": self.passes}

    def restore(self, saved: Mapping[str, NDArray]) -> None:
        """Go on from a checkpoint's `state`, by name, if that run had as many neighbours."""
        if saved.get("count") == self._count:
            leaf: Any = 0
            last = Pass(Sites(leaf, leaf), leaf, leaf, FeaturePosterior(leaf, leaf), leaf)
            blank = Passes(last, leaf, leaf)
            template = self.state | {"passes": blank if "passes/gap" in saved else None}
            state: dict[str, Any] = filled(template, saved)
            self.learning, self.passes = state["learning"], state["passes"]

    def compile_passes(self) -> None:
        """Evaluate the prior once in each shape that a pass uses."""
        model, (blocks, rows) = self._free.model, BATCH_SHAPE
        inducing = np.asarray(self._first.posterior.inputs)
        prior = SplitPrior(model.kernel, model.mean, inducing, np.zeros(0))
        group = np.zeros((blocks, self._count + rows), int)
        prior.residual(inducing[group], prior.features_of(inducing, group))
        prior.at(inducing)

    def advance(self, on_batch: Callable[[], object]) -> None:
        """Take a round of steps, or once they are done, make a pass."""
        if self.learning.done:
            with np.errstate(all="ignore"):
                self.passes = self._next_pass(on_batch)
        else:
            self.learning = self._learner.round(self.learning)

    def fit(self) -> VariationalFit:
        """The result after the last pass."""
        assert self.passes is not None
        model = self._free.model_at(self.learning.u)
        widths = self._widths(model)
        predictor = self._neighbours().predictor(self.passes.last, widths)
        if len(widths):
            model, predictor = _with_best_mean(model, predictor)
        settled = self.done and self.passes.gap < _UNSETTLED_GAP
        return VariationalFit(
            method="svi",
            model=model,
            schema=self._data.schema,
            posterior=predictor,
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
        count = len(self._data.X)
        sample = partial(rows_of, self._data, sample_rows(count, 0))
        warn_if_unreliable(fit, self._free.names, count, sample)

    @property
    def _wanted_gap(self) -> float:
        return _LOOSEST_GAP * min(len(self._data.X) / _LOOSE_ROWS, 1)

    def _widths(self, model: GP) -> NDArray:
        """The prior deviations of the mean's learned coefficients, shared by the latents."""
        widths = np.atleast_2d(model.mean.prior_widths()).max(axis=0, initial=0)
        return widths if self._options.learn and widths.any() else np.zeros(0)

    def _neighbours(self) -> Neighbours:
        if self._solver is None:
            inducing = np.asarray(self._first.posterior.inputs)
            self._solver = Neighbours(self._data.X, inducing, self._count, self.learning.scales)
        return self._solver

    def _next_pass(self, on_batch: Callable[[], object]) -> Passes:
        model, solver, count = (
            self._free.model_at(self.learning.u),
            self._neighbours(),
            len(self._data.X),
        )
        prior = SplitPrior(model.kernel, model.mean, solver.inducing, self._widths(model))
        level = prior.at(self._data.X)[0]
        values = {name: param.value for name, param in model.likelihood.params.items()}
        tolerance, sums = min(TOLERANCE, self._wanted_gap / 10), np.zeros(2)

        def improve(rows: NDArray, given: BlockPrior, sites: Sites) -> BlockPosterior:
            terms_at = self._rows.terms(values, self._options.refine, rows, level[:, rows])
            found, terms, gap = optimise_sites(terms_at, given, sites, rows >= 0, tolerance)
            sums[:] += terms.value.sum() + np.vdot(found.sites.precision, found.variance) / 2, gap
            return found

        if self.passes is None:
            sites, previous, bounds = self._first_sites(values, level), None, np.zeros(0)
        else:
            sites, previous = self.passes.last.sites, self.passes.last.features
            bounds = self.passes.bounds
        found = solver.sweep(prior, sites, previous, improve, on_batch)
        if not np.isfinite(bound := sums[0] - found.complexity):
            raise NumericalError(
                "svi turned non-finite in a pass over the neighbours. Check that the starting "
                "values suit the units of the data, or pass neighbours=0."
            )
        return Passes(found, np.append(bounds, bound), sums[1] / count)

    def _first_sites(self, values: dict[str, Any], level: NDArray) -> Sites:
        count, size = len(self._data.X), int(np.prod(BATCH_SHAPE))
        numbers = np.pad(np.arange(count), (0, -count % size), constant_values=-1)
        batches = numbers.reshape(-1, *BATCH_SHAPE)
        parts = [self._rows.first_sites(values, rows, level[:, rows]) for rows in batches]
        return Sites(*np.concatenate(parts, axis=2).reshape(2, len(level), -1)[..., :count])


def _with_local_term(model: GP, data: Dataset, fitted: NDArray, scales: NDArray) -> GP:
    """The model with a short-range term, started on half of what the first stage left over."""
    points, sample = data.X / scales, slice(None, None, 1 + len(data.X) // 200)
    near = nearest(search_tree(points), points[sample], min(_LOCAL_RANK, len(points)))
    distances = np.linalg.norm(points[near[:, -1]] - points[sample], axis=1)
    # Where most rows have that many copies, go by the spacing that evenly spread rows would have.
    distance = np.median(distances) or (_LOCAL_RANK / len(points)) ** (1 / len(scales))
    readings = model.likelihood.latent_guess(data.obs)
    variance = 1.0 if readings is None else float(spread_of(tamed(readings - fitted))) ** 2 / 2
    summary = Scales(data.X[sample], data.obs["y"][sample], variance, None, data.schema.kinds)
    local = Local(variance, distance * scales).started(summary, "local")
    return model.with_first_latent(kernel=WithLocal(model.kernel, local), has_default_kernel=False)


def _with_best_mean(model: GP, predictor: Any) -> tuple[GP, Any]:
    """Report the mean's coefficients at their posterior mean, which all rows have informed."""
    errors, values = predictor.coefficient_errors, {}
    moved = np.zeros_like(errors)
    for name, place in [("mean.constant", 0), ("mean.slope", slice(1, None))]:
        param = model.params.get(name)
        if param is not None and not param.fixed and param.prior is None:
            best = np.clip(param.value + errors[place].reshape(param.value.shape), *param.bounds)
            values[name], moved[place] = best, (best - param.value).reshape(errors[place].shape)
    return model.with_values(values), predictor.after_moving_mean(model.mean, moved)
