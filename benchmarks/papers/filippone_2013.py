"""Filippone, Zhong and Girolami (2013), section 5: five schemes on four UCI data sets."""

from functools import partial

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from benchmarks.common import table
from benchmarks.papers.runs import (
    CHAINS,
    FLAG_NOTE,
    Settings,
    compile_together,
    mixing,
    ranking,
    verdict,
)

DATA = {"Pima": "pima", "Wisconsin": "wisconsin", "SPECT": "spect", "Ionosphere": "ionosphere"}
ROWS, COLUMNS = 267, 34  # all of SPECT's rows, and all of Ionosphere's columns
# Each scheme's options, and its draws: slower schemes get more, so that their ESS can be measured.
SCHEMES = {
    "SA": ({"scheme": "sa"}, 12000),
    "AA": ({"scheme": "aa"}, 2400),
    "ASIS": ({"scheme": "asis"}, 2000),
    "SURR": ({"scheme": "surr", "noise": "site"}, 8000),
    "SURR (adapted)": ({"scheme": "surr"}, 1600),
    "KHR": ({"scheme": "khr"}, 500),
}
MCMC = partial(autoconj.mcmc, latent="hmc_v2", hyper="mh")
CLAIMS = {
    "AA beats SA": ("AA", "SA"),
    "ASIS beats AA": ("ASIS", "AA"),
    "SURR beats AA": ("SURR", "AA"),
    "SURR (adapted) beats AA": ("SURR (adapted)", "AA"),
}


def problem(settings: Settings, name: str) -> tuple[autoconj.GP, np.ndarray, np.ndarray]:
    X, y = settings.rows(name, ROWS)
    start = np.full(X.shape[1] if settings.full else (), np.sqrt(X.shape[1]))
    if not settings.full:  # Columns of zeros change no distance, and one shape compiles once.
        X = np.pad(X, [(0, 0), (0, COLUMNS - X.shape[1])])
    variance = Param(4.0, prior=priors.InverseGamma(1, 1))
    kernel = kernels.RBF(variance, Param(start, prior=priors.Gamma(1, 1)))
    return autoconj.GP(zoo.logistic(), kernel, "zero"), X, y


def run(settings: Settings) -> None:
    rows, findings = [], []
    for label, name in DATA.items():
        posed, results = problem(settings, name), {}
        compile_together(posed, (partial(MCMC, **options) for options, _ in SCHEMES.values()))
        for scheme, (options, draws) in SCHEMES.items():
            options = options | settings.length(max(250, draws // 10), draws)
            found = results[scheme] = mixing(settings.runs(MCMC, *posed, **options))
            rows.append(
                [label, scheme, options["draws"], found.shown(1e3 * found.per_draw)]
                + [found.largest_rhat, found.operations_a_draw]
                + [found.shown(1e3 * found.per_operation)]
            )
        # An ESS too small to trust is too high, so SA's own flag cannot overturn its last place.
        rivals = [found for scheme, found in results.items() if scheme not in ("SA", "KHR")]
        weakest = np.min([each.per_draw for each in rivals], axis=0)
        worst = verdict(results["SA"].per_draw < weakest, *rivals)
        held = [
            verdict(results[a].per_draw > results[b].per_draw, results[a], results[b])
            for a, b in CLAIMS.values()
        ]
        findings.append([label, ranking(results), worst, *held])
    reduced = f"the kernel is isotropic and not ARD, each data set is cut to {ROWS} random rows, "
    header = ["data", "scheme", "draws a chain", "ESS / 1,000 draws", "largest R̂"]
    settings.report(
        "2013",
        "Five schemes: Filippone, Zhong and Girolami (2013)",
        "Logistic classification on standardised inputs, with the paper's priors: inverse gamma "
        "(1, 1) on the variance and gamma (1, 1) on lengthscales. Each iteration has one "
        "random-walk update of the parameters and five HMC v2 updates of f. ESS is the smallest "
        "over the parameters.",
        table([*header, "cubic operations / draw", "ESS / 1,000 operations"], rows),
        "The paper finds SA worst, AA better, ASIS slightly better than AA, SURR better than AA, "
        "and KHR good or stuck according to the data. Here is the ranking by ESS per draw, and on "
        "how many seeds each finding holds:",
        table(["data", "ranking", "SA is worst", *CLAIMS], findings),
        '"SA is worst" leaves KHR out, since a stuck chain has no ESS to compare. SURR has the '
        "paper's site noise, which follows the kernel's variance, so that the surrogate data hold "
        "that variance back. With adapted noise, which is fixed after warm-up, they do not.",
        f"Differences in set-up: {'' if settings.full else reduced}there are {CHAINS} short chains "
        "and not 10 of 20,000 draws, and KHR also updates f between its joint proposals.",
        FLAG_NOTE,
    )
