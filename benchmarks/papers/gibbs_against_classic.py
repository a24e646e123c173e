"""Hyperparameter ESS per second of `gibbs` against each classic scheme, given equal time."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels
from benchmarks.common import spread, standardise, table
from benchmarks.papers.runs import (
    CHAINS,
    FLAG_NOTE,
    Mixing,
    Settings,
    compile_together,
    flagged,
    mixing,
    sample,
)

ROWS, COLUMNS = 270, 13  # all of Heart
SCHEMES = ("sa", "aa", "asis", "surr", "post", "pm", "khr")
SECONDS = {"isotropic": 2.0, "ARD": 4.0}
# A screening run is too short to adapt in, so `gibbs` and the best scheme get this many times more.
FINAL_LENGTH = 10
_PILOT_DRAWS = 16


def problem(settings: Settings, name: str, kernel: str) -> tuple[autoconj.GP, Any, Any]:
    X, y = settings.rows(name, ROWS)
    start = np.full(X.shape[1] if kernel == "ARD" else (), np.sqrt(X.shape[1]))
    if kernel == "isotropic":  # Columns of zeros change no distance, and one shape compiles once.
        X = np.pad(X, [(0, 0), (0, COLUMNS - X.shape[1])])
    likelihood = zoo.logistic()
    if name == "boston":
        likelihood, y = zoo.student_t(nu=Param(3.0, fixed=True)), standardise(y)
    return autoconj.GP(likelihood, kernels.RBF(lengthscale=start), "zero"), X, y


def classic_sampler(scheme: str, kernel: str) -> Callable[..., Any]:
    """A random walk for few parameters and HMC for many, with one HMC v1 update of f between."""
    hyper = "hmc" if kernel == "ARD" and scheme not in ("pm", "khr") else "mh"
    return partial(autoconj.mcmc, scheme=scheme, hyper=hyper, latent="hmc_v1", latent_steps=1)


def within(settings: Settings, seconds: float, sampler: Callable[..., Any], *posed: Any) -> Mixing:
    """Find a compiled sampler's pace, then time runs of about `seconds`, a third of it warm-up."""
    # The difference of two pilots leaves out what a call costs whatever its length.
    _, fixed = sample(sampler, *posed, warmup=0, draws=1)
    _, pilot = sample(sampler, *posed, warmup=_PILOT_DRAWS - 1, draws=1)
    pace = max(pilot - fixed, pilot / 4) / _PILOT_DRAWS
    third = max(round(seconds / pace / 3), _PILOT_DRAWS // 2)
    return mixing(settings.runs(sampler, *posed, warmup=third, draws=2 * third))


def fastest(results: dict[str, Mixing]) -> str:
    return max(results, key=lambda scheme: np.median(results[scheme].per_second))


def run(settings: Settings) -> None:
    rates, verdicts = [], []
    for name, kernel in itertools.product(("heart", "pima", "boston"), SECONDS):
        posed, seconds = problem(settings, name, kernel), settings.scale * SECONDS[kernel]
        samplers = {scheme: classic_sampler(scheme, kernel) for scheme in SCHEMES}
        compile_together(posed, [autoconj.gibbs, *samplers.values()])
        classic = {
            scheme: within(settings, seconds, samplers[scheme], *posed) for scheme in SCHEMES
        }
        label = [name.title(), len(posed[2]), kernel]
        rates.append(label + [found.shown(found.per_second) for found in classic.values()])
        # Where no short run mixes their ranking is noise, so `mcmc`'s default always goes through.
        finalists, seconds = sorted({fastest(classic), "post"}), FINAL_LENGTH * seconds
        ours = within(settings, seconds, autoconj.gibbs, *posed)
        long = {name: within(settings, seconds, samplers[name], *posed) for name in finalists}
        best, theirs = fastest(long), long[fastest(long)]
        finals = [
            f"{found.shown(found.per_second)}, from {found.draws[0]:,.0f} draws"
            for found in (ours, theirs)
        ]
        ratio = flagged(spread((ours.per_second / theirs.per_second).tolist()), ours, theirs)
        verdicts.append([*label, finals[0], f"{best}: {finals[1]}", ratio])
    label = ["data", "rows", "kernel"]
    budgets = " and ".join(f"{settings.scale * s:g} s ({kernel})" for kernel, s in SECONDS.items())
    settings.report(
        "gibbs",
        "gibbs against the classic schemes",
        "The smallest ESS over the parameters, per second, with warm-up counted and compilation "
        f"left out. Each classic scheme runs {CHAINS} chains for about {budgets}. Then the best "
        f"of them, `post` and `gibbs` each run {FINAL_LENGTH} times as long. Inputs are "
        "standardised, the mean is zero and priors are the defaults. Heart and Pima are logistic; "
        "Boston is Student-t with ν = 3 and its scale sampled.",
        "The classic schemes update f by HMC v1, and the parameters by an adapted random walk "
        "(isotropic, PM, KHR) or adapted HMC (ARD). `surr` and `post` use the adapted sites, which "
        "cost less than the papers' site noise. `pm` has 16 samples from Laplace's approximation.",
        "The long runs:",
        table([*label, "gibbs", "best classic scheme", "ratio"], verdicts),
        "The short runs that picked the best scheme:",
        table([*label, *SCHEMES], rates),
        FLAG_NOTE,
    )
