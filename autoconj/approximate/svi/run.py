"""A fit through inducing points: its start, its rounds of steps, and its passes over all rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.ascent import Point
from autoconj.approximate.reliability import warn_if_kernel_vanished, warn_if_unreliable
from autoconj.approximate.svi.checkpoints import STATE_VERSION, Progress, restored
from autoconj.approximate.svi.cluster import ClusterEngine
from autoconj.approximate.svi.engine import Engine
from autoconj.approximate.svi.full_passes import FullBound
from autoconj.approximate.svi.inducing_points import step_units
from autoconj.approximate.svi.schedule import ROUND_STEPS, Schedule
from autoconj.approximate.svi.start import Sample, start_from
from autoconj.approximate.svi.state import StepSizes, SviConfig, SviState, blank_state
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import Rows
from autoconj.errors import ConvergenceWarning, MissingStructureWarning, NumericalError
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.gp.solvers import INDUCING_JITTER, FactoredPredictor, PerLatent, stack_latents
from autoconj.padding import padded_size, repeat_last
from autoconj.results.gaussian import VariationalFit
from autoconj.results.storage.archive import PathLike
from autoconj.results.storage.checkpoint import Checkpoint, named
from autoconj.results.storage.identity import known_since_version_1
from autoconj.runtime import warn

# In nats a row. Beyond this, float32 blurs the variance of f by a visible share of the noise.
_LARGEST_ROUNDING_LOSS = 0.01
# A round that overflows is taken again in float64. Each further time, its steps are halved and the
# jitter grows; after the last retry the jitter would be large enough to change the model.
_MOST_RETRIES, _JITTER_GROWTH = 4, 30.0
# Enough for q to find its level, so that two starts can be compared.
_TRIAL_STEPS = 8
# A batch of ordinary rows gives a derivative below 1 a row; one of under 30 rows may give more.
_STEADY_BATCH = 30
# In nats a row, and more for batches too small to be steady. Outliers that cost this much call for
# a noise scale about a quarter larger. Without them, all rows score as well as a typical batch.
_DOMINANT_LOSS = 0.25


class SviOptions(NamedTuple):
    """The checked arguments of `svi` that change the fit."""

    inducing: int | NDArray  # a count, or encoded points
    learn: bool
    learn_inducing: bool
    refine: bool
    batch_size: int
    steps: int | None
    seed: int


class SviRun:
    """Call `take_steps`, then `finish`. After the first round, `fit` gives the result so far."""

    def __init__(
        self, model: GP, rows: Rows | ClusterRows, options: SviOptions, path: PathLike | None
    ) -> None:
        self.rows, self.options = rows, options
        inducing, likelihood = options.inducing, model.likelihood
        wanted = inducing if isinstance(inducing, int) else len(inducing)
        weights = rows.weights()
        self._sample = Sample(rows, weights, wanted).apply
        self._start = self._sample(
            partial(start_from, model, inducing, options.learn, options.seed)
        )
        count = self._start.inducing.shape[-2]
        self._schedule = schedule = Schedule(
            rows.count, options.batch_size, count, options.steps, options.seed, weights
        )
        self.total_weight, self.uncarried = schedule.total_weight, self._start.uncarried
        self._engine = (ClusterEngine if isinstance(rows, ClusterRows) else Engine)(
            rows, options.batch_size, schedule.batch_weight, self._start.censored
        )
        # An unnormalised density rewards a large f, so its exact bound would inflate the kernel.
        self._exact = options.refine and not (likelihood.is_pseudo and likelihood.is_super_gaussian)
        # The rows may be elsewhere, so their digest stands for them.
        optional = known_since_version_1(model)
        digest = {} if path is None else {"digest": np.array(list(rows.digest(optional)))}
        self.checkpoint = Checkpoint(
            path,
            model,
            self._start.model,
            Dataset(self._start.centre[None], digest, rows.schema),
            options._asdict() | {"rows": rows.count, "exact": self._exact},
            sample=self._sample,
        )
        self._free = FreeParameters(self.checkpoint.model, options.learn, self.total_weight)
        # Inducing points on every row lose nothing, so there is nowhere better for them.
        self._moves_inducing = options.learn_inducing and not self._start.covers_rows
        # Where the number of points follows the data, a few padded sizes share the compilations.
        size = padded_size(count) if self._schedule.small or count < wanted else count
        size = min(size, wanted) if isinstance(inducing, int) else size
        self._points = stack_latents(
            model, lambda _, own: repeat_last(own, size), self._start.inducing
        )
        blank = blank_state(self._free, self._start.candidates[-1], self._points)
        self.progress = Progress(blank, np.zeros(0), self._schedule.small, 0)
        if self.checkpoint.saved is not None:
            self.progress = restored(self.progress, self.checkpoint.saved)
        saved, own = self.checkpoint.saved, named(self.progress)
        stored = saved.state if saved is not None and saved.version > 1 else {}
        # What a later stage of the fit keeps in the checkpoint, by name.
        self.later_state: dict[str, Any] = {k: v for k, v in stored.items() if k not in own}
        self.covers_rows = self._start.covers_rows
        self._best: Point | None = None  # of the passes over all rows
        self._bounds: list[float] = []
        self.converged = False

    @property
    def trace(self) -> NDArray:
        """Each step's estimate of the ELBO, then the best ELBO after each pass over all rows."""
        return np.concatenate([self.progress.trace, self._bounds])

    def take_steps(self, should_stop: Callable[[], bool]) -> bool:
        """Take the minibatch steps, calling `should_stop` after each round. True if all were."""
        resumed = self.progress
        try:
            while not self._schedule.is_finished(self.progress.trace):
                self.progress = self._round(self.progress)
                if self.checkpoint.due():
                    self.save(self.later_state)
                if should_stop():
                    return False
        finally:
            if self.progress is not resumed:
                self.save(self.later_state)
        return True

    def save(self, later_state: dict[str, Any]) -> None:
        """Write the checkpoint, if there is one, with a later stage's named arrays."""
        self.later_state = later_state
        self.checkpoint.save(STATE_VERSION, named(self.progress) | later_state)

    def finish(self, on_pass: Callable[[], Any]) -> None:
        """Maximise the bound over all rows."""

        def offer(point: Point) -> None:
            if self._best is None or point.value > self._best.value:
                self._best, self._bounds = point, [*self._bounds, point.bound]
            on_pass()

        def maximise(state: SviState, exact: bool, learn: bool) -> tuple[Point, bool]:
            bound = FullBound(self._engine, self._config(self.progress, exact), offer)
            point, at_top = bound.maximise(state, self._schedule.small, learn)
            if point is None:
                raise _not_finite("on the whole of the data")
            return point, at_top

        point, at_top = maximise(self.progress.state, self._exact, learn=True)
        if self.options.refine and not self._exact:
            point, _ = maximise(point.position, exact=True, learn=False)
        self._best, self._bounds = point, [*self._bounds, point.bound]
        cut_short = self._schedule.was_cut_short(self.progress.trace)
        self.converged = point.settled and (not cut_short or (at_top and not self._moves_inducing))

    def fit(self) -> VariationalFit:
        """The best result so far."""
        state = self._best_state
        model = self._free.model.with_values(state.hyperparameters.values)
        predictors = [self._predictor(state, model, k) for k in range(len(model.latents))]
        trace = self.trace
        return VariationalFit(
            method="svi",
            model=model,
            schema=self.rows.schema,
            posterior=PerLatent.of(predictors),
            data=None,
            elbo=float(trace[-1]),
            elbo_trace=trace,
            converged=self.converged,
        )

    def _predictor(self, state: SviState, model: GP, k: int) -> FactoredPredictor:
        """That of one named latent. Passes over all rows add the uncertainty of a learned mean."""
        q, points, mean = state.posterior, state.hyperparameters.inducing, model.latents[k].mean
        sums = self._best and self._best.state.trend
        if len(model.latents) > 1:
            q, (points, sums) = q.of_latent(k), jax.tree.map(lambda part: part[k], (points, sums))
        points = points[: self._schedule.inducing]
        if sums is None or not (self.options.learn and mean.prior_widths().any()):
            return q.predictor(points)
        return q.predictor(points)._replace(trend=q.mean_uncertainty(mean, points, sums))

    def warn_if_doubtful(self) -> None:
        """Warn of anything in the finished fit that the user should not take on trust."""
        fit = self.fit()
        if not self.converged:
            message = (
                f"svi did not converge in {len(self.progress.trace)} steps: the bound was still "
                "rising. Give a larger steps=, or leave it out."
            )
            warn(message, ConvergenceWarning)
        if self.uncarried:
            warn(self.uncarried, MissingStructureWarning)
        if not (self._exact or all(self._start.augmented)):
            warn_if_kernel_vanished(self._free.model, fit.model)
        warn_if_unreliable(fit, self._free.names, self.total_weight, self._sample)

    def warn_if_few_rows_dominate(self, elbo: float) -> None:
        """A gross outlier is in few batches, whose gradients are clipped, so learning misses it."""
        if self._schedule.small or not self._free.size:
            return
        trace = self.progress.trace
        limit = elbo + _DOMINANT_LOSS * max(self._largest_gradient, self.rows.count)
        # The trace costs nothing to read, but the last steps may have lowered every row's score.
        if np.median(trace[len(trace) // 2 :]) > limit and self._typical_bound() > limit:
            warn(
                "A few rows dominate the ELBO, and steps on batches discount such rows. The "
                "parameters may be far from their best values, and intervals too narrow. Look for "
                "gross outliers in y. Correct them, or choose a likelihood with heavier tails, "
                "such as Student-t.",
                ConvergenceWarning,
            )

    def _typical_bound(self) -> float:
        """The median of some batches' estimates of the ELBO, for the best result so far."""
        self._engine.configure(self._config(self.progress, self._exact), self._best_state)
        batches = self._schedule.batches(0, ROUND_STEPS)
        bounds = self._engine.steps(self._best_state, batches, [StepSizes()] * ROUND_STEPS)[1]
        return float(np.median(bounds))

    @property
    def _best_state(self) -> SviState:
        return self.progress.state if self._best is None else self._best.position

    @property
    def _largest_gradient(self) -> float:
        return self.total_weight * max(1, _STEADY_BATCH / self._schedule.batch_size)

    def _config(self, progress: Progress, exact: bool) -> SviConfig:
        dtype, schedule = "float64" if progress.in_float64 else "float32", self._schedule
        model = self._free.model.with_values(progress.state.hyperparameters.values)
        spread = self._start.spread
        units = stack_latents(model, lambda latent: step_units(latent.kernel, spread)[None])
        # Each latent's points also chase the others' errors. With varying noise on protein, steps
        # of full length score 0.02 nats a row worse after 150 steps.
        units /= len(model.latents)
        jitter = INDUCING_JITTER[dtype] * _JITTER_GROWTH ** max(progress.overflows - 1, 0)
        return SviConfig(
            free=self._free,
            rows=np.float64(self.total_weight),
            inducing_count=np.int64(schedule.inducing),
            inducing_units=self._moves_inducing * units,
            largest_gradient=np.float64(self._largest_gradient),
            jitter=np.float64(jitter),
            dtype=dtype,
            exact=exact,
            coarse=not schedule.small,
            augmented=self._start.augmented,
        )

    def _round(self, progress: Progress) -> Progress:
        """Take the next few steps; more cautiously, and again, if they overflow."""
        state, trace, in_float64, overflows = progress
        first, scale = len(trace), 0.5 ** max(int(overflows) - 1, 0)
        sizes = self._schedule.step_sizes(first, scale)
        self._engine.configure(self._config(progress, self._exact), state)
        state = self._first_state(scale) if first == 0 else state
        state, bounds = self._engine.steps(state, self._schedule.batches(first, len(sizes)), sizes)
        if not np.isfinite(bounds.sum() + state.posterior.divergence):
            if overflows == _MOST_RETRIES:
                raise _not_finite(f"within {first + len(sizes)} steps")
            return self._round(progress._replace(in_float64=True, overflows=overflows + 1))
        in_float64 = in_float64 or state.rounding_loss > _LARGEST_ROUNDING_LOSS
        return Progress(state, np.concatenate([trace, bounds]), in_float64, overflows)

    def _first_state(self, scale: float) -> SviState:
        """The prior, at whichever start gives the higher bound once q alone has been fitted."""
        engine, starts = self._engine, self._start.candidates
        states = [engine.moved_to(blank_state(self._free, u, self._points), u) for u in starts]
        if len(states) == 1:
            return states[0]
        batches = self._schedule.batches(0, _TRIAL_STEPS)
        sizes = [StepSizes(scale * 2 / (2 + i), precision_floor=1.0) for i in range(_TRIAL_STEPS)]
        bounds = [engine.steps(state, batches, sizes)[1][-1] + state.penalty for state in states]
        return states[np.argmax(np.nan_to_num(bounds, nan=-np.inf))]


def _not_finite(when: str) -> NumericalError:
    return NumericalError(
        f"svi turned non-finite {when}. Check that the starting values suit the units of the "
        "data, or leave them unset so that they start from the data."
    )
