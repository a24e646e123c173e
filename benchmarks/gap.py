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


def standardised_split(folder: Path, name: str, seed: int) -> common.Split:
    X, y = common.load(folder, name)
    y = y if name == "heart" else common.standardise(y)
    return common.split(common.standardise(X), y, held_out=len(y) // 5, seed=seed)


def both_fits(model: GP, data: common.Split) -> list[Fit]:
    """The augmented fit and the refined one, with every parameter held."""
    return [autoconj.cavi(model, data.X, data.y, learn=False, refine=r) for r in (False, True)]


def held_out(fit: Fit, data: common.Split) -> float:
    return -float(fit.log_density(data.X_test, data.y_test).mean())


def gap_curves(likelihood: Likelihood, data: common.Split) -> np.ndarray:
    """(lengthscale, augmented or refined, ELBO or held-out score)."""
    models = (GP(likelihood, kernels.RBF(GAP_VARIANCE, ell), mean="zero") for ell in LENGTHSCALES)
    return np.array([[(f.elbo, held_out(f, data)) for f in both_fits(m, data)] for m in models])


def gap_section(splits: list[dict[str, common.Split]], out: Path) -> str:
    """`splits` has one entry a seed. The figure shows the first."""
    cases = [
        ("boston", "Matérn 3/2", zoo.matern32(rho=1.0)),
        ("heart", "logistic", zoo.logistic()),
        ("boston", "Student-t", zoo.student_t(nu=3.0, sigma=1.0)),
        ("boston", "Laplace", zoo.laplace(1.0)),
    ]
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    runs: list[list[list[object]]] = [[] for _ in splits]
    grid = figure.subplots(2, len(cases), sharex=True)
    for panels, (dataset, label, likelihood) in zip(grid.T, cases, strict=True):
        curves = [gap_curves(likelihood, own[dataset]) for own in splits]
        for panel, values in zip(panels, curves[0].transpose(2, 0, 1), strict=True):
            panel.semilogx(LENGTHSCALES, values, marker=".", label=["augmented", "refined"])
        panels[0].set_title(f"{dataset}, {label}")
        panels[1].set_xlabel("lengthscale")
        for rows, curve in zip(runs, curves, strict=True):
            gap, gain = (curve[:, 1] - curve[:, 0]).T
            rows.append([dataset, label, gap.min(), gap.max(), np.abs(gain).max()])
    grid[0, 0].set_ylabel("ELBO")
    grid[1, 0].set_ylabel("held-out score")
    grid[0, 0].legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "gap.png", dpi=100)
    header = ["data", "likelihood", "smallest ELBO gap", "largest ELBO gap", "largest score gap"]
    return common.table_of_spreads(header, runs)


def against_gibbs(splits: dict[str, common.Split], draws: int, seed: int) -> tuple[list, list]:
    """The rows of the table of variances, and those of the table of scores."""
    cases = [
        ("boston", "Student-t, σ = 0.17", zoo.student_t(nu=3.0, sigma=0.17), 3.0),
        ("boston", "Laplace, β = 0.2", zoo.laplace(0.2), 3.0),
        ("heart", "logistic", zoo.logistic(), 1.0),
        ("heart", "logistic", zoo.logistic(), 10.0),
    ]
    variances, scores = [], []
    for dataset, label, likelihood, variance in cases:
        data = splits[dataset]
        # The lengthscale is the root mean squared distance between standardised rows.
        model = GP(likelihood, kernels.RBF(variance, np.sqrt(2 * data.X.shape[1])), mean="zero")
        exact = autoconj.gibbs(
            model, data.X, data.y, learn=False, draws=draws, warmup=100, seed=seed
        )
        fits = both_fits(model, data)
        ratios = [fit.predict_f(data.X)[1] / exact.draws["f"].var(axis=(0, 1)) for fit in fits]
        case = [dataset, label, f"{variance:g}"]
        for bound, ratio in zip(("augmented", "refined"), ratios, strict=True):
            variances.append([*case, bound, *np.quantile(ratio, [0.05, 0.5, 0.95])])
        reference = held_out(exact, data)
        scores.append([*case, reference, *(held_out(fit, data) - reference for fit in fits)])
    return variances, scores


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="Gibbs draws in each of 4 chains")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    splits = [
        {name: standardised_split(args.data, name, seed) for name in ("boston", "heart")}
        for seed in range(args.seeds)
    ]
    runs = [against_gibbs(own, args.draws, seed) for seed, own in enumerate(splits)]
    variances, scores = zip(*runs, strict=True)
    case = ["data", "likelihood", "kernel variance"]
    common.write_report(
        "gap",
        "The augmentation gap",
        "Command: `python -m benchmarks.gap --data DIR`",
        "The data are standardised and a fifth is held out. A score is the held-out negative log "
        "predictive density; lower is better. No parameter is learned.",
        f"{common.spread_note(args.seeds)} A seed sets the split and the draws.",
        "## The bound",
        "As in section 5.2 of Galy-Fajou, Wenzel and Opper (2020), the kernel variance is "
        f"{GAP_VARIANCE} and the lengthscale runs from 0.01 to 100. They report a visible gap in "
        "the ELBO and almost none in predictions. Noise scales here are 1, and ν = 3.",
        gap_section(splits, args.out),
        "![ELBO and held-out score against the lengthscale, for one seed](gap.png)",
        "## Variances against Gibbs",
        "The posterior variance of f at each training row, divided by that of "
        f"{4 * args.draws:,} Gibbs draws. The columns are quantiles over the rows.",
        common.table_of_spreads([*case, "bound", "5%", "median", "95%"], variances, *[".2f"] * 3),
        "The score of Gibbs, and how much higher that of each bound is:",
        common.table_of_spreads([*case, "Gibbs", "augmented", "refined"], scores, *[".3f"] * 3),
        out=args.out,
    )


if __name__ == "__main__":
    main()
