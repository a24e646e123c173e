"""Neal (1997), sections 6 and 7: three-way classification, and regression with outliers."""

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.__main__ import outlier_problem
from benchmarks.common import spread, table
from benchmarks.papers.runs import CHAINS, FLAG_NOTE, Settings, mixing, verdict

PUBLISHED_ERRORS = {400: "13%", 100: "17%"}
# Neal's sampler: scans of f, and one leapfrog step of the parameters given f.
NEAL = {"scheme": "sa", "latent": "single_site", "hyper": "hmc"}
NEAL_STEPS = {"latent_steps": 10, "leapfrog_steps": 1, "persistence": 0.95}
# An input counts as found irrelevant if its relevance is this far below both real ones'.
IRRELEVANT = 5
INPUT_NOISE = 0.1


def class_of(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    in_disc = np.hypot(x1 - 0.4, x2 - 0.5) < 0.35
    return np.where(in_disc, 0, np.where(0.8 * x1 + 1.8 * x2 < 0.6, 1, 2))


def three_way_problem(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Four noisy inputs, of which the first two decide the class."""
    x = rng.uniform(size=(rows, 4))
    return x + INPUT_NOISE * rng.normal(size=x.shape), class_of(x[:, 0], x[:, 1])


def bayes_error(X: np.ndarray, y: np.ndarray) -> float:
    """The error of the rule that knows how the data were made, by integration on a grid."""
    grid = (np.arange(200) + 0.5) / 200
    first, second = (np.exp(-0.5 * ((X[:, [k]] - grid) / INPUT_NOISE) ** 2) for k in (0, 1))
    classes = class_of(grid[:, None], grid)
    masses = [((first @ (classes == k)) * second).sum(axis=1) for k in range(3)]
    return float(np.mean(np.argmax(masses, axis=0) != y))


def three_way(settings: Settings) -> list[str]:
    X, y = three_way_problem(np.random.default_rng(0), 1000)
    variance = Param(900.0, prior=priors.LogNormal(np.log(900), 3))
    smooth = kernels.RBF(variance, Param(np.ones(4), prior=priors.TwoLevel(3.0)))
    fixed = Param(100.0, fixed=True)
    kernel = smooth + kernels.Constant(fixed) + kernels.White(fixed)
    model, rows = autoconj.GP(autoconj.Softmax(), kernel, "zero"), []
    for size, published in PUBLISHED_ERRORS.items():
        options = NEAL | NEAL_STEPS | settings.length(250, 250)
        runs = settings.runs(autoconj.mcmc, model, X[:size], y[:size], **options)
        errors = [np.mean(fit.using_draws(20).predict(X[400:]) != y[400:]) for fit, _ in runs]
        relevance = 2**-0.5 / np.array([fit.params["kernel.0.lengthscale"] for fit, _ in runs])
        found = IRRELEVANT * relevance[:, 2:].max(axis=1) < relevance[:, :2].min(axis=1)
        relevances, mixed = ", ".join(spread(each, ".2g") for each in relevance.T), mixing(runs)
        rows.append(
            [size, spread(errors, ".1%"), published, relevances]
            + [verdict(found), mixed.shown(1e3 * mixed.per_draw)]
            + [mixed.shown(1e3 * mixed.per_operation)]
        )
    header = ["training rows", "test error", "paper", "median ρ₁ to ρ₄", "seeds that drop 3 and 4"]
    least = bayes_error(*three_way_problem(np.random.default_rng(1), 50_000))
    return [
        table([*header, "ESS / 1,000 draws", "ESS / 1,000 cubic operations"], rows),
        f"The Bayes rule, which knows how the data were made, has an error of {least:.1%} on this "
        f"problem, and of {bayes_error(X[400:], y[400:]):.1%} on these test rows. No classifier "
        "can expect less. An error on 600 rows has a standard error of "
        f"{100 * np.sqrt(least * (1 - least) / 600):.1f} points.",
    ]


def outliers(settings: Settings) -> list[str]:
    rng = np.random.default_rng(0)
    x, y, _ = outlier_problem(rng, 100)
    x_new, y_new, curve = outlier_problem(rng, 1000)
    noises = {"Student-t": zoo.student_t(nu=Param(4.0, fixed=True)), "Gaussian": zoo.gaussian()}
    rows, errors = [], {}
    for name, noise in noises.items():
        kernel = kernels.RBF() + kernels.Constant(Param(1.0, fixed=True))
        model = autoconj.GP(noise, kernel, "zero")
        runs = settings.runs(autoconj.mcmc, model, x, y, **settings.length(200, 400))
        fits, mixed = [run.fit.using_draws(100) for run in runs], mixing(runs)
        errors[name] = [np.abs(fit.predict_f(x_new)[0] - curve).mean() for fit in fits]
        densities = [fit.log_density(x_new, y_new).mean() for fit in fits]
        rows.append(
            [name, spread(errors[name]), spread(densities)]
            + [mixed.shown(1e3 * mixed.per_draw), mixed.shown(1e3 * mixed.per_operation)]
        )
    ratios = np.divide(errors["Student-t"], errors["Gaussian"]).tolist()
    header = ["noise", "mean distance to the true curve", "held-out log density"]
    return [
        table([*header, "ESS / 1,000 draws", "ESS / 1,000 cubic operations"], rows),
        "The paper finds the Student-t fit closer to the true curve, and gives no figure. Here its "
        f"distance is {spread(ratios, '.2f')} times the Gaussian fit's.",
    ]


def run(settings: Settings) -> None:
    settings.report(
        "1997",
        "Classification and outliers: Neal (1997)",
        "## The three-way problem",
        "Softmax with Neal's kernel (a constant of 10², jitter of 10², and an ARD part under a "
        "two-level prior) and his sampler: single-site scans of f, and one leapfrog step with "
        "persistent momentum. There are 600 test rows. The relevance ρ is 1/(√2 · lengthscale). "
        f"Inputs 3 and 4 count as dropped if their ρ is under 1/{IRRELEVANT} of both others'; the "
        "paper finds them much smaller with 400 rows. ESS is the smallest over the parameters.",
        *three_way(settings),
        "Differences in set-up: the data are another draw from the paper's recipe. "
        f"Each of {CHAINS} chains has {sum(settings.length(250, 250).values())} "
        "leapfrog steps with 10 scans between them; the paper has one of 500, with 100. The paper "
        "does not state its priors' arguments.",
        "## Regression with outliers",
        "100 rows, of which one in 20 has ten times the noise, by the default `mcmc`. Student-t "
        "has ν = 4.",
        *outliers(settings),
        FLAG_NOTE,
    )
