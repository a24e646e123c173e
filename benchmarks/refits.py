"""An active-learning loop in one process: do memory and maps stay bounded, and what compiles?"""

import argparse
import warnings
from collections.abc import Callable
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


def refit(method: str, refits: int) -> np.ndarray:
    """After each refit: the programs that it compiled, resident MB, and memory maps."""
    warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
    rng = np.random.default_rng(0)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=500)
    parser.add_argument("--out", type=Path, default=common.RESULTS, help="folder for the report")
    options = parser.parse_args()
    marks = [1, *(options.refits * fifth // 5 for fifth in range(1, 6))]
    shares, growth = [], []
    for method in OPTIONS:
        programs, memory, maps = common.in_fresh_process(refit, method, options.refits).T
        shares.append([method, f"{np.mean(programs == 0):.1%}", int(programs.sum())])
        for name, values in ("resident MB", memory), ("memory maps", maps):
            growth.append([method, name, *(values[mark - 1] for mark in marks), values.max()])
    common.write_report(
        "refits",
        "Refits in one process",
        f"`python -m benchmarks.refits --refits {options.refits}` fits a noisy sine with "
        f"`zoo.gaussian()`, on {FIRST_ROWS} rows and then on one more each time. Each refit learns "
        "the parameters, starting from the last fit's, and predicts the remaining rows. `svi` has "
        f"the options `{OPTIONS['svi']}`. Each method has a process of its own.",
        common.table(["method", "refits that compile nothing", "programs compiled"], shares),
        common.table(["method", "after refit", *map(str, marks), "peak"], growth),
        out=options.out,
    )


if __name__ == "__main__":
    main()
