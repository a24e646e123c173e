"""svi's two stages, inducing points and then neighbours, and the choice between their results."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from autoconj.approximate.reliability import warn_if_rounding_dominates
from autoconj.approximate.svi.neighbours.residuals import (
    compile_scores,
    gain_over,
    missed_gain,
    sample_scores,
)
from autoconj.approximate.svi.neighbours.run import NeighbourRun
from autoconj.approximate.svi.run import SviRun
from autoconj.approximate.svi.schedule import DEFAULT_BATCH, ROUND_STEPS
from autoconj.compiling import in_background
from autoconj.data.cluster import ClusterRows
from autoconj.data.limits import check_array
from autoconj.data.stream import Rows
from autoconj.errors import MissingStructureWarning, NumericalError
from autoconj.gp.kernels import White
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.model import GP
from autoconj.results.gaussian import VariationalFit
from autoconj.results.storage.checkpoint import named
from autoconj.runtime import warn

NeighbourOption = int | Literal["auto"]

# On validation rows, half as many neighbours predict worse, and twice as many cost far more.
AUTO_NEIGHBOURS = 64
# In nats a row, as `missed_gain` finds them: what is worth a second stage, what is worth a warning,
# and what is too much for more steps of the first stage to make up.
_WORTH_TRYING, _WORTH_WARNING, _BEYOND_DOUBT = 0.01, 0.05, 0.05
# The first stage is tested for an early end after these steps. It ends if it misses more than this
# many rounds would gain at its present rate. By the last test, a rise that goes on comes from
# sharper noise, which only adds to what is missed.
_EARLY_STEPS, _ROUNDS_AHEAD = (25, 50, 100, 200), 3
# Left-out rows must gain this much for the fit to keep its training rows and predict more slowly.
_WORTH_KEEPING = 0.005
# Arrays of one number a row that the second stage holds: for each column, and for each latent.
_COLUMN_COPIES, _LATENT_ARRAYS = 4, 30
_NO_HELP = "Neighbours did not predict better. Try another kernel, or more inducing points."
_PREFIX, _DECLINED = "neighbours/", "neighbours/declined"


class Stages:
    """Call `run`. After the first round of steps, `fit` gives the result so far."""

    def __init__(
        self,
        first: SviRun,
        model: GP,
        neighbours: NeighbourOption,
        callback: Callable[[int, VariationalFit], object] | None,
    ) -> None:
        self._first, self._callback, self._is_auto = first, callback, neighbours == "auto"
        self._count = AUTO_NEIGHBOURS if neighbours == "auto" else neighbours
        self._obstacle = self._find_obstacle(model)
        if self._obstacle and self._count and not self._is_auto:
            raise ValueError(f"neighbours={neighbours} cannot be used. {self._obstacle}")
        if self._is_auto and _DECLINED in first.later_state:
            self._obstacle = self._obstacle or _NO_HELP
        saved = first.checkpoint.saved
        if saved is not None and saved.version == 1:
            first.later_state = {_DECLINED: True}  # it began as a fit of inducing points alone
        if self._obstacle or (self._is_auto and _DECLINED in first.later_state):
            self._count = 0
        self._warns = not self._count
        self._second: NeighbourRun | None = None
        self._stopped = False

    @property
    def steps(self) -> int:
        """Those of both stages."""
        return len(self._first.progress.trace) + (self._second.steps if self._second else 0)

    @property
    def has_begun_neighbours(self) -> bool:
        return self._second is not None

    def fit(self) -> VariationalFit:
        """The latest whole result."""
        return self._second.fit() if self._second and self._second.passes else self._first.fit()

    def run(self, bar: tqdm) -> bool:
        """Carry the fit through. False if the callback stopped it."""
        is_whole = self._run_first(bar)
        if not self._stopped and self._count and (not is_whole or self._is_worth_trying()):
            self._run_second(bar)
            if self._second is None and not is_whole:
                self._run_first(bar)
        if not self._stopped:
            self._report(bar)
            return True
        return False

    def warn_if_doubtful(self, fit: VariationalFit) -> None:
        """Warn of anything in the finished fit that the user should not take on trust."""
        warn_if_rounding_dominates(fit.elbo, self._first.total_weight)
        self._first.warn_if_few_rows_dominate(fit.elbo)
        if self._second is not None:
            self._second.warn_if_doubtful(fit)
            return
        self._first.warn_if_doubtful()
        if fit.converged:
            self._warn_of_missing_structure(fit)

    def _warn_of_missing_structure(self, fit: VariationalFit) -> None:
        """Test the residuals of a fit that could not use neighbours, or was told not to."""
        first = self._first
        if first.covers_rows or first.uncarried or not (self._warns and first.options.learn):
            return
        if (gain := missed_gain(fit, first.rows)) > _WORTH_WARNING:
            remedy = self._obstacle or 'Pass neighbours="auto", or more inducing points.'
            warn(
                "This fit is missing structure: the residuals of nearby rows agree, which is "
                f"worth at least {gain:.2f} nats a row. Its {len(fit.posterior.inputs):,} inducing "
                f"points cannot follow the data. {remedy}",
                MissingStructureWarning,
            )

    def _find_obstacle(self, model: GP) -> str | None:
        """Why neighbours cannot be used, and what to do."""
        rows = self._first.rows
        if isinstance(rows, ClusterRows):
            return (
                "Neighbours need the rows on one machine: pass X and y as arrays or memory maps, "
                "or use more inducing points."
            )
        parts = (part for own in model.latents for _, part in elementary_parts(own.kernel))
        if any(isinstance(part, White) for part in parts) and _has_weights(rows):
            return (
                "Neighbours cannot combine sample_weight with kernels.White, since each copy of a "
                "row needs white noise of its own. Repeat the rows, or use more inducing points."
            )
        latents = model.likelihood.with_classes(rows.schema.class_count).latents
        numbers = rows.count * (_COLUMN_COPIES * rows.schema.width + _LATENT_ARRAYS * latents)
        try:
            check_array(numbers, "Neighbours", "Use fewer rows, or more inducing points.")
        except ValueError as error:
            return str(error)
        return None

    def _run_first(self, bar: tqdm) -> bool:
        """True if the first stage ran to its end."""
        first = self._first
        if self._ends_early() or not first.take_steps(
            should_stop=lambda: self._report(bar) or self._ends_early()
        ):
            return False
        # Trial steps may overflow; they are recognised by their value and dropped.
        with np.errstate(all="ignore"):
            first.finish(on_pass=lambda: bar.set_postfix_str("passes over all rows"))
        return True

    def _ends_early(self) -> bool:
        first, trace = self._first, self._first.progress.trace
        if not self._count or first.options.steps or len(trace) not in _EARLY_STEPS:
            return False
        if first.rows.count <= DEFAULT_BATCH:
            return False
        earlier, later = np.median(trace[-20:].reshape(2, -1), axis=1) / first.total_weight
        still_to_gain = _ROUNDS_AHEAD * (later - earlier) * ROUND_STEPS / 10
        if len(trace) == _EARLY_STEPS[-1]:
            still_to_gain = 0.0
        return missed_gain(first.fit(), first.rows) > max(_BEYOND_DOUBT, still_to_gain)

    def _is_worth_trying(self) -> bool:
        first = self._first
        if not self._is_auto or first.uncarried:
            return True
        return not first.covers_rows and missed_gain(first.fit(), first.rows, 4) > _WORTH_TRYING

    def _run_second(self, bar: tqdm) -> None:
        """Leaves `_second` unset if "auto" finds that the first stage's result is as good."""
        first, start = self._first, self._first.fit()
        data = first.rows.apply(lambda every: every, np.arange(first.rows.count))
        self._second = second = NeighbourRun(start, data, self._count, first.options)
        second.restore({name.removeprefix(_PREFIX): x for name, x in first.later_state.items()})

        def prepare_what_follows() -> NDArray:
            second.compile_passes()
            compile_scores(start, data)
            return sample_scores(start, data)

        # Learning keeps one core busy. More than one other thread would only slow it.
        to_beat = in_background(prepare_what_follows if self._is_auto else second.compile_passes)

        def on_batch() -> None:
            bar.set_postfix_str("passes with neighbours", refresh=False)
            bar.update(0)

        try:
            while not (second.done or self._stopped):
                steps = second.steps
                second.advance(on_batch)
                if first.checkpoint.due():
                    first.save(named({"neighbours": second.state}))
                if second.steps > steps:
                    self._report(bar)
        except NumericalError:
            if not self._is_auto:
                raise
            self._obstacle = "The fit with neighbours turned non-finite. Use more inducing points."
            self._warns = True
        finally:
            first.save(named({"neighbours": second.state}))
        if self._stopped or not self._is_auto:
            return
        # A first stage that lacks points for the categories is kept only if it is clearly better.
        least = -_WORTH_KEEPING if first.uncarried else _WORTH_KEEPING
        if self._warns or not gain_over(to_beat.result(), second.fit(), data) > least:
            self._second, self._count, self._warns = None, 0, True
            self._obstacle = self._obstacle or _NO_HELP
            first.save({_DECLINED: True})

    def _report(self, bar: tqdm) -> bool:
        """Show the progress, and ask the callback whether to stop."""
        bar.total = None if self._second else bar.total
        text = "learning with neighbours" if self._second else f"ELBO {self._first.trace[-1]:.6g}"
        bar.set_postfix_str(text, refresh=False)
        bar.update(self.steps - bar.n)
        self._stopped = self._callback is not None and bool(self._callback(self.steps, self.fit()))
        return self._stopped


def _has_weights(rows: Rows) -> bool:
    weights = rows.weights()
    return weights is not None and bool(np.any(weights != 1))
