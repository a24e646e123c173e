"""The one loop that runs every sampler: threads, progress, Ctrl-C and checkpoints."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.limits import check_dense, check_draws
from autoconj.errors import InterruptedWarning, NumericalError
from autoconj.gp.parameters.free import FreeParameters
from autoconj.options import check_seed, whole_number
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.results.storage.checkpoint import Checkpoint, stored_option
from autoconj.runtime import numerics, progress_bar, warn
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.chains import (
    LONGEST_BLOCK,
    Block,
    Piloted,
    Sampler,
    Trace,
    advance,
    first_state,
)

# Long enough to hide Python's overhead, short enough to answer Ctrl-C.
_SECONDS_A_ROUND = 0.5


def run_chains(
    sampler: Sampler,
    free: FreeParameters,
    data: Dataset,
    *,
    method: str,
    draws: int,
    warmup: int,
    chains: int,
    thin: int,
    seed: int,
    progress: bool | None,
    checkpoint: PathLike | None,
) -> SampledFit:
    """Run the chains, as many at once as there are cores, and gather their draws."""
    draws, warmup = whole_number(draws, "draws", 1), whole_number(warmup, "warmup", 0)
    chains, thin = whole_number(chains, "chains", 1), whole_number(thin, "thin", 1)
    seed, threads = check_seed(seed), min(chains, _cores())
    check_dense(len(data.X), method, copies=max(threads, chains // 2))
    check_draws(chains, draws, len(data.X) * free.model.likelihood.latents + free.size)
    options = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
    identity = {"method": method, "learned": free.names, "sampler": _settings(sampler)}
    store = Checkpoint(checkpoint, free.model, data, options | identity)
    saved = store.restore()

    run = _Run(sampler, method, **options)
    if saved is not None:
        run.resume(saved)
    try:
        with ThreadPoolExecutor(threads) as pool, progress_bar(run.total, method, progress) as bar:
            bar.update(run.done)
            count = 2
            while run.done < run.total:
                count, start = min(count, run.next_stop - run.done), time.monotonic()
                run.advance(count, pool)
                bar.update(count)
                if store.due() or run.done == run.total:
                    store.save(run.leaves())
                pace = _SECONDS_A_ROUND / max(time.monotonic() - start, 1e-6)
                count = int(np.clip(count * pace, 1, LONGEST_BLOCK))
    except KeyboardInterrupt:
        if run.latest is None and not run.kept:
            raise
        warn(run.interruption(), InterruptedWarning)
        return _gathered(run, free, data)
    fit = _gathered(run, free, data)
    fit.warn_if_unmixed()
    return fit


def began(checkpoint: PathLike | None, sampler: Sampler) -> bool:
    """Whether there is a checkpoint, and this kind of sampler wrote it."""
    return stored_option(checkpoint, "sampler") == repr(_settings(sampler))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _settings(sampler: Any) -> str:
    """The sampler's classes and plain options, which a checkpoint must share."""
    if hasattr(sampler, "__dataclass_fields__") and not isinstance(sampler, FreeParameters):
        fields = (_settings(getattr(sampler, name)) for name in sampler.__dataclass_fields__)
        return f"{type(sampler).__name__}({', '.join(filter(None, fields))})"
    return repr(sampler) if isinstance(sampler, str | int | float) else ""


class _Run:
    """Chains that advance in step, so that at any time they form one result."""

    def __init__(
        self,
        sampler: Sampler,
        method: str,
        draws: int,
        warmup: int,
        chains: int,
        thin: int,
        seed: int,
    ) -> None:
        self.sampler, self.method = jax.device_put(sampler), method
        self.warmup, self.thin, self.seed = warmup, thin, seed
        self.total, self.done = warmup + draws * thin, 0
        self.pilot = (
            sampler.pilot_length(np.int64(warmup)) if isinstance(sampler, Piloted) else None
        )
        self.states = [first_state(self.sampler, seed, chain) for chain in range(chains)]
        self.latest: list[Block] | None = None
        # An empty block compiles once, before the threads would each try to.
        self.trace = Trace.empty(self._advance_chain(0, 0)[1], chains, draws)

    @property
    def kept(self) -> int:
        return max(self.done - self.warmup, 0) // self.thin

    @property
    def next_stop(self) -> int:
        """The iteration that no block may pass."""
        return int(self.pilot) if self.pilot is not None and self.done < self.pilot else self.total

    def _advance_chain(self, chain: int, count: int) -> tuple[Any, Block]:
        with numerics():
            clock: Any = Clock(*np.array([self.done, self.warmup]))
            state, block = advance(
                self.sampler, self.states[chain], self.seed, chain, clock, np.int64(count)
            )
            block = jax.tree.map(lambda rows: np.asarray(rows)[:count], block)
        if not (np.isfinite(block[0]).all() and np.isfinite(block[1]).all()):
            raise NumericalError(
                f"{self.method} turned non-finite by iteration {self.done + count}. Check that "
                "starting values and priors suit the units of X and y, or leave them unset."
            )
        return state, block

    def advance(self, count: int, pool: ThreadPoolExecutor) -> None:
        if self.pilot is not None and self.done >= self.pilot:
            self.sampler, self.pilot = jax.device_put(self.sampler.after_pilot(self.states)), None
        chains = range(len(self.states))
        states, blocks = zip(
            *pool.map(lambda c: self._advance_chain(c, count), chains), strict=True
        )
        sampled = self.done - self.warmup + np.arange(count)
        for chain, block in enumerate(blocks):
            self.trace.keep(chain, block, sampled, self.thin)
        self.states, self.latest, self.done = list(states), list(blocks), self.done + count

    def leaves(self) -> list[Any]:
        return [
            np.array(self.done),
            *self.trace.arrays(self.kept + 1),
            *jax.tree.leaves(self.states),
        ]

    def resume(self, saved: list[np.ndarray]) -> None:
        """A state grows only at its end, so an older one is completed from a first state."""
        self.done = int(saved[0])
        arrays = self.trace.arrays(self.kept + 1)
        traces, states = saved[1 : 1 + len(arrays)], saved[1 + len(arrays) :]
        size, leaves = len(states) // len(self.states), []
        for chain, first in enumerate(self.states):
            leaves += [*states[chain * size : (chain + 1) * size], *jax.tree.leaves(first)[size:]]
        shapes = [leaf.shape for leaf in [*traces, *leaves]]
        if not size or shapes != [leaf.shape for leaf in self.leaves()[1:]]:
            raise ValueError(
                "The checkpoint's state does not fit this sampler; delete it to start afresh."
            )
        for array, stored in zip(arrays, traces, strict=True):
            array[...] = stored
        self.states = jax.tree.unflatten(jax.tree.structure(self.states), jax.device_put(leaves))

    def interruption(self) -> str:
        if self.kept:
            return f"{self.method} was interrupted; the result holds {self.kept} draws a chain."
        return (
            f"{self.method} was interrupted before it kept a draw. The result holds the last "
            "warm-up iterations, which are not yet draws from the posterior."
        )

    def result(self) -> Block:
        """The kept draws, with acceptance rates as means over the thinned iterations."""
        if not self.kept:
            return jax.tree.map(lambda *rows: np.stack(rows), *(self.latest or []))
        u, f, *sums = self.trace.arrays(self.kept)
        stats = dict(zip(self.trace.stats, sums, strict=True))
        return u, f, {k: v / self.thin if k.startswith("accept") else v for k, v in stats.items()}


def _gathered(run: _Run, free: FreeParameters, data: Dataset) -> SampledFit:
    u, f, stats = run.result()
    values = free.values(u)
    medians = {name: np.asarray(np.median(drawn, axis=(0, 1))) for name, drawn in values.items()}
    return SampledFit(
        method=run.method,
        model=free.model.with_values(medians),
        schema=data.schema,
        data=data,
        draws={"f": f, **values},
        stats=stats,
    )
