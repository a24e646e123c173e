"""Stochastic variational inference through inducing points, for any number of rows."""

from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from autoconj.approximate.checks import check_options
from autoconj.approximate.svi.cluster import ClusterEngine
from autoconj.approximate.svi.local import Engine, LocalEngine
from autoconj.approximate.svi.run import Run
from autoconj.approximate.svi.schedule import DEFAULT_BATCH, Schedule
from autoconj.approximate.svi.setup import Setup, placed_anew, sample_rows, set_up
from autoconj.data.cluster import ClusterRows, client_for
from autoconj.data.dataset import Dataset
from autoconj.data.limits import check_array
from autoconj.data.schema import Schema
from autoconj.data.stream import local_rows
from autoconj.errors import ConvergenceWarning, InterruptedWarning
from autoconj.gp.model import GP, model_to_fit
from autoconj.gp.parameters.free import FreeParameters
from autoconj.options import check_seed, flag, whole_number
from autoconj.results.gaussian import VariationalFit
from autoconj.results.storage.checkpoint import Checkpoint
from autoconj.runtime import entry_point, progress_bar, warn

# The M × M matrices in the states that a run keeps, and in one step's working copies.
_MATRICES = 20


@entry_point
def svi(
    model: GP,
    X: Any,
    y: Any,
    *,
    inducing: Any = 200,
    learn: bool = True,
    learn_inducing: bool = True,
    refine: bool = True,
    batch_size: int | None = None,
    steps: int | None = None,
    known: Mapping[str, Any] | None = None,
    callback: Callable[[int, VariationalFit], Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> VariationalFit:
    """Fit a sparse Gaussian posterior by minibatch steps, and learn the parameters.

    X may be in memory, memory-mapped, or a Dask array or frame, which is fitted on the current
    client. `inducing` is a number of points, or their places in the units of X. `learn=False`
    holds every parameter at its start, and `learn_inducing=False` the inducing points.
    `refine=False` maximises the augmented bound; otherwise the fit goes on to the exact ELBO.
    `steps` minibatch steps are taken, or by default as many as pay, and passes over all rows
    follow. `callback(step, fit)` sees the fit every 25 steps and at the end, and stops it by
    returning True. A call with the same `checkpoint` path resumes a run that was cut short.
    """
    model = model_to_fit(model, learn)
    check_options(model, refine, callback)
    likelihood, refine = model.likelihood, bool(refine)
    learn, learn_inducing = flag(learn, "learn"), flag(learn_inducing, "learn_inducing")
    progress = None if progress is None else flag(progress, "progress")
    batch_size = DEFAULT_BATCH if batch_size is None else whole_number(batch_size, "batch_size", 1)
    steps = None if steps is None else whole_number(steps, "steps", 1)
    seed = check_seed(seed)

    client = client_for(X)
    rows = (
        local_rows(likelihood, X, y, known)
        if client is None
        else ClusterRows(client, likelihood, X, y, known)
    )
    inducing, size = _checked_inducing(inducing, rows.schema, rows.count)
    setup = rows.apply(partial(set_up, model, inducing, learn, seed), sample_rows(rows.count, size))
    batch_size = min(batch_size, rows.count)
    # An unnormalised density rewards a large f, so its exact bound would inflate the kernel.
    exact = refine and not (likelihood.is_pseudo and likelihood.is_super_gaussian)
    schedule = Schedule(rows.count, batch_size, len(setup.inducing), steps, exact, seed)
    engine: Engine = (
        ClusterEngine(rows) if isinstance(rows, ClusterRows) else LocalEngine(rows, batch_size)
    )
    # The rows may be elsewhere, so their digest stands for them.
    digest = {} if checkpoint is None else {"digest": np.array(list(rows.digest()))}
    options = vars(schedule) | {
        "inducing": inducing,
        "learn": learn,
        "refine": refine,
        "learn_inducing": learn_inducing,
    }
    saved = Checkpoint(
        checkpoint,
        model,
        setup.free.model,
        Dataset(setup.centre[None], digest, rows.schema),
        options,
        sample=lambda: rows.apply(lambda sample: sample, sample_rows(rows.count, size)),
    )
    setup = setup._replace(free=FreeParameters(saved.model, learn))
    placer = partial(placed_anew, rows, setup, seed)
    run = Run(engine, setup, schedule, learn_inducing, refine, placer)
    return _drive(run, partial(_result, run, setup, rows.schema), saved, callback, progress)


def _checked_inducing(inducing: Any, schema: Schema, rows: int) -> tuple[int | np.ndarray, int]:
    """A count or encoded places, and how many points that can come to."""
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
    latents = (
        1 if schema.support != "categorical" or schema.classes is None else len(schema.classes)
    )
    check_array(_MATRICES * latents * size**2, f"{size:,} inducing points", "Use fewer.")
    return inducing, size


def _drive(
    run: Run,
    result: Callable[[], VariationalFit],
    checkpoint: Checkpoint,
    callback: Callable[[int, VariationalFit], Any] | None,
    progress: bool | None,
) -> VariationalFit:
    """Carry the run through, with its progress bar, its callback and its warnings."""

    def report() -> bool:
        step = len(run.progress.trace)
        bar.total = run.last_step
        bar.set_postfix_str(f"ELBO {run.outcome[1][-1]:.6g}", refresh=False)
        bar.update(step - bar.n)
        return callback is not None and bool(callback(step, result()))

    try:
        # Trial steps may overflow; they are recognised by their value and dropped.
        with progress_bar(None, "svi", progress) as bar:
            if not run.climb(checkpoint, report):
                return result()
            with np.errstate(all="ignore"):
                run.close(on_pass=lambda: bar.set_postfix_str("passes over all rows"))
            report()
    except KeyboardInterrupt:
        if not len(run.progress.trace):
            raise
        message = (
            f"svi was interrupted. The result is the fit after {len(run.progress.trace)} steps."
        )
        warn(message, InterruptedWarning)
        return result()
    if not run.converged:
        message = (
            f"svi did not converge in {run.last_step} steps: the bound was still rising. "
            "Give a larger steps=, or leave it out."
        )
        warn(message, ConvergenceWarning)
    return result()


def _result(run: Run, setup: Setup, schema: Schema) -> VariationalFit:
    state, trace = run.outcome
    return VariationalFit(
        method="svi",
        model=setup.free.model.with_values(state.place.values),
        schema=schema,
        posterior=state.belief.posterior(state.place.inducing),
        data=None,
        elbo=float(trace[-1]),
        elbo_trace=trace,
        converged=run.converged,
    )
