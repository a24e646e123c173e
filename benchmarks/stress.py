"""The default cavi call on simulated problems: how often does it miss the optimum in silence?"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.special import ndtri

import autoconj
from benchmarks import common
from benchmarks.simulation import HELD_OUT, LABELS, simulate

MISS = 3.0  # nats
LEVEL = 0.9
# Well clear of the seeds below 1,000, on which the defaults were chosen.
FIRST_REPORTED = 12_000


def attempt(seed: int) -> dict:
    """Fit one problem from the default start and from the truth, and score the former."""
    problem = simulate(seed)
    train, test = slice(-HELD_OUT), slice(-HELD_OUT, None)
    X, y, known = problem.X[train], problem.y[train], problem.known
    record = {"likelihood": problem.likelihood, "kernel": problem.kernel, "shape": X.shape}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = autoconj.cavi(problem.model.with_values(problem.truth), X, y, known=known)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        fit = autoconj.cavi(problem.model, X, y, known=known)
    record |= {
        "seconds": time.process_time() - began,
        "shortfall": reference.elbo - fit.elbo,
        "warnings": [str(warning.message) for warning in caught],
    }
    mean, variance = fit.predict_f(problem.X[test])
    reach = ndtri((1 + LEVEL) / 2) * np.sqrt(variance)
    record["f covered"] = np.mean(np.abs(problem.f[test] - mean) <= reach)
    if problem.likelihood not in LABELS:
        low, high = fit.predict_interval(problem.X[test], LEVEL, known=known)
        record["y covered"] = np.mean((low <= problem.y[test]) & (problem.y[test] <= high))
    return record


def stored_attempt(seed: int, folder: Path) -> dict:
    """`attempt`, made once, so that an interrupted run resumes."""
    path = folder / f"{seed}.json"
    if not path.exists():
        common.store(path, attempt(seed))
    return json.loads(path.read_text())


def tally(label: str, records: list[dict]) -> list[object]:
    """One row of a table."""
    missed = np.array([record["shortfall"] > MISS for record in records])
    warned = np.array([bool(record["warnings"]) for record in records])
    counts = [len(records), np.sum(missed & ~warned), np.sum(missed & warned), np.sum(warned)]
    return [label, *counts, *(_coverage(records, key) for key in ("y covered", "f covered"))]


def _coverage(records: list[dict], key: str) -> str:
    shares = [record[key] for record in records if key in record]
    if not shares:
        return ""
    median, low = 100 * np.quantile(shares, [0.5, 0.1])
    return f"{median:.0f}% ({low:.0f}%)"


def table_by(key: str, records: list[dict]) -> str:
    """The tallies for each likelihood or kernel."""
    labels = sorted({record[key] for record in records})
    return _table(key, [tally(x, [r for r in records if r[key] == x]) for x in labels])


def _table(first: str, rows: list[list[object]]) -> str:
    counts = ["fits", "silent misses", "misses that warn", "fits that warn"]
    return common.table([first, *counts, "y covered", "f covered"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_REPORTED, help="the first seed")
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--runs", type=Path, default=common.STORED_RUNS / "stress")
    parser.add_argument("--out", type=Path, default=common.RESULTS, help="folder for the report")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.problems)
    records = [stored_attempt(seed, options.runs) for seed in seeds]
    misses = [
        [seed, r["likelihood"], r["kernel"], "{} × {}".format(*r["shape"]), r["shortfall"]]
        for seed, r in zip(seeds, records, strict=True)
        if r["shortfall"] > MISS and not r["warnings"]
    ]
    better = sum(record["shortfall"] < -MISS for record in records)
    common.write_report(
        "stress",
        "Default fits on simulated problems",
        f"`python -m benchmarks.stress` draws problems {seeds[0]:,} to {seeds[-1]:,} of "
        "`benchmarks/simulation.py`: 15 to 192 rows, 1 to 20 columns, units from 1e-4 to 1e5, and "
        "mean counts from 0.3 to a million. Each is fitted by `cavi` with every value unset, and "
        f"again from the true values. The former misses if its ELBO ends over {MISS:g} nats below "
        f"the latter's; {better} ended that far above. Coverage is that of {LEVEL:.0%} intervals "
        f"on {HELD_OUT} new rows: the median over fits, and in brackets the tenth percentile. "
        "Labels have no interval for y, and one for a count includes both of its ends.",
        _table("", [tally("all", records)]),
        table_by("likelihood", records),
        table_by("kernel", records),
        "## Silent misses",
        common.table(["seed", "likelihood", "kernel", "X", "nats"], misses) if misses else "None.",
        out=options.out,
    )


if __name__ == "__main__":
    main()
