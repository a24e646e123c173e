"""Filippone and Girolami (2014), Table 1: PM against AA and SURR on simulated probit data."""

import itertools
from functools import partial

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from benchmarks.common import spread, table
from benchmarks.papers.runs import (
    CHAINS,
    FLAG_NOTE,
    Mixing,
    Settings,
    compile_together,
    flagged,
    mixing,
)

VARIANCE, LENGTHSCALE = 2.08, 0.35
PROBLEMS = list(itertools.product((50, 200), ("isotropic", "ARD")))
# The smallest ESS in 10,000 draws, for each of PROBLEMS.
PUBLISHED = {
    "PM LA (1)": (749, 131, 717, 318),
    "PM LA (16)": (778, 206, 739, 364),
    "PM LA (64)": (752, 212, 730, 355),
    "PM EP (1)": (747, 208, 736, 349),
    "PM EP (16)": (736, 246, 736, 365),
    "PM EP (64)": (793, 252, 721, 354),
    "AA": (287, 20, 112, 41),
    "SURR": (154, 21, 54, 61),
}
# Table 2: cubic operations an iteration.
PUBLISHED_OPS = {
    "PM LA": (8.2, 8.8, 8.7, 9.3),
    "PM EP": (16.3, 17.7, 15.5, 17.3),
    "AA": (1.0,) * 4,
    "SURR": (3.0,) * 4,
}
OPTIONS = {
    **{
        f"PM {short} ({count})": {
            "scheme": "pm",
            "approximation": name,
            "importance_samples": count,
        }
        for short, name in (("LA", "laplace"), ("EP", "ep"))
        for count in (1, 16, 64)
    },
    "AA": {"scheme": "aa"},
    "SURR": {"scheme": "surr", "noise": "site"},
}
SHORT_LISTS = {
    "isotropic": ("PM LA (1)", "PM EP (64)", "AA", "SURR"),
    "ARD": ("PM LA (1)", "AA", "SURR"),
}
MCMC = partial(autoconj.mcmc, latent="elliptical", hyper="mh")


def simulate(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A draw from the model on the unit square, thinned to equal classes."""
    rng = np.random.default_rng(rows)
    while True:
        X = rng.uniform(size=(4 * rows, 2))
        squares = ((X[:, None] - X) ** 2).sum(axis=-1) / LENGTHSCALE**2
        noisy = VARIANCE * np.exp(-squares / 2) + np.eye(len(X))
        y = np.linalg.cholesky(noisy) @ rng.normal(size=len(X)) > 0
        chosen = np.concatenate([np.flatnonzero(y == label)[: rows // 2] for label in (0, 1)])
        if len(chosen) == rows:
            return X[chosen], y[chosen]


def model(kernel: str) -> autoconj.GP:
    start = LENGTHSCALE if kernel == "isotropic" else [LENGTHSCALE] * 2
    variance = Param(VARIANCE, prior=priors.Gamma(1.2, 0.2))
    lengthscale = Param(start, prior=priors.Gamma(1, 2**-0.5))
    return autoconj.GP(zoo.probit(), kernels.RBF(variance, lengthscale), "zero")


def comparison(column: int, results: dict[str, Mixing]) -> list[str]:
    """The weakest PM over the better of AA and SURR, here and in the paper."""
    per_draw = {name: np.median(found.per_draw) for name, found in results.items()}
    pm = results[min((name for name in results if name.startswith("PM")), key=per_draw.__getitem__)]
    rival = results[max(("AA", "SURR"), key=per_draw.__getitem__)]
    published = {name: PUBLISHED[name][column] for name in results}
    theirs = min(ess for name, ess in published.items() if name.startswith("PM"))
    cheapest = max(results, key=lambda name: np.median(results[name].per_operation))
    return [
        flagged(spread((pm.per_draw / rival.per_draw).tolist()), pm, rival),
        f"{theirs / max(published['AA'], published['SURR']):.1f}",
        flagged(cheapest, results[cheapest]),
    ]


def run(settings: Settings) -> None:
    lengths = {"pm": settings.length(300, 800), "other": settings.length(500, 3000)}
    rows, leads = [], []
    for column, (size, kernel) in enumerate(PROBLEMS):
        problem, results = (model(kernel), *simulate(size)), {}
        names = OPTIONS if settings.full else SHORT_LISTS[kernel]
        compile_together(problem, (partial(MCMC, **OPTIONS[name]) for name in names))
        for name in names:
            length = lengths.get(OPTIONS[name]["scheme"], lengths["other"])
            runs = settings.runs(MCMC, *problem, **OPTIONS[name], **length)
            found = results[name] = mixing(runs)
            rate = "accept_aa" if name == "AA" else "accept_hyper"
            accepted = np.mean([run.fit.stats[rate] for run in runs])
            rows.append(
                [size, kernel, name, found.shown(1e4 * found.per_draw), PUBLISHED[name][column]]
                + [found.largest_rhat, f"{accepted:.2f}", found.operations_a_draw]
                + [
                    PUBLISHED_OPS[name.split(" (")[0]][column],
                    found.shown(1e4 * found.per_operation),
                ]
            )
        leads.append([size, kernel, *comparison(column, results)])
    header = ["n", "kernel", "scheme", "ESS / 10,000 draws", "paper", "largest R̂", "accepted"]
    header += ["cubic operations / draw", "paper", "ESS / 10,000 operations"]
    settings.report(
        "2014",
        "Pseudo-marginal sampling: Filippone and Girolami (2014), Table 1",
        "Probit data simulated with d = 2, variance 2.08 and lengthscale 0.35, under the paper's "
        "priors. Each iteration has one random-walk update of the parameters and ten elliptical "
        "slices of f. ESS is the smallest over the parameters. The number after a scheme is that "
        "of its importance samples.",
        table(header, rows),
        "The paper finds PM well ahead of AA and SURR. The lead below is the ESS per draw of the "
        "weakest PM over that of the better of the two.",
        table(["n", "kernel", "lead of PM", "paper", "best per cubic operation"], leads),
        f"Differences in set-up: the data are another draw from the model. There are {CHAINS} "
        f"chains, of {lengths['pm']['draws']:,} draws for PM and {lengths['other']['draws']:,} for "
        "the others; the paper has 10 of 10,000. Each run learns its own proposal's size and "
        "shape. Laplace and EP start warm, and SURR needs two factorisations and not three.",
        FLAG_NOTE,
    )
