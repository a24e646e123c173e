"""The one loop that runs every sampler: threads, progress, Ctrl-C and checkpoints."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from autoconj.approximate.weights import check_no_weights_with_white_noise
from autoconj.data.dataset import Dataset
from autoconj.data.limits import check_dense, check_draws
from autoconj.errors import InterruptedWarning
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.options import check_seed, whole_number
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.results.storage.checkpoint import Checkpoint
from autoconj.runtime import cores, progress_bar, warn
from autoconj.sampling import resuming
from autoconj.sampling.chains import LONGEST_BLOCK, Chains, Sampler
from autoconj.sampling.origin import sampled_parameters
from autoconj.sampling.warmup import DEFAULT_WARMUP, Warmup

# Long enough to hide the wait for a round's slowest chain, and short enough to answer Ctrl-C.
_SECONDS_A_ROUND = 2.0


def run_chains(
    build: Callable[[FreeParameters], Sampler],
    model: GP,
    data: Dataset,
    *,
    method: str,
    settings: Mapping[str, Any],
    learn: bool,
    draws: int,
    warmup: int | None,
    chains: int,
    thin: int,
    seed: int,
    progress: bool | None,
    checkpoint: PathLike | None,
    can_share_warmup: Callable[[Any], bool] = lambda sampler: False,
) -> SampledFit:
    """Run the chains, as many at once as there are cores, and gather their draws.

    `build` makes the sampler for the learned parameters. `settings` are the method's options that
    choose that sampler, which a checkpoint must share. With `warmup` unset, chains share theirs if
    `can_share_warmup(sampler)`.
    """
    draws = whole_number(draws, "draws", 1)
    warmup = None if warmup is None else whole_number(warmup, "warmup", 0)
    chains, thin = whole_number(chains, "chains", 1), whole_number(thin, "thin", 1)
    seed, threads = check_seed(seed), min(chains, cores())
    check_dense(len(data.X), method, copies=max(threads, chains // 2))
    check_no_weights_with_white_noise(model, data, method)
    free = sampled_parameters(model, data, learn)
    check_draws(chains, draws, len(data.X) * free.model.likelihood.latents + free.size)
    lengths = {"draws": draws, "chains": chains, "thin": thin, "seed": seed}
    store = Checkpoint(
        checkpoint,
        model,
        free.model,
        data,
        {"method": method, "learn": bool(learn), "warmup": warmup, **lengths, **settings},
        former_defaults={"warmup": DEFAULT_WARMUP},
        first_options=lambda stored: (
            resuming.version_1_options(stored, free, settings)
            | {"method": method, "warmup": DEFAULT_WARMUP if warmup is None else warmup, **lengths}
        ),
    )
    free = FreeParameters(store.model, learn)
    sampler, warmup = build(free), store.options["warmup"]
    if warmup is None:
        schedule = Warmup.shared(chains) if can_share_warmup(sampler) else Warmup(DEFAULT_WARMUP)
    else:
        schedule = Warmup(warmup)
    run = Chains(sampler, free, method, warmup=schedule, **lengths)
    if store.saved is not None:
        resuming.restore(run, store.saved)
    try:
        _advance_to_end(run, store, threads, progress)
    except KeyboardInterrupt:
        if run.latest is None and not run.kept:
            raise
        warn(_interruption(run), InterruptedWarning)
        return _gathered(run, data)
    fit = _gathered(run, data)
    fit.warn_if_unmixed()
    return fit


def _advance_to_end(run: Chains, store: Checkpoint, threads: int, progress: bool | None) -> None:
    with ThreadPoolExecutor(threads) as pool, progress_bar(run.total, run.method, progress) as bar:
        bar.update(run.done)
        count = 2
        while run.done < run.total:
            start, before = time.monotonic(), run.done
            run.advance(count, pool)
            bar.update(count := run.done - before)
            if store.due() or run.done == run.total:
                store.save(resuming.STATE_VERSION, resuming.state_of(run))
            pace = _SECONDS_A_ROUND / max(time.monotonic() - start, 1e-6)
            count = int(np.clip(count * pace, 1, LONGEST_BLOCK))


def _interruption(run: Chains) -> str:
    if run.kept:
        return f"{run.method} was interrupted; the result holds {run.kept} draws a chain."
    return (
        f"{run.method} was interrupted before it kept a draw. The result holds the last "
        "warm-up iterations, which are not yet draws from the posterior."
    )


def _gathered(run: Chains, data: Dataset) -> SampledFit:
    draws, stats = run.result()
    medians = {name: np.asarray(np.median(draws[name], axis=(0, 1))) for name in run.free.names}
    return SampledFit(
        method=run.method,
        model=run.free.model.with_values(medians),
        schema=data.schema,
        data=data,
        draws={name: draws[name] for name in ("f", *run.free.names)},
        stats=stats,
        moves=run.sampler.describe() if run.method == "gibbs" else (),
    )
