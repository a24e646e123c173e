"""The loop that cavi, laplace and ep share: starting, climbing, progress, Ctrl-C and warnings."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from autoconj.approximate.ascent import LOOSE, TIGHT, Objective, Point, ascend
from autoconj.approximate.full.problem import DenseProblem
from autoconj.approximate.full.search import searched_start
from autoconj.approximate.reliability import warn_if_rounding_dominates, warn_if_unreliable
from autoconj.approximate.starts import candidate_starts
from autoconj.approximate.weights import MergedRows, check_no_weights_with_white_noise, copies_of
from autoconj.data.dataset import Dataset
from autoconj.data.limits import check_dense
from autoconj.errors import ConvergenceWarning, InterruptedWarning, NumericalError
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.gp.solvers import PerLatent
from autoconj.gp.starting import start
from autoconj.options import check_seed, flag
from autoconj.runtime import progress_bar, warn

AnyFit = TypeVar("AnyFit")


class _Stopped(Exception):
    """The user's callback asked for the end."""


class Driver:
    """One call of a method: it checks the input, starts the model and keeps the best point."""

    best: Point
    problem: DenseProblem  # on the merged rows; it exists once `run` has begun

    def __init__(
        self,
        method: str,
        model: GP,
        data: Dataset,
        learn: bool,
        seed: int,
        progress: bool | None,
        on_gain: Callable[["Driver"], Any] | None = None,
    ) -> None:
        check_seed(seed)
        # The search holds its current, trial and best points, each with a factor for every latent.
        latents = model.likelihood.with_classes(data.schema.class_count).latents
        check_dense(len(data.X), method, copies=len(model.latents) + latents)
        check_no_weights_with_white_noise(model, data, method)
        self.method, self.given, self.data, self.on_gain = method, model, data, on_gain
        self.progress = None if progress is None else flag(progress, "progress")
        self._learn, self._merged = learn, MergedRows.of(model, data)
        self._interrupted = False
        self.trace: list[float] = []
        self.converged = False

    def offer(self, point: Point) -> None:
        """Keep `point` if it is the best so far."""
        if not self.trace or point.value >= self.best.value:
            self.keep(point)

    def keep(self, point: Point) -> None:
        """Make `point` the result so far."""
        self.best = point
        self.trace.append(point.bound)
        self._bar.set_postfix_str(f"{point.bound:.3f}", refresh=False)
        self._bar.update()
        if self._interrupted:
            raise KeyboardInterrupt
        if self.on_gain is not None and self.on_gain(self):
            raise _Stopped

    def run(self, maximise: Callable[["Driver"], None]) -> None:
        """Start the model and call `maximise`. After Ctrl-C, `best` holds the work so far."""
        try:
            # Trial points may overflow; they are recognised by their value and dropped.
            with progress_bar(None, self.method, self.progress) as bar, np.errstate(all="ignore"):
                self._bar = bar
                data = self._merged.data
                free = FreeParameters(self._started(), self._learn, float(copies_of(data).sum()))
                self.problem = DenseProblem(free, data)
                maximise(self)
        except _Stopped:
            self.converged = False
        except KeyboardInterrupt:
            if not self.trace:
                raise
            self.converged = False
            message = f"{self.method} was interrupted. The result is the best fit found so far."
            warn(message, InterruptedWarning)
        else:
            if not self.converged:
                message = (
                    f"{self.method} did not converge. Give starting values or priors to the "
                    "parameters that the data say little about, or fix them."
                )
                if len(self.given.latents) > 1:
                    message += " A latent scale fits best as exp(s), and not through a softplus."
                warn(message, ConvergenceWarning)

    def _started(self) -> GP:
        """The model at its best start. After Ctrl-C, the fit ends at its first point from there."""
        leader: dict[str, Any] = {}

        def on_lead(values: dict[str, Any]) -> None:
            leader.update(values)
            self._bar.set_postfix_str("trying several starts", refresh=False)
            self._bar.update(0)

        data = self._merged.data
        try:
            return searched_start(self.given, data, self._learn, is_dense=True, on_lead=on_lead)
        except KeyboardInterrupt:
            if not leader:
                raise
            self._interrupted = True
            return start(self.given, data).with_values(leader)

    def first_point(self, objective: Objective) -> Point:
        """The better of the starting points."""
        starts = candidate_starts(self.given, self.problem.free, self.problem.data)
        points = [objective.evaluate(u, None, LOOSE) for u in starts]
        finite = [point for point in points if point is not None]
        if not finite:
            raise NumericalError(
                f"{self.method} is not finite at the starting values. Check that they suit the "
                "units of the data, or leave them unset so that they start from the data."
            )
        return max(finite, key=lambda point: point.value)

    def climb(self, objective: Objective, point: Point) -> Point:
        """Learn the parameters from `point` on, and then settle the posterior at them."""
        at_maximum = True
        if self.problem.free.size:
            point, at_maximum = ascend(objective, point, *self.problem.free.box())
        point = objective.evaluate(point.position.u, point, TIGHT) or point
        self.converged = at_maximum and point.settled
        return point

    def checked(self, fit: AnyFit) -> AnyFit:
        """`fit`, after any warnings about how its parameters were learned."""
        problem, count = self.problem, self.problem.copies.sum()
        warn_if_rounding_dominates(self.best.bound, count)
        warn_if_unreliable(fit, problem.free.names, count, lambda: problem.data)
        return fit

    def result_fields(self, conditioned: Any) -> dict[str, Any]:
        """What every result holds, given the solver's posterior at the best point."""
        model, groups = (
            self.problem.model.with_values(self.best.position.values),
            self._merged.groups,
        )
        parts = list(PerLatent.parts_of(conditioned.predictor()))
        for k, latent in enumerate(model.latents):
            if groups is not None:
                parts[k] = parts[k].split(
                    groups, copies_of(self.data) / self.problem.copies[groups]
                )
            if self.problem.free.size:
                parts[k] = parts[k].with_mean_uncertainty(latent.mean)
        return {
            "method": self.method,
            "model": model,
            "schema": self.data.schema,
            "posterior": PerLatent.of(parts),
            "data": self.data,
            "converged": self.converged,
        }
