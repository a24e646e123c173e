"""Ready-made likelihoods, each a declaration through autoconj's public API.

Every argument that is a parameter takes a number, an `autoconj.Param`, or None to start from
the data.
"""

from likelihood_zoo.counts import binomial, negative_binomial, poisson
from likelihood_zoo.labels import bayesian_svm, logistic, ordinal_probit, probit, softmax
from likelihood_zoo.noise import (
    cauchy,
    contaminated_normal,
    exponential_power,
    gaussian,
    hyperbolic,
    hyperbolic_secant,
    laplace,
    logistic_noise,
    matern32,
    matern52,
    quantile,
    stochastic_volatility,
    student_t,
)
from likelihood_zoo.positive import beta, gamma, log_logistic, log_normal, weibull
from likelihood_zoo.varying import (
    heteroscedastic_gaussian,
    heteroscedastic_student_t,
    zero_inflated_negative_binomial,
)

__all__ = [
    "bayesian_svm",
    "beta",
    "binomial",
    "cauchy",
    "contaminated_normal",
    "exponential_power",
    "gamma",
    "gaussian",
    "heteroscedastic_gaussian",
    "heteroscedastic_student_t",
    "hyperbolic",
    "hyperbolic_secant",
    "laplace",
    "log_logistic",
    "log_normal",
    "logistic",
    "logistic_noise",
    "matern32",
    "matern52",
    "negative_binomial",
    "ordinal_probit",
    "poisson",
    "probit",
    "quantile",
    "softmax",
    "stochastic_volatility",
    "student_t",
    "weibull",
    "zero_inflated_negative_binomial",
]
