"""Likelihoods for counts."""

from autoconj import Likelihood
from likelihood_zoo.arguments import Value


def binomial(trials: float | None = None) -> Likelihood:
    """Successes at log odds f. Give `trials` here, or by row as `known={"trials": ...}`."""
    return Likelihood(
        "sech(sqrt(r))**trials",
        "f/2",
        "y - trials/2",
        C="binomial(trials, y)/2**trials",
        known={"trials": trials},
        support="count",
        name="binomial",
    )


def negative_binomial(shape: Value = 5.0) -> Likelihood:
    """Counts with mean m = exp(f) and variance m + m²/shape."""
    return Likelihood(
        "sech(sqrt(r))**(y + shape)",
        "(f - log(shape))/2",
        "(y - shape)/2",
        C="gamma(y + shape)/(gamma(shape)*factorial(y))*shape**((shape - y)/2)/2**(y + shape)",
        params={"shape": shape},
        support="count",
        name="negative_binomial",
    )


def poisson(exposure: float | None = 1.0) -> Likelihood:
    """Counts with mean exposure·exp(f); by row, `known={"exposure": ...}`. No augmentation."""
    return Likelihood.from_log_density(
        "y*(f + log(exposure)) - exposure*exp(f) - loggamma(y + 1)",
        known={"exposure": exposure},
        support="count",
        name="poisson",
    )
