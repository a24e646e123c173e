"""Runs each sampler on each problem, and reports effective draws per second."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from autoconj.results.diagnostics import ess_bulk
from benchmarks.common import ROOT, parser, table, write_report
from benchmarks.peers.environments import DEFAULT_FOLDER, python_for
from benchmarks.samplers.problems import FIXED, LEARNED, PROBLEMS, Problem


class Measured(NamedTuple):
    seconds: float
    rate: float  # the smallest bulk ESS, per second
    means: np.ndarray
    errors: np.ndarray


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
    return Measured(seconds, float(ess.min()) / seconds, draws.mean(axis=(0, 1)), errors)


def row(problem: Problem, peers: Sequence[str], args: argparse.Namespace) -> list[object]:
    runs = {
        name: [measure(name, problem, seed, args) for seed in range(args.seeds)]
        for name in ("gibbs", *peers)
    }
    rates = [float(np.median([run.rate for run in each])) for each in runs.values()]
    seconds = [np.median([run.seconds for run in each]) for each in runs.values()]
    ours, theirs = runs["gibbs"][0], runs["nuts"][0]
    gap = np.abs(ours.means - theirs.means) / np.hypot(ours.errors, theirs.errors)
    cells = [
        f"{rate:,.{0 if rate > 20 else 2}f} ({time:.0f} s)"
        for rate, time in zip(rates, seconds, strict=True)
    ]
    return [problem.label, *cells, rates[0] / max(rates[1:]), f"{gap.max():.1f}"]


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--envs", type=Path, default=DEFAULT_FOLDER)
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args(argv)
    agreement = "largest gap to NUTS's means, in standard errors"
    write_report(
        "samplers",
        "gibbs against NUTS and mGrad",
        f"`python -m benchmarks.samplers --data DIR --seeds {args.seeds}`. Each figure is the "
        "smallest bulk ESS per second, the median over seeds, with the run's length in brackets. "
        "Every sampler runs two chains on two cores in a new process. Compilation, warm-up and, "
        "for `gibbs`, declaring the likelihood and the diagnostics are counted. X and regression "
        "targets are standardised, the kernel is an isotropic RBF whose lengthscale is the root "
        "mean squared distance, and Student-t has ν = 3. NUTS works on whitened f.",
        "## Parameters fixed: ESS of f",
        table(
            ["problem", "gibbs", "NUTS", "mGrad", "gibbs / better peer", agreement],
            [row(problem, ["nuts", "mgrad"], args) for problem in FIXED],
        ),
        "## Kernel variance and lengthscale sampled: ESS of those two",
        table(
            ["problem", "gibbs", "NUTS", "gibbs / NUTS", agreement],
            [row(problem, ["nuts"], args) for problem in LEARNED],
        ),
        out=args.out,
    )
