"""Runs a sampler in a new process, and scores its draws."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from autoconj.results.diagnostics import ess_bulk, rhat
from benchmarks.common import ROOT, load

# The limits of the library's own warning. Beyond them an ESS cannot be trusted.
HIGHEST_RHAT, LOWEST_ESS = 1.05, 100


class Measured(NamedTuple):
    """One run. If it has a `failure`, its rate is no measure of speed."""

    failure: str | None
    seconds: float = 0.0
    ess: float = 0.0  # the smallest bulk ESS
    means: Sequence[float] = ()
    errors: Sequence[float] = ()

    @property
    def rate(self) -> float:
        return self.ess / self.seconds


def scored(draws: np.ndarray, seconds: float) -> Measured:
    """The score of draws (chains, draws, quantities)."""
    if draws.shape[1] < 8:
        return Measured("did not finish warm-up", seconds)
    if not np.isfinite(draws).all():
        return Measured("crashed", seconds)
    ess = ess_bulk(draws)
    has_converged = rhat(draws).max() <= HIGHEST_RHAT and ess.min() >= LOWEST_ESS
    means, errors = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(ess)
    failure = None if has_converged else "did not converge"
    return Measured(failure, seconds, float(ess.min()), means.tolist(), errors.tolist())


def _in_new_process(command: list[Any], source: Path, **settings: str) -> Measured:
    """Nobody finds programs already compiled. `command` takes the output file last."""
    unset = ("JAX_", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(unset)}
    environment |= {"PYTHONPATH": str(source), **settings}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "draws.npz")
        if subprocess.run([*map(str, command), output], cwd=folder, env=environment).returncode:
            return Measured("crashed")
        with np.load(output) as stored:
            return scored(stored["draws"], float(stored["seconds"]))


def timed_run(
    python: Path | str, sampler: str, problem: str, seed: int, seconds: float, data: Path
) -> Measured:
    """One sampler on one problem, stopped after `seconds`."""
    arguments = [sampler, problem, seed, seconds, data.absolute()]
    command = [python, "-m", "benchmarks.samplers.contenders", *arguments]
    return _in_new_process(command, ROOT, OPENBLAS_NUM_THREADS="1")  # a core is a chain's


def default_run(source: Path, name: str, seed: int, data: Path, rows: int | None) -> Measured:
    """The default call of the `gibbs` in the folder `source`, on raw data."""
    X, y = (array[:rows] for array in load(data, name))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(task := Path(folder, "task.npz"), X=X, y=y)
        script = Path(__file__).with_name("default_call.py")
        return _in_new_process([sys.executable, script, task, seed], source.absolute())
