"""Run autoconj beside GPyTorch, GPJax and GPflow, and write the reports.

Each run is stored as it ends. The same command resumes after an interruption.
"""

import argparse
import dataclasses
import itertools
import json
from functools import partial
from pathlib import Path

from benchmarks import common
from benchmarks.peers import report, tuning
from benchmarks.peers.contenders import CONTENDERS, SECTIONS
from benchmarks.peers.environments import DEFAULT_FOLDER
from benchmarks.peers.runs import Curve, best_of, run


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = common.parser(__doc__)
    sections = list(SECTIONS)
    datasets = [name for section in SECTIONS.values() for name in section.datasets]
    add = parser.add_argument
    add("--only", nargs="+", choices=sections, default=sections, help="sections to run")
    add("--datasets", nargs="+", choices=datasets, default=datasets)
    add("--runs", nargs="*", choices=CONTENDERS, default=CONTENDERS, help="who runs; none: report")
    add("--seeds", type=int, default=3, help="the median over seeds is reported")
    add("--seconds", type=float, default=60.0, help="training time of each run")
    add("--envs", type=Path, default=DEFAULT_FOLDER, help="folder of the peers' environments")
    add("--curves", type=Path, default=common.STORED_RUNS, help="stored runs")
    add("--again", action="store_true", help="repeat the runs that are already stored")
    add(
        "--tune",
        nargs="?",
        type=float,
        const=1.0,
        metavar="LENGTH",
        help="choose the peers' step sizes anew, with pilots LENGTH times as long, and stop",
    )
    return parser.parse_args(argv)


def path_of(args: argparse.Namespace, name: str, dataset: str, seed: int) -> Path:
    """Where a run is stored. A run with other step sizes or another time is another file."""
    steps = (tuning.chosen_steps(name, dataset) or {}).values()
    parts = [dataset, name, *steps, f"{args.seconds:g}s", f"seed{seed}"]
    return args.curves / ("_".join(map(str, parts)) + ".json")


def run_missing(args: argparse.Namespace, names: list[str], datasets: list[str]) -> None:
    """Seed by seed, so that an interrupted benchmark has every row."""
    places = {"data": args.data, "envs": args.envs}
    for seed, dataset, name in itertools.product(range(args.seeds), datasets, names):
        steps = tuning.chosen_steps(name, dataset)
        steps = tuning.tune(name, dataset, **places) if steps is None else steps
        path = path_of(args, name, dataset, seed)
        if args.again or not path.exists():
            once = partial(run, CONTENDERS[name], steps, dataset, seed, **places)
            shares = report.SCHEDULES if "natural" in steps else (1.0,)
            curve = best_of([once(seconds=share * args.seconds) for share in shares])
            common.store(path, dataclasses.asdict(curve))
            print(f"{path.stem}: {curve.best:.4f} {curve.failure}", flush=True)


def stored(args: argparse.Namespace, name: str, dataset: str) -> dict[int, Curve]:
    paths = {seed: path_of(args, name, dataset, seed) for seed in range(args.seeds)}
    return {seed: Curve(**json.loads(p.read_text())) for seed, p in paths.items() if p.exists()}


def run_section(args: argparse.Namespace, method: str) -> None:
    section = SECTIONS[method]
    names = [name for name in section.contenders if name in args.runs]
    datasets = [dataset for dataset in section.datasets if dataset in args.datasets]
    if args.tune is not None:
        for name, dataset in itertools.product(names, datasets):
            if CONTENDERS[name].grid:
                tuning.tune(name, dataset, args.data, args.envs, args.tune)
        return
    try:
        run_missing(args, names, datasets)
    finally:
        curves = {
            dataset: {name: stored(args, name, dataset) for name in section.contenders}
            for dataset in section.datasets
        }
        curves = {dataset: runs for dataset, runs in curves.items() if runs[method]}
        report.write(method, curves, args.seconds, args.out)


def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    for section in args.only:
        run_section(args, section)


if __name__ == "__main__":
    main()
