"""`gibbs` against NUTS and mGrad in equal wall time, and its default call against release 0.1's.

Each run is stored as it ends, so the same command resumes. The report shows all stored runs of the
given lengths.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import common
from benchmarks.peers.environments import DEFAULT_FOLDER, python_for
from benchmarks.samplers import report
from benchmarks.samplers.problems import DEFAULT_CALLS, PROBLEMS
from benchmarks.samplers.runs import Measured, default_run, timed_run


def main() -> None:
    parser, parts = common.parser(__doc__), [*PROBLEMS, *DEFAULT_CALLS]
    parser.add_argument("--only", nargs="*", choices=parts, default=parts, help="none: just report")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=30, help="a run, with parameters fixed")
    parser.add_argument("--learned-seconds", type=float, default=300, help="and with them sampled")
    parser.add_argument("--release", type=Path, help="its folder; without it, it is not run")
    parser.add_argument("--envs", type=Path, default=DEFAULT_FOLDER, help="peers' environments")
    parser.add_argument("--runs", type=Path, default=common.STORED_RUNS / "samplers")
    parser.add_argument("--rows", type=int, help="cut the default calls' data, to try the setup")
    options = parser.parse_args()
    if options.release and not (options.release / "autoconj").is_dir():
        parser.error(f"{options.release} holds no autoconj package.")
    for seed in range(options.seeds):
        for name in options.only:
            for sampler, job in _jobs(name, seed, options):
                if not (path := _folder(name, options) / f"{sampler}-{seed}.json").exists():
                    common.store(path, (run := job())._asdict())
                    outcome = (
                        f"{run.failure or 'converged'}, ESS {run.ess:.0f} in {run.seconds:.0f} s"
                    )
                    print(f"{name}, {sampler}, seed {seed}: {outcome}", file=sys.stderr)
    timed, defaults = _stored(list(PROBLEMS), options), _stored(list(DEFAULT_CALLS), options)
    out = options.runs if options.rows else options.out
    report.write(timed, defaults, options.seconds, options.learned_seconds, out)


def _seconds(name: str, options: argparse.Namespace) -> float:
    return options.learned_seconds if PROBLEMS[name].learn else options.seconds


def _folder(name: str, options: argparse.Namespace) -> Path:
    size = f"{_seconds(name, options):g}-s" if name in PROBLEMS else f"{options.rows or 'all'}-rows"
    return options.runs / name / size


def _jobs(
    name: str, seed: int, options: argparse.Namespace
) -> Iterator[tuple[str, Callable[[], Measured]]]:
    if name in DEFAULT_CALLS:
        data = name.removeprefix("default-")
        for sampler, source in {"gibbs": common.ROOT, "release": options.release}.items():
            if source:
                yield sampler, partial(default_run, source, data, seed, options.data, options.rows)
        return
    for sampler in ("gibbs", "NUTS") if PROBLEMS[name].learn else ("gibbs", "NUTS", "mGrad"):
        python = sys.executable if sampler == "gibbs" else python_for("samplers", options.envs)
        arguments = sampler, name, seed, _seconds(name, options), options.data
        yield sampler, partial(timed_run, python, *arguments)


def _stored(names: list[str], options: argparse.Namespace) -> report.Runs:
    runs: dict[str, dict[str, dict[int, Measured]]] = {}
    for name in names:
        for path in sorted(_folder(name, options).glob("*.json")):
            sampler, seed = path.stem.split("-")
            own = runs.setdefault(name, {}).setdefault(sampler, {})
            own[int(seed)] = Measured(**json.loads(path.read_text()))
    return runs


if __name__ == "__main__":
    main()
