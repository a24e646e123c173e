"""The default svi call on four raw data sets, over many seeds: does any fit fail?"""

import warnings
from pathlib import Path

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj.results.fit import Fit
from benchmarks import common

DATA_SETS = ("protein", "airline", "covtype", "magic")
HELD_OUT = 4000


def task(folder: Path, name: str) -> tuple[autoconj.GP, common.Split]:
    """Logistic for labels, and otherwise Student-t with three degrees of freedom."""
    data = common.split(*common.load(folder, name), HELD_OUT)
    binary = len(np.unique(data.y)) == 2
    likelihood = zoo.logistic() if binary else zoo.student_t(nu=autoconj.Param(3.0, fixed=True))
    return autoconj.GP(likelihood), data


def score(fit: Fit, data: common.Split) -> float:
    """The held-out negative log density, for regression in units of y's standard deviation."""
    unit = data.y.std() if fit.model.likelihood.support == "real" else 1.0
    return float(-fit.log_density(data.X_test, data.y_test).mean() - np.log(unit))


def attempt(model: autoconj.GP, data: common.Split, seed: int) -> float:
    """The score of one fit, or NaN if it turned non-finite or did not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", autoconj.ConvergenceWarning)
        try:
            return score(autoconj.svi(model, data.X, data.y, neighbours=0, seed=seed), data)
        except (autoconj.NumericalError, autoconj.ConvergenceWarning) as failure:
            print(f"seed {seed}: {failure}")
            return np.nan


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--datasets", nargs="+", choices=DATA_SETS, default=DATA_SETS)
    options = parser.parse_args()
    rows = []
    for name in options.datasets:
        model, data = task(options.data, name)
        scores = np.array([attempt(model, data, seed) for seed in range(options.seeds)])
        finite = scores[np.isfinite(scores)]
        spread = np.quantile(finite, [0, 0.5, 1]) if len(finite) else [np.nan] * 3
        rows.append([name, len(scores), len(scores) - len(finite), *(f"{s:.3f}" for s in spread)])
        print(*rows[-1], flush=True)
    common.write_report(
        "reliability",
        "Reliability of svi",
        f"`python -m benchmarks.reliability --data DIR --seeds {options.seeds}` calls `svi` with "
        "`neighbours=0` on raw data. A fit fails if it turns non-finite or warns that it did not "
        f"converge. Scores are the negative log density of {HELD_OUT:,} held-out rows, on "
        "standardised y.",
        common.table(["data", "fits", "failed", "best", "median", "worst"], rows),
        out=options.out,
    )


if __name__ == "__main__":
    main()
