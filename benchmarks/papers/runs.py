"""Running two chains and measuring how well they mixed."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from autoconj.results.diagnostics import ess_bulk, rhat
from benchmarks.common import load, standardise, write_report

CHAINS = 2
LEAST_ESS, LARGEST_RHAT = 30, 1.1
FLAG_NOTE = (
    f"† marks an ESS too small to trust: under {LEAST_ESS} over the {CHAINS} chains, or R̂ above "
    f"{LARGEST_RHAT}. Such a figure tends to flatter the sampler."
)


class Settings(NamedTuple):
    data: Path
    out: Path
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

    def report(self, section: str, title: str, *blocks: str) -> None:
        command = f"python -m benchmarks.papers --data DIR --only {section}"
        command += f" --scale {self.scale:g}" * (self.scale != 1) + " --full" * self.full
        write_report(f"papers-{section}", title, f"`{command}`", *blocks, out=self.out)


class Mixing(NamedTuple):
    """The worst of some traces. Totals are over all chains; only `seconds` counts warm-up."""

    ess: float
    rhat: float
    draws: int
    cubic_ops: float
    seconds: float

    @property
    def trusted(self) -> bool:
        return self.ess >= LEAST_ESS and self.rhat <= LARGEST_RHAT

    @property
    def per_draw(self) -> float:
        return self.ess / self.draws

    @property
    def per_operation(self) -> float:
        return self.ess / self.cubic_ops

    @property
    def per_second(self) -> float:
        return self.ess / self.seconds

    def shown(self, value: float) -> str:
        """A figure that rests on this ESS, flagged if need be."""
        return (f"{value:,.0f}" if value >= 100 else f"{value:.2g}") + " †" * (not self.trusted)


def compile_together(problem: Sequence[Any], samplers: Iterable[Callable[..., Any]]) -> None:
    """Compile two samplers at a time: one alone would leave a core idle for most of a section."""
    with ThreadPoolExecutor(CHAINS) as pool:
        list(pool.map(lambda sampler: sampler(*problem, warmup=0, draws=1, chains=1), samplers))


def sample(sampler: Callable[..., Any], *problem: Any, **options: Any) -> tuple[Any, float]:
    """The fit and its seconds."""
    began = time.perf_counter()
    fit = sampler(*problem, chains=CHAINS, progress=False, **options)
    seconds = time.perf_counter() - began
    print(f"{seconds:6.1f} s  {len(problem[1])} rows  {options}", file=sys.stderr)
    return fit, seconds


def mixing(fit: Any, seconds: float, traces: np.ndarray | None = None) -> Mixing:
    """How well `traces` (chains, draws, ...) mixed; by default, all the parameters."""
    if traces is None:
        traces = np.stack(list(fit.parameter_draws().values()), axis=-1)
    # A chain that never moved has no defined ESS, and is worth one draw.
    ess = np.where((np.ptp(traces, axis=1) == 0).any(axis=0), CHAINS, ess_bulk(traces))
    cubic_ops = fit.stats["cubic_ops"]
    return Mixing(
        float(ess.min()), float(np.max(rhat(traces))), cubic_ops.size, cubic_ops.sum(), seconds
    )


def ranking(results: Mapping[str, Mixing]) -> str:
    """The names by ESS per draw, best first."""
    order = sorted(results, key=lambda name: -results[name].per_draw)
    return " > ".join(name + " †" * (not results[name].trusted) for name in order)


def verdict(holds: bool, *evidence: Mixing) -> str:
    """Whether a claim holds here, flagged if any figure behind it is."""
    return ("yes" if holds else "no") + " †" * (not all(each.trusted for each in evidence))
