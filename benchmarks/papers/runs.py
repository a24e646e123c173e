"""Running two chains for each seed, and measuring how well they mixed."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from autoconj.results.diagnostics import ess_bulk, rhat
from benchmarks.common import load, spread, spread_note, standardise, write_report

CHAINS = 2
LEAST_ESS, LARGEST_RHAT = 30, 1.1
FLAG_NOTE = (
    f"† marks an ESS too small to trust on some seed: under {LEAST_ESS} over the {CHAINS} chains, "
    f"or R̂ above {LARGEST_RHAT}. Such a figure tends to flatter the sampler."
)


class Run(NamedTuple):
    fit: Any
    seconds: float


class Settings(NamedTuple):
    data: Path
    out: Path
    seeds: int
    scale: float
    full: bool

    def length(self, warmup: int, draws: int) -> dict[str, int]:
        return {"warmup": round(self.scale * warmup), "draws": max(round(self.scale * draws), 8)}

    def rows(self, name: str, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Standardised inputs and the target: `most` random rows, or with --full all of them."""
        X, y = load(self.data, name)
        chosen = np.random.default_rng(0).permutation(len(y))[: None if self.full else most]
        X = X[chosen]
        return standardise(X[:, X.std(axis=0) > 0]), y[chosen]

    def runs(self, sampler: Callable[..., Any], *problem: Any, **options: Any) -> list[Run]:
        """One for each seed."""
        return [sample(sampler, *problem, **options, seed=seed) for seed in range(self.seeds)]

    def report(self, section: str, title: str, *blocks: str) -> None:
        command = f"python -m benchmarks.papers --data DIR --only {section} --seeds {self.seeds}"
        command += f" --scale {self.scale:g}" * (self.scale != 1) + " --full" * self.full
        method = f"`{command}`. {spread_note(self.seeds)} A seed changes the chains, not the data."
        write_report(f"papers-{section}", title, method, *blocks, out=self.out)


class Mixing(NamedTuple):
    """The worst of some traces, by seed. Totals are over all chains; only seconds count warm-up."""

    ess: np.ndarray
    rhat: np.ndarray
    draws: np.ndarray
    cubic_ops: np.ndarray
    seconds: np.ndarray

    @property
    def trusted(self) -> bool:
        return bool(np.all((self.ess >= LEAST_ESS) & (self.rhat <= LARGEST_RHAT)))

    @property
    def per_draw(self) -> np.ndarray:
        return self.ess / self.draws

    @property
    def per_operation(self) -> np.ndarray:
        return self.ess / self.cubic_ops

    @property
    def per_second(self) -> np.ndarray:
        return self.ess / self.seconds

    @property
    def largest_rhat(self) -> str:
        return f"{self.rhat.max():.2f}"

    @property
    def operations_a_draw(self) -> str:
        return f"{self.cubic_ops.sum() / self.draws.sum():.1f}"

    def shown(self, values: np.ndarray) -> str:
        """Figures that rest on this ESS, flagged if need be."""
        return flagged(spread(values.tolist()), self)


def flagged(text: str, *evidence: Mixing) -> str:
    return text + " †" * (not all(each.trusted for each in evidence))


def compile_together(problem: Sequence[Any], samplers: Iterable[Callable[..., Any]]) -> None:
    """Compile two samplers at a time: one alone would leave a core idle for most of a section."""
    with ThreadPoolExecutor(CHAINS) as pool:
        list(pool.map(lambda sampler: sampler(*problem, warmup=0, draws=1, chains=1), samplers))


def sample(sampler: Callable[..., Any], *problem: Any, **options: Any) -> Run:
    began = time.perf_counter()
    fit = sampler(*problem, chains=CHAINS, progress=False, **options)
    seconds = time.perf_counter() - began
    print(f"{seconds:6.1f} s  {len(problem[1])} rows  {options}", file=sys.stderr)
    return Run(fit, seconds)


def _parameter_traces(fit: Any) -> np.ndarray:
    return np.stack(list(fit.parameter_draws().values()), axis=-1)


def mixing(runs: Sequence[Run], traces_of: Callable[[Any], Any] = _parameter_traces) -> Mixing:
    """How well each fit's traces (chains, draws, ...) mixed."""

    def figures(fit: Any, seconds: float) -> tuple[float, ...]:
        traces, cubic_ops = traces_of(fit), fit.stats["cubic_ops"]
        # A chain that never moved has no defined ESS, and is worth one draw.
        ess = np.where((np.ptp(traces, axis=1) == 0).any(axis=0), CHAINS, ess_bulk(traces))
        return ess.min(), np.max(rhat(traces)), cubic_ops.size, cubic_ops.sum(), seconds

    return Mixing(*np.transpose([figures(*run) for run in runs]))


def ranking(results: Mapping[str, Mixing]) -> str:
    """The names by median ESS per draw, best first."""
    order = sorted(results, key=lambda name: -np.median(results[name].per_draw))
    return " > ".join(flagged(name, results[name]) for name in order)


def verdict(holds: np.ndarray, *evidence: Mixing) -> str:
    """On how many seeds a claim holds, flagged if any figure behind it is."""
    return flagged(f"{holds.sum()} of {len(holds)}", *evidence)
