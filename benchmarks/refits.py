"""An active-learning loop in one process: do memory and maps stay bounded, and what compiles?"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import psutil

import autoconj
import likelihood_zoo as zoo
from autoconj.programs import count_maps
from benchmarks import common

FIRST_ROWS = 20
OPTIONS = {"svi": {"inducing": 10, "steps": 25}, "cavi": {}}


def count_compilations() -> Callable[[], int]:
    """A function that gives the number of programs compiled from now on."""
    events = []

    def note(event: str, seconds: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            events.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    return events.__len__


def refit(method: str, refits: int, seed: int) -> np.ndarray:
    """After each refit: the programs that it compiled, resident MB, and memory maps."""
    warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, FIRST_ROWS + refits)
    y = np.sin(x) + 0.2 * rng.standard_normal(len(x))
    model, compiled, records = autoconj.GP(zoo.gaussian()), count_compilations(), []
    for rows in range(FIRST_ROWS, len(x)):
        before = compiled()
        fit = getattr(autoconj, method)(model, x[:rows], y[:rows], **OPTIONS[method])
        fit.predict(x[rows:])
        model = fit.model
        resident = psutil.Process().memory_info().rss / 1e6
        records.append([compiled() - before, resident, count_maps()])
    return np.array(records)


def refit_apart(seed: int, refits: int) -> list[np.ndarray]:
    """Each method in a process of its own. Nothing is timed, so they run at once."""
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(common.in_fresh_process, refit, name, refits, seed) for name in OPTIONS]
    return [run.result() for run in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=common.RESULTS, help="folder for the report")
    options = parser.parse_args()
    marks = [1, *(options.refits * fifth // 5 for fifth in range(1, 6))]
    by_seed = [refit_apart(seed, options.refits) for seed in range(options.seeds)]
    shares, growth = [], []
    for method, *runs in zip(OPTIONS, *by_seed, strict=True):
        programs, memory, maps = np.transpose(runs)  # each is (refits, seeds)
        spared = common.spread(np.mean(programs == 0, axis=0), ".1%")
        shares.append([method, spared, common.spread(programs.sum(axis=0), ".0f")])
        for name, values in ("resident MB", memory), ("memory maps", maps):
            columns = [*(values[mark - 1] for mark in marks), values.max(axis=0)]
            growth.append([method, name, *map(common.spread, columns)])
    common.write_report(
        "refits",
        "Refits in one process",
        f"`python -m benchmarks.refits --refits {options.refits} --seeds {options.seeds}` fits a "
        f"noisy sine with `zoo.gaussian()`, on {FIRST_ROWS} rows and then on one more each time. "
        "Each refit learns the parameters, starting from the last fit's, and predicts the "
        f"remaining rows. `svi` has the options `{OPTIONS['svi']}`. Each method has a process of "
        f"its own. {common.spread_note(options.seeds)}",
        common.table(["method", "refits that compile nothing", "programs compiled"], shares),
        common.table(["method", "after refit", *map(str, marks), "peak"], growth),
        out=options.out,
    )


if __name__ == "__main__":
    main()
