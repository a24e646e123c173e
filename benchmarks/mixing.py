"""The Gibbs column of Table 2 in Galy-Fajou, Wenzel and Opper (2020)."""

from pathlib import Path

import numpy as np

import autoconj
from autoconj.results.diagnostics import rhat
from benchmarks.common import parser, spread_note, table_of_spreads, write_report
from benchmarks.samplers.ours import model_for
from benchmarks.samplers.problems import Problem

PUBLISHED = {
    Problem("heart", "logistic", 1): 0.11,
    Problem("boston", "Student-t", 1, 1): 0.04,
    Problem("boston", "Laplace", 1, 1): 0.26,
    Problem("boston", "Matérn 3/2", 1, 1): 0.05,
}


def mean_lag_one(draws: np.ndarray) -> float:
    centred = draws - draws.mean(axis=1, keepdims=True)
    return float(np.mean((centred[:, 1:] * centred[:, :-1]).mean(axis=1) / centred.var(axis=1)))


def measured_rows(data: Path, draws: int, seed: int) -> list[list[object]]:
    rows = []
    for problem, published in PUBLISHED.items():
        X, y, lengthscale = problem.arrays(data)
        row: list[object] = [problem.label, f"{published:.2f}"]
        for plain in (True, False):
            model = model_for(problem, lengthscale)
            fit = autoconj.gibbs(model, X, y, learn=False, draws=draws, plain=plain, seed=seed)
            row += [mean_lag_one(fit.draws["f"]), rhat(fit.draws["f"]).max()]
        rows.append(row)
    return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=1000)
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args()
    runs = [measured_rows(args.data, args.draws, seed) for seed in range(args.seeds)]
    header = ["problem", "paper", "plain", "plain R̂", "default", "default R̂"]
    write_report(
        "mixing",
        "Mixing of the Gibbs sampler",
        "`python -m benchmarks.mixing --data DIR`. The mean lag-1 autocorrelation of f and its "
        f"largest R̂, from 4 chains of {args.draws:,} draws with parameters fixed, beside Table 2 "
        "of Galy-Fajou, Wenzel and Opper (2020). X and regression targets are standardised, the "
        "kernel is an isotropic RBF whose lengthscale is the root mean squared distance, and "
        "Student-t has ν = 3. `plain=True` is the paper's sampler; the default moves f by "
        "Hamiltonian Monte Carlo, which can make the autocorrelation negative.",
        spread_note(args.seeds),
        table_of_spreads(header, runs, *[".3f"] * 4),
        out=args.out,
    )


if __name__ == "__main__":
    main()
