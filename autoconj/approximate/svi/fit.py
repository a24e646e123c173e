"""Stochastic variational inference through inducing points, for any number of rows."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from autoconj.approximate.checks import check_options
from autoconj.approximate.svi.run import SviOptions, SviRun
from autoconj.approximate.svi.schedule import DEFAULT_BATCH
from autoconj.approximate.svi.stages import NeighbourOption, Stages
from autoconj.data.cluster import ClusterRows, client_for
from autoconj.data.limits import MOST_NEIGHBOURS, check_array
from autoconj.data.schema import Schema
from autoconj.data.stream import local_rows
from autoconj.errors import InterruptedWarning
from autoconj.gp.model import GP, model_to_fit
from autoconj.options import check_seed, flag, whole_number
from autoconj.results.gaussian import VariationalFit
from autoconj.runtime import entry_point, progress_bar, warn

# The M × M matrices in the states that a run keeps, and in one step's working copies.
_MATRICES = 20
# Objects of their own, so that `is` tells a default from the same value passed by the caller.
_DEFAULT_INDUCING: Any = type("Default", (int,), {})(200)
_DEFAULT_NEIGHBOURS: Any = type("Default", (str,), {})("auto")


@entry_point
def svi(
    model: GP,
    X: Any,
    y: Any,
    *,
    inducing: Any = _DEFAULT_INDUCING,
    neighbours: NeighbourOption = _DEFAULT_NEIGHBOURS,
    learn: bool = True,
    learn_inducing: bool = True,
    refine: bool = True,
    batch_size: int | None = None,
    steps: int | None = None,
    known: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    callback: Callable[[int, VariationalFit], Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> VariationalFit:
    """Fit a Gaussian posterior through inducing points and nearby rows, and learn the parameters.

    Args:
        model: The GP. Values that it leaves unset start from the data.
        X: The inputs, (n, d): in memory, memory-mapped, or a Dask array or frame, which is fitted
            on the current client.
        y: One response a row, or `Censored` intervals.
        inducing: The number of inducing points for each named latent, 200 by default; or the
            points, as rows like those of X. A count above the distinct rows gives those rows.
        neighbours: "auto" also conditions each row on the rows nearest to it, if left-out rows show
            that this helps. A count forces that, with so many, and 0 keeps to inducing points. The
            default is "auto", or 0 in a call that passes `inducing`, `steps` or `refine=False`. A
            fit with neighbours holds its training rows, and may add `local.*` to an unset kernel.
        learn: False holds every parameter at its starting value.
        learn_inducing: False holds the inducing points.
        refine: True maximises the exact ELBO, and False the augmented bound.
        batch_size: The rows in a step; by default 2,048.
        steps: The number of minibatch steps; by default they end once the ELBO rises slowly.
            Passes over all rows follow them.
        known: The likelihood's per-row quantities, such as `{"exposure": array}`.
        sample_weight: One weight a row. A row of weight w counts as w copies of itself.
        callback: `callback(step, fit)` sees the fit every 25 steps and at the end, and stops it
            by returning True.
        checkpoint: A file for the run's state. The same call resumes a run that was cut short.
        seed: Sets the batches and where the inducing points start.
        progress: Whether to show a progress bar; by default only in a terminal.

    Returns:
        The fit, with its predictions, `params`, `elbo` and `converged`.

    Raises:
        NumericalError: If the steps overflow even in float64 and when shortened.

    Examples:
        >>> import numpy as np, autoconj, likelihood_zoo as zoo
        >>> x = np.linspace(0, 6, 3000)
        >>> y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=3000)
        >>> fit = autoconj.svi(autoconj.GP(zoo.gaussian()), x, y, inducing=10)
        >>> fit.predict([np.pi / 2]).round(1), round(float(fit.params["likelihood.sigma"]), 1)
        (array([1.]), 0.2)
    """
    model = model_to_fit(model, learn)
    check_options(model, refine, callback)
    learn, learn_inducing = flag(learn, "learn"), flag(learn_inducing, "learn_inducing")
    progress = None if progress is None else flag(progress, "progress")
    batch_size = DEFAULT_BATCH if batch_size is None else whole_number(batch_size, "batch_size", 1)
    steps = None if steps is None else whole_number(steps, "steps", 1)
    seed = check_seed(seed)
    if neighbours is _DEFAULT_NEIGHBOURS:
        neighbours = "auto" if inducing is _DEFAULT_INDUCING and refine and not steps else 0
    neighbours = _checked_neighbours(neighbours)

    client = client_for(X)
    rows = (
        local_rows(model.likelihood, X, y, known, sample_weight)
        if client is None
        else ClusterRows(client, model.likelihood, X, y, known, sample_weight)
    )
    inducing = _checked_inducing(inducing, model, rows.schema, rows.count)
    batch_size = min(batch_size, rows.count)
    options = SviOptions(inducing, learn, learn_inducing, bool(refine), batch_size, steps, seed)
    run = SviRun(model, rows, options, checkpoint)
    return _drive(Stages(run, model, neighbours, callback), steps, progress)


def _checked_neighbours(neighbours: Any) -> NeighbourOption:
    if isinstance(neighbours, str):
        if neighbours != "auto":
            raise ValueError(f'neighbours must be "auto" or a count, not {neighbours!r}.')
        return "auto"
    if (count := whole_number(neighbours, "neighbours", 0)) > MOST_NEIGHBOURS:
        raise ValueError(
            f"neighbours must be at most {MOST_NEIGHBOURS}, not {count:,}: a prediction's cost "
            "grows with its cube. For the exact posterior on few rows, use cavi."
        )
    return count


def _checked_inducing(inducing: Any, model: GP, schema: Schema, rows: int) -> int | np.ndarray:
    """A count, or encoded points."""
    if inducing is None or np.isscalar(inducing):
        inducing = whole_number(inducing, "inducing", 1)
        size = min(inducing, rows)
    else:
        try:
            inducing = schema.encode_inputs(inducing).copy()
        except ValueError as error:
            raise ValueError(
                f"inducing must be a count, or rows like those of X. {error}"
            ) from None
        size = len(inducing)
    latents = model.likelihood.with_classes(schema.class_count).latents
    check_array(_MATRICES * latents * size**2, f"{size:,} inducing points", "Use fewer.")
    return inducing


def _drive(stages: Stages, steps: int | None, progress: bool | None) -> VariationalFit:
    """Carry the fit through, with its progress bar and its warnings."""
    try:
        with progress_bar(steps, "svi", progress) as bar:
            if not stages.run(bar):
                return stages.fit()
    except KeyboardInterrupt:
        if not (taken := stages.steps):
            raise
        fit, kept = stages.fit(), f"the fit after {taken} steps"
        if fit.data is None and stages.has_begun_neighbours:
            kept = "the fit through inducing points, since the one with neighbours was not ready"
        warn(f"svi was interrupted. The result is {kept}.", InterruptedWarning)
        return fit
    fit = stages.fit()
    stages.warn_if_doubtful(fit)
    return fit
