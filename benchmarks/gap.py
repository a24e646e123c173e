"""What the augmentation costs: the gap in the bound, and posterior variances against Gibbs."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Likelihood, kernels
from autoconj.results.fit import Fit
from benchmarks import common

LENGTHSCALES = np.geomspace(1e-2, 1e2, 9)
GAP_VARIANCE = 0.1


def standardised_split(folder: Path, name: str) -> common.Split:
    X, y = common.load(folder, name)
    y = y if name == "heart" else common.standardise(y)
    return common.split(common.standardise(X), y, held_out=len(y) // 5)


def both_fits(model: GP, data: common.Split) -> list[Fit]:
    """The augmented fit and the refined one, with every parameter held."""
    return [autoconj.cavi(model, data.X, data.y, learn=False, refine=r) for r in (False, True)]


def held_out(fit: Fit, data: common.Split) -> float:
    return -float(fit.log_density(data.X_test, data.y_test).mean())


def gap_curves(likelihood: Likelihood, data: common.Split) -> np.ndarray:
    """(lengthscale, augmented or refined, ELBO or held-out score)."""
    models = (GP(likelihood, kernels.RBF(GAP_VARIANCE, ell), mean="zero") for ell in LENGTHSCALES)
    return np.array([[(f.elbo, held_out(f, data)) for f in both_fits(m, data)] for m in models])


def gap_section(splits: dict[str, common.Split], out: Path) -> str:
    cases = [
        ("boston", "Matérn 3/2", zoo.matern32(rho=1.0)),
        ("heart", "logistic", zoo.logistic()),
        ("boston", "Student-t", zoo.student_t(nu=3.0, sigma=1.0)),
        ("boston", "Laplace", zoo.laplace(1.0)),
    ]
    figure, rows = Figure(figsize=(13, 5.5), layout="constrained"), []
    grid = figure.subplots(2, len(cases), sharex=True)
    for panels, (dataset, label, likelihood) in zip(grid.T, cases, strict=True):
        curves = gap_curves(likelihood, splits[dataset])
        for panel, values in zip(panels, curves.transpose(2, 0, 1), strict=True):
            panel.semilogx(LENGTHSCALES, values, marker=".", label=["augmented", "refined"])
        panels[0].set_title(f"{dataset}, {label}")
        panels[1].set_xlabel("lengthscale")
        gap, gain = (curves[:, 1] - curves[:, 0]).T
        rows.append([dataset, label, gap.min(), gap.max(), np.abs(gain).max()])
    grid[0, 0].set_ylabel("ELBO")
    grid[1, 0].set_ylabel("held-out score")
    grid[0, 0].legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "gap.png", dpi=100)
    header = ["data", "likelihood", "smallest ELBO gap", "largest ELBO gap", "largest score gap"]
    return common.table(header, rows)


def variance_section(splits: dict[str, common.Split], draws: int) -> str:
    cases = [
        ("boston", "Student-t, σ = 0.17", zoo.student_t(nu=3.0, sigma=0.17), 3.0),
        ("boston", "Laplace, β = 0.2", zoo.laplace(0.2), 3.0),
        ("heart", "logistic", zoo.logistic(), 1.0),
        ("heart", "logistic", zoo.logistic(), 10.0),
    ]
    rows = []
    for dataset, label, likelihood, variance in cases:
        data = splits[dataset]
        # The lengthscale is the root mean squared distance between standardised rows.
        model = GP(likelihood, kernels.RBF(variance, np.sqrt(2 * data.X.shape[1])), mean="zero")
        exact = autoconj.gibbs(model, data.X, data.y, learn=False, draws=draws, warmup=100)
        fits = both_fits(model, data)
        ratios = [fit.predict_f(data.X)[1] / exact.draws["f"].var(axis=(0, 1)) for fit in fits]
        spans = [
            "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(r, [0.5, 0.05, 0.95])) for r in ratios
        ]
        scores = [f"{held_out(fit, data):.3f}" for fit in (*fits, exact)]
        rows.append([dataset, label, variance, *spans, *scores])
    header = ["data", "likelihood", "kernel variance", "augmented ÷ Gibbs", "refined ÷ Gibbs"]
    return common.table([*header, "augmented score", "refined score", "Gibbs score"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="Gibbs draws in each of 4 chains")
    args = parser.parse_args(argv)
    splits = {name: standardised_split(args.data, name) for name in ("boston", "heart")}
    common.write_report(
        "gap",
        "The augmentation gap",
        "Command: `python -m benchmarks.gap --data DIR`",
        "The data are standardised and a fifth is held out. A score is the held-out negative log "
        "predictive density; lower is better. No parameter is learned.",
        "## The bound",
        "As in section 5.2 of Galy-Fajou, Wenzel and Opper (2020), the kernel variance is "
        f"{GAP_VARIANCE} and the lengthscale runs from 0.01 to 100. They report a visible gap in "
        "the ELBO and almost none in predictions. Noise scales here are 1, and ν = 3.",
        gap_section(splits, args.out),
        "![ELBO and held-out score against the lengthscale](gap.png)",
        "## Variances against Gibbs",
        "The posterior variance of f at each training row, divided by that of "
        f"{4 * args.draws:,} Gibbs draws: the median over rows, then the 5% and 95% points.",
        variance_section(splits, args.draws),
        out=args.out,
    )


if __name__ == "__main__":
    main()
