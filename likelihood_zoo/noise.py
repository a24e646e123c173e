"""Likelihoods for a real y."""

import math

from autoconj import Likelihood, Param
from likelihood_zoo.arguments import Value, bounded


def gaussian(sigma: Value = None) -> Likelihood:
    """Normal noise with standard deviation `sigma`."""
    return Likelihood("exp(-r/2)", "(y - f)/sigma", params={"sigma": sigma}, name="gaussian")


def student_t(nu: Value = 4.0, sigma: Value = None) -> Likelihood:
    """Student-t noise with `nu` degrees of freedom and scale `sigma`."""
    params = {"nu": nu, "sigma": sigma}
    return Likelihood("(1 + r/nu)**(-(nu + 1)/2)", "(y - f)/sigma", params=params, name="student_t")


def cauchy(sigma: Value = None) -> Likelihood:
    """Cauchy noise with scale `sigma`."""
    return Likelihood("1/(1 + r)", "(y - f)/sigma", params={"sigma": sigma}, name="cauchy")


def laplace(beta: Value = None) -> Likelihood:
    """Laplace noise, exp(−|y − f|/beta)/(2·beta)."""
    return Likelihood("exp(-sqrt(r))", "(y - f)/beta", params={"beta": beta}, name="laplace")


def matern32(rho: Value = None) -> Likelihood:
    """Noise shaped like the Matérn 3/2 kernel of range `rho`: a round top, Laplace-like tails."""
    phi = "(1 + sqrt(3*r))*exp(-sqrt(3*r))"
    return Likelihood(phi, "(y - f)/rho", params={"rho": rho}, name="matern32")


def matern52(rho: Value = None) -> Likelihood:
    """Noise shaped like the Matérn 5/2 kernel of range `rho`."""
    phi = "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))"
    return Likelihood(phi, "(y - f)/rho", params={"rho": rho}, name="matern52")


def exponential_power(shape: Value = 1.5, sigma: Value = None) -> Likelihood:
    """Noise ∝ exp(−|(y − f)/sigma|^shape): Laplace at shape 1, normal at 2."""
    params = {"shape": bounded(shape, 0.25, 2), "sigma": sigma}
    return Likelihood(
        "exp(-r**(shape/2))", "(y - f)/sigma", params=params, name="exponential_power"
    )


def hyperbolic(delta: Value = 1.0, sigma: Value = None) -> Likelihood:
    """Pseudo-Huber noise: normal within `delta` scales of f, Laplace beyond."""
    params = {"delta": bounded(delta, 1e-2, 1e2), "sigma": sigma}
    phi = "exp(delta**2*(1 - sqrt(1 + r/delta**2)))"
    return Likelihood(phi, "(y - f)/sigma", params=params, name="hyperbolic")


def logistic_noise(sigma: Value = None) -> Likelihood:
    """Noise from the logistic distribution with scale `sigma`."""
    params = {"sigma": sigma}
    return Likelihood("sech(sqrt(r))**2", "(y - f)/(2*sigma)", params=params, name="logistic_noise")


def hyperbolic_secant(sigma: Value = None) -> Likelihood:
    """Noise with density sech((y − f)/sigma)/(π·sigma)."""
    params = {"sigma": sigma}
    return Likelihood("sech(sqrt(r))", "(y - f)/sigma", params=params, name="hyperbolic_secant")


def contaminated_normal(
    epsilon: Value = 0.1, inflation: Value = 5.0, sigma: Value = None
) -> Likelihood:
    """Normal noise of which a share `epsilon` is `inflation` times as wide."""
    return Likelihood(
        "(1 - epsilon)*exp(-r/2) + epsilon/inflation*exp(-r/(2*inflation**2))",
        "(y - f)/sigma",
        C="1/(sqrt(2*pi)*sigma)",
        params={
            "epsilon": bounded(epsilon, 0, 0.5),
            "inflation": bounded(inflation, 1, math.inf),
            "sigma": sigma,
        },
        name="contaminated_normal",
    )


def quantile(tau: float | Param = 0.5, sigma: Value = None) -> Likelihood:
    """Asymmetric Laplace noise, so that f is the `tau` quantile of y. A number fixes `tau`."""
    return Likelihood(
        "exp(-sqrt(r))",
        "(y - f)/(2*sigma)",
        "(tau - 1/2)/sigma",
        C="tau*(1 - tau)/sigma*exp(-(tau - 1/2)*y/sigma)",
        params={"tau": bounded(tau, 0, 1, fixed=True), "sigma": sigma},
        name="quantile",
    )


def stochastic_volatility() -> Likelihood:
    """y is normal with mean 0 and standard deviation exp(f). It has no augmentation."""
    log_density = "-f - y**2*exp(-2*f)/2 - log(2*pi)/2"
    return Likelihood.from_log_density(log_density, name="stochastic_volatility")
