"""The Gibbs column of Table 2 in Galy-Fajou, Wenzel and Opper (2020)."""

import numpy as np

import autoconj
from autoconj.results.diagnostics import rhat
from benchmarks.common import parser, table, write_report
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


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=1000)
    args = options.parse_args()
    rows = []
    for problem, published in PUBLISHED.items():
        X, y, lengthscale = problem.arrays(args.data)
        row = [problem.label, f"{published:.2f}"]
        for plain in (True, False):
            model = model_for(problem, lengthscale)
            fit = autoconj.gibbs(model, X, y, learn=False, draws=args.draws, plain=plain)
            row += [f"{mean_lag_one(fit.draws['f']):.2f}", f"{rhat(fit.draws['f']).max():.3f}"]
        rows.append(row)
    write_report(
        "mixing",
        "Mixing of the Gibbs sampler",
        "`python -m benchmarks.mixing --data DIR`. The mean lag-1 autocorrelation of f and its "
        f"largest R̂, from 4 chains of {args.draws:,} draws with parameters fixed, beside Table 2 "
        "of Galy-Fajou, Wenzel and Opper (2020). X and regression targets are standardised, the "
        "kernel is an isotropic RBF whose lengthscale is the root mean squared distance, and "
        "Student-t has ν = 3. `plain=True` is the paper's sampler; the default adds a flow, "
        "which can make the autocorrelation negative.",
        table(["problem", "paper", "plain", "plain R̂", "default", "default R̂"], rows),
        out=args.out,
    )


if __name__ == "__main__":
    main()
