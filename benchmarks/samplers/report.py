"""Tables of medians and ranges over seeds. A run that failed yields no ratio."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import spread, table, write_report
from benchmarks.samplers.problems import DEFAULT_CALLS, PROBLEMS, WARMUP, WATCHED_ROWS
from benchmarks.samplers.runs import HIGHEST_RHAT, LOWEST_ESS, Measured

Seeds = Mapping[int, Measured]
# By problem, and then by sampler.
Runs = Mapping[str, Mapping[str, Seeds]]


def rate_cell(runs: Seeds) -> str:
    """The ESS per second of the runs that converged, and what happened to the others."""
    rates = [run.rate for run in runs.values() if not run.failure]
    failures = Counter(run.failure for run in runs.values() if run.failure)
    notes = [f"{failure} in {count} of {len(runs)}" for failure, count in failures.items()]
    return "; ".join([spread(rates)] * bool(rates) + notes) or "not run"


def _pairs(ours: Seeds, theirs: Seeds) -> list[tuple[Measured, Measured]]:
    """Runs with the same seed; none if any failed, since the rest would be a chosen sample."""
    if any(run.failure for run in (*ours.values(), *theirs.values())):
        return []
    return [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]


def ratio_cell(ours: Seeds, theirs: Seeds) -> str:
    """Our ESS per second over theirs."""
    ratios = [one.rate / other.rate for one, other in _pairs(ours, theirs)]
    return spread(ratios) if ratios else "no ratio"


def _largest_gap(runs: Mapping[str, Seeds], peers: Sequence[str]) -> str:
    gaps = [
        np.max(np.abs(np.subtract(one.means, other.means)) / np.hypot(one.errors, other.errors))
        for peer in peers
        for one, other in _pairs(runs.get("gibbs", {}), runs.get(peer, {}))
    ]
    return f"{max(gaps):.1f}" if gaps else ""


def _table(runs: Runs, labels: Mapping[str, str], peers: Sequence[str], is_timed: bool) -> str:
    """With `is_timed`, all samplers had the same time, and the same posterior to agree on."""
    samplers = ["gibbs", *peers]

    def row(own: Mapping[str, Seeds]) -> list[object]:
        each = [own.get(sampler, {}) for sampler in samplers]
        cells = [max(map(len, each)), *map(rate_cell, each)]
        cells += [ratio_cell(each[0], theirs) for theirs in each[1:]]
        if is_timed:
            return [*cells, _largest_gap(own, peers)]
        seconds = ([run.seconds for run in seeds.values()] for seeds in each)
        return [*cells, *map(spread, seconds)]

    last = ["largest gap in means"] if is_timed else [f"{name}, seconds" for name in samplers]
    header = ["problem", "seeds", *samplers, *(f"gibbs / {peer}" for peer in peers), *last]
    rows = [[label, *row(runs[name])] for name, label in labels.items() if name in runs]
    return table(header, rows) if rows else "Not run."


def write(timed: Runs, defaults: Runs, seconds: float, learned_seconds: float, out: Path) -> None:
    """Write `samplers.md` from the runs that are stored."""
    fixed, learned = (
        {name: problem.label for name, problem in PROBLEMS.items() if problem.learn == learn}
        for learn in (False, True)
    )
    warmups = ", ".join(f"{count:,} for {name}" for name, count in WARMUP.items())
    write_report(
        "samplers",
        "gibbs against NUTS, mGrad and release 0.1",
        f"`python -m benchmarks.samplers --data DIR --seconds {seconds:g} --learned-seconds "
        f"{learned_seconds:g} --release DIR`. Each figure is the smallest bulk effective sample "
        "size (ESS) per second: the median over seeds, with the range in brackets. A run has not "
        f"converged if some R̂ is above {HIGHEST_RHAT} or some ESS is below {LOWEST_ESS}. No ratio "
        "is given where either sampler failed on any seed.",
        "Against its peers, every sampler runs two chains on two cores in a new process, until the "
        f"time is up. Compilation and warm-up count. The warm-up iterations are {warmups}. X and "
        "regression targets are standardised, the kernel is an isotropic RBF whose lengthscale is "
        "the root mean squared distance, and Student-t has ν = 3. NumPyro's NUTS works on whitened "
        "f, and BlackJAX's mGrad cannot sample parameters. The last column is the largest gap "
        "between the posterior means of `gibbs` and of a converged peer, in standard errors.",
        f"## Parameters fixed, {seconds:g} seconds",
        f"The ESS is that of f at {WATCHED_ROWS} evenly spaced rows. NUTS whitens along the "
        "eigenvectors of K, which suits its diagonal mass matrix.",
        _table(timed, fixed, ["NUTS", "mGrad"], is_timed=True),
        f"## Kernel variance and lengthscale sampled, {learned_seconds:g} seconds",
        "The ESS is that of those two parameters.",
        _table(timed, learned, ["NUTS"], is_timed=True),
        "## The default call, beside release 0.1",
        "`gibbs(GP(likelihood), X, y)` on the raw data, with one lengthscale a column and every "
        "parameter sampled, in a new process. The ESS is that of the parameters.",
        _table(defaults, DEFAULT_CALLS, ["release"], is_timed=False),
        out=out,
    )
