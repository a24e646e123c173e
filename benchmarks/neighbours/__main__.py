"""svi with neighbours: held-out scores and times beside its peers, agreement with cavi, scaling.

Each run is stored as it ends, so the same command resumes. The report shows all stored runs.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.neighbours import agreement, contenders, problems, report, scaling
from benchmarks.peers.environments import DEFAULT_FOLDER, python_for

PARTS = (*problems.PROBLEMS, "agreement", "scaling", "pass")
Job = tuple[str, Callable[[], dict]]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="+", choices=contenders.RUNS, default=contenders.RUNS)
    parser.add_argument("--seeds", type=int, default=3, help="of each method on each data set")
    parser.add_argument("--release", default="0d9c5c1", help="its folder, or its commit")
    parser.add_argument("--envs", type=Path, default=DEFAULT_FOLDER, help="peers' environments")
    parser.add_argument("--runs", type=Path, default=common.STORED_RUNS / "neighbours")
    parser.add_argument("--sizes", nargs="+", type=int, default=[200_000, 2_000_000])
    parser.add_argument("--rows", type=int, help="use only so many rows, to try the setup")
    options = parser.parse_args()
    folder = options.runs / f"{options.rows}-rows" if options.rows else options.runs
    for key, job in _jobs(options):
        if not (path := folder / f"{key}.json").exists():
            common.store(path, record := job())
            print(key, record, file=sys.stderr)
    stored = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    report.write(stored, folder if options.rows else options.out)


def _jobs(options: argparse.Namespace) -> Iterator[Job]:
    for part in options.only:
        if part == "agreement":
            for seed, name in product(range(options.seeds), agreement.LIKELIHOODS):
                yield f"agreement-{name}-{seed}", partial(agreement.measure, name, seed)
        elif part == "scaling":
            for seed, rows in product(range(options.seeds), options.sizes):
                job = partial(common.in_fresh_process, scaling.measure_fit, rows, seed)
                yield f"scaling-{rows}-{seed}", job
        elif part == "pass":
            for repeat in range(options.seeds):
                yield f"pass-held-{repeat}", partial(scaling.measure_pass, options.rows or 100_000)
        else:
            for seed, method in product(range(options.seeds), problems.PROBLEMS[part].methods):
                if method in options.methods:
                    job = partial(_in_fresh_process, part, method, seed, options)
                    yield f"{part}-{method}-{seed}", job


def _in_fresh_process(name: str, method: str, seed: int, options: argparse.Namespace) -> dict:
    problem, split = problems.PROBLEMS[name], problems.load(options.data, name)
    arrays = {part: values[: options.rows] for part, values in split._asdict().items()}
    is_peer = method in ("lightgbm", "gpboost")
    python = python_for("boosting", options.envs) if is_peer else sys.executable
    with tempfile.TemporaryDirectory() as scratch:
        task, result = Path(scratch, "task.npz"), Path(scratch, "result.json")
        np.savez(task, **arrays, is_binary=problem.is_binary, is_spatial=problem.is_spatial)
        source = _release(options.release, Path(scratch)) if method == "release" else common.ROOT
        # Nobody is held to one thread, and nobody finds programs already compiled.
        unset = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JAX_COMPILATION_CACHE_DIR")
        environment = {key: value for key, value in os.environ.items() if key not in unset}
        command = [python, contenders.__file__, method, str(seed), task, result]
        subprocess.run(command, env=environment | {"PYTHONPATH": str(source)}, check=True)
        return json.loads(result.read_text())


def _release(place: str, scratch: Path) -> Path:
    """The folder of the release, unpacked from this repository if `place` is a commit."""
    if Path(place, "autoconj").is_dir():
        return Path(place).absolute()
    archive = scratch / "release.tar"
    subprocess.run(["git", "archive", "--output", archive, place], cwd=common.ROOT, check=True)
    shutil.unpack_archive(archive, scratch / "release")
    return scratch / "release"


if __name__ == "__main__":
    main()
