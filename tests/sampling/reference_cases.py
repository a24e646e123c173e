"""Tiny models for the classic samplers, each with its posterior by brute force."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from tests.sampling import oracle

X = np.array([0.0, 0.9, 2.0])
EXPOSURE = np.array([1.0, 2.5, 0.5])
KERNEL_PRIORS = {
    "kernel.variance": stats.invgamma(3, scale=3),
    "kernel.lengthscale": stats.gamma(8, scale=0.1),
}
MEAN_PRIOR = stats.norm(0.3, 0.7)
SIGMA_PRIOR = stats.gamma(5, scale=1 / 6)


class Case(NamedTuple):
    likelihood: Callable
    y: np.ndarray
    log_likelihood: Callable  # of (y, sigma or None, f), in SciPy
    has_sigma: bool = False
    classes: int | None = None
    known: dict | None = None
    learn: bool = True


def _sigma():
    return Param(prior=priors.Gamma(5, 6))


CASES = {
    "student": Case(
        lambda: zoo.student_t(nu=Param(4.0, fixed=True), sigma=_sigma()),
        np.array([-0.8, 0.4, 2.6]),
        lambda y, sigma, f: stats.t.logpdf(y, 4, f, sigma),
        has_sigma=True,
    ),
    "poisson": Case(
        zoo.poisson,
        np.array([0, 6, 2]),
        lambda y, _, f: stats.poisson.logpmf(y, EXPOSURE * np.exp(np.minimum(f, 50))),
        known={"exposure": EXPOSURE},
    ),
    "probit": Case(zoo.probit, np.array([1, 1, -1]), lambda y, _, f: special.log_ndtr(y * f)),
    "softmax": Case(
        autoconj.Softmax,
        np.array([0, 2, 1]),
        lambda y, _, f: special.log_softmax(f, axis=-1)[:, np.arange(3), y],
        classes=3,
    ),
    "held": Case(
        lambda: zoo.laplace(beta=0.6),
        np.array([-0.8, 0.4, 2.6]),
        lambda y, _, f: stats.laplace.logpdf(y, f, 0.6),
        learn=False,
    ),
}


@cache
def model(name):
    kernel = kernels.RBF(
        Param(1.5, prior=priors.InverseGamma(3, 3)), Param(0.8, prior=priors.Gamma(8, 10))
    )
    return autoconj.GP(CASES[name].likelihood(), kernel, Param(0.3, prior=priors.Normal(0.3, 0.7)))


@cache
def exact(name):
    case = CASES[name]
    shape = (3, case.classes) if case.classes else (3,)
    mean_prior = [MEAN_PRIOR] * case.classes if case.classes else MEAN_PRIOR
    learned = KERNEL_PRIORS | {"mean.constant": mean_prior}
    learned |= {"likelihood.sigma": SIGMA_PRIOR} if case.has_sigma else {}

    def prior_of_f(values):
        if not case.learn:
            return 0.3, oracle.rbf(X, [1.5], [0.8])
        covariance = oracle.rbf(X, values["kernel.variance"], values["kernel.lengthscale"])
        return values["mean.constant"][:, None], covariance

    def log_likelihood(values, f):
        sigma = values["likelihood.sigma"][:, None] if case.has_sigma else None
        return case.log_likelihood(case.y, sigma, f)

    return oracle.exact_moments(learned if case.learn else {}, prior_of_f, log_likelihood, shape)


def sample(name, draws=20_000, **options):
    """One long chain. The oracle judges it, so its own opinion of its mixing is not wanted."""
    case = CASES[name]
    options = {"chains": 1, "known": case.known, "learn": case.learn} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
        return autoconj.mcmc(model(name), X, case.y, draws=draws, **options)
