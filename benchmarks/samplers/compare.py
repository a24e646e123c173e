"""Runs each sampler on each problem, and reports effective draws per second.

Each run is stored as it ends. The same command resumes after an interruption.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from autoconj.results.diagnostics import ess_bulk
from benchmarks.common import ROOT, STORED_RUNS, parser, store, table, write_report
from benchmarks.peers.environments import DEFAULT_FOLDER, python_for
from benchmarks.samplers.problems import FIXED, LEARNED, PROBLEMS, Problem


class Measured(NamedTuple):
    seconds: float
    rate: float  # the smallest bulk ESS, per second
    means: list[float]
    errors: list[float]


def measure(name: str, problem: Problem, seed: int, args: argparse.Namespace) -> Measured:
    python = sys.executable if name == "gibbs" else python_for("samplers", args.envs)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["OPENBLAS_NUM_THREADS"] = "1"  # BLAS threads would fight the other chain
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.npz"
        arguments = [name, PROBLEMS.index(problem), seed, args.data.absolute(), output]
        command = [python, "-m", "benchmarks.samplers.contenders", *arguments]
        subprocess.run(list(map(str, command)), check=True, cwd=ROOT, env=environment)
        with np.load(output) as stored:
            seconds = float(stored["seconds"])
            if problem.learn:
                draws = np.log(np.dstack([stored["kernel.variance"], stored["kernel.lengthscale"]]))
            else:
                draws = stored["f"]
    ess = ess_bulk(draws)
    errors = draws.std(axis=(0, 1)) / np.sqrt(ess)
    print(f"{problem.label}, {name}: ESS {ess.min():.0f} in {seconds:.1f} s", file=sys.stderr)
    return Measured(
        seconds, float(ess.min()) / seconds, draws.mean(axis=(0, 1)).tolist(), errors.tolist()
    )


def contenders(problem: Problem) -> tuple[str, ...]:
    return ("gibbs", "nuts") if problem.learn else ("gibbs", "nuts", "mgrad")


def measured(name: str, problem: Problem, seed: int, args: argparse.Namespace) -> Measured:
    path = args.curves / f"samplers_{PROBLEMS.index(problem)}_{name}_seed{seed}.json"
    if args.again or not path.exists():
        store(path, measure(name, problem, seed, args)._asdict())
    return Measured(**json.loads(path.read_text()))


def row(problem: Problem, runs: dict[str, list[Measured]]) -> list[object]:
    rates = [float(np.median([run.rate for run in each])) for each in runs.values()]
    seconds = [np.median([run.seconds for run in each]) for each in runs.values()]
    ours, theirs = runs["gibbs"][0], runs["nuts"][0]
    gap = np.abs(np.subtract(ours.means, theirs.means)) / np.hypot(ours.errors, theirs.errors)
    cells = [
        f"{rate:,.{0 if rate > 20 else 2}f} ({time:.0f} s)"
        for rate, time in zip(rates, seconds, strict=True)
    ]
    return [problem.label, *cells, rates[0] / max(rates[1:]), f"{gap.max():.1f}"]


def run(args: argparse.Namespace) -> None:
    learned_seeds = args.learned_seeds or args.seeds
    runs: dict[Problem, dict[str, list[Measured]]] = {problem: {} for problem in PROBLEMS}
    for seed, problem in itertools.product(range(args.seeds), PROBLEMS):
        for name in contenders(problem) if not problem.learn or seed < learned_seeds else ():
            runs[problem].setdefault(name, []).append(measured(name, problem, seed, args))
    agreement = "largest gap to NUTS's means, in standard errors"
    write_report(
        "samplers",
        "gibbs against NUTS and mGrad",
        f"`python -m benchmarks.samplers --data DIR --seeds {args.seeds} --learned-seeds "
        f"{learned_seeds}`, the second count being for the second table. Each figure is the "
        "smallest bulk ESS per second, the median over seeds, with the run's length in brackets. "
        "Every sampler runs two chains on two cores in a new process. Compilation, warm-up and, "
        "for `gibbs`, declaring the likelihood and the diagnostics are counted. X and regression "
        "targets are standardised, the kernel is an isotropic RBF whose lengthscale is the root "
        "mean squared distance, and Student-t has ν = 3. NUTS works on whitened f.",
        "## Parameters fixed: ESS of f",
        table(
            ["problem", "gibbs", "NUTS", "mGrad", "gibbs / better peer", agreement],
            [row(problem, runs[problem]) for problem in FIXED],
        ),
        "## Kernel variance and lengthscale sampled: ESS of those two",
        table(
            ["problem", "gibbs", "NUTS", "gibbs / NUTS", agreement],
            [row(problem, runs[problem]) for problem in LEARNED],
        ),
        out=args.out,
    )


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--envs", type=Path, default=DEFAULT_FOLDER)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--learned-seeds", type=int, help="fewer, for the slow rows")
    options.add_argument("--curves", type=Path, default=STORED_RUNS, help="stored runs")
    options.add_argument("--again", action="store_true", help="repeat the runs already stored")
    run(options.parse_args(argv))
