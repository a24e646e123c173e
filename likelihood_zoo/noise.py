"""Likelihoods for a real y."""

import math

from autoconj import Likelihood, Param
from likelihood_zoo.arguments import Value, bounded


def gaussian(sigma: Value = None) -> Likelihood:
    """Normal noise.

    Args:
        sigma: The standard deviation.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.gaussian(sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.737
    """
    return Likelihood("exp(-r/2)", "(y - f)/sigma", params={"sigma": sigma}, name="gaussian")


def student_t(nu: Value = 4.0, sigma: Value = None) -> Likelihood:
    """Student-t noise, which gives outliers little weight.

    Args:
        nu: The degrees of freedom.
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.student_t(nu=3.0, sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.854
    """
    params = {"nu": nu, "sigma": sigma}
    return Likelihood("(1 + r/nu)**(-(nu + 1)/2)", "(y - f)/sigma", params=params, name="student_t")


def cauchy(sigma: Value = None) -> Likelihood:
    """Cauchy noise, whose tails are so heavy that y has no mean.

    Args:
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.cauchy(sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -2.061
    """
    return Likelihood("1/(1 + r)", "(y - f)/sigma", params={"sigma": sigma}, name="cauchy")


def laplace(beta: Value = None) -> Likelihood:
    """Laplace noise, exp(−|y − f|/beta)/(2·beta), so that f is the median of y.

    Args:
        beta: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.laplace(beta=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.886
    """
    return Likelihood("exp(-sqrt(r))", "(y - f)/beta", params={"beta": beta}, name="laplace")


def matern32(rho: Value = None) -> Likelihood:
    """Noise shaped like the Matérn 3/2 kernel: a round top, and exponential tails.

    Args:
        rho: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.matern32(rho=1.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.564
    """
    phi = "(1 + sqrt(3*r))*exp(-sqrt(3*r))"
    return Likelihood(phi, "(y - f)/rho", params={"rho": rho}, name="matern32")


def matern52(rho: Value = None) -> Likelihood:
    """Noise shaped like the Matérn 5/2 kernel: a round top, and exponential tails.

    Args:
        rho: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.matern52(rho=1.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.516
    """
    phi = "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))"
    return Likelihood(phi, "(y - f)/rho", params={"rho": rho}, name="matern52")


def exponential_power(shape: Value = 1.5, sigma: Value = None) -> Likelihood:
    """Noise ∝ exp(−|(y − f)/sigma|^shape).

    Args:
        shape: From 0.25 to 2; 1 is Laplace and 2 is normal.
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.exponential_power(shape=1.5, sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.638
    """
    params = {"shape": bounded(shape, 0.25, 2), "sigma": sigma}
    return Likelihood(
        "exp(-r**(shape/2))", "(y - f)/sigma", params=params, name="exponential_power"
    )


def hyperbolic(delta: Value = 1.0, sigma: Value = None) -> Likelihood:
    """Pseudo-Huber noise: normal near f, and Laplace far from it.

    Args:
        delta: Where the one gives way to the other, in scales; from 0.01 to 100.
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.hyperbolic(delta=1.0, sigma=1.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.600
    """
    params = {"delta": bounded(delta, 1e-2, 1e2), "sigma": sigma}
    phi = "exp(delta**2*(1 - sqrt(1 + r/delta**2)))"
    return Likelihood(phi, "(y - f)/sigma", params=params, name="hyperbolic")


def logistic_noise(sigma: Value = None) -> Likelihood:
    """Noise from the logistic distribution.

    Args:
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.logistic_noise(sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -2.141
    """
    params = {"sigma": sigma}
    return Likelihood("sech(sqrt(r))**2", "(y - f)/(2*sigma)", params=params, name="logistic_noise")


def hyperbolic_secant(sigma: Value = None) -> Likelihood:
    """Noise with density sech((y − f)/sigma)/(π·sigma).

    Args:
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.hyperbolic_secant(sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.958
    """
    params = {"sigma": sigma}
    return Likelihood("sech(sqrt(r))", "(y - f)/sigma", params=params, name="hyperbolic_secant")


def contaminated_normal(
    epsilon: Value = 0.1, inflation: Value = 5.0, sigma: Value = None
) -> Likelihood:
    """A mixture of normal noise and a wider normal, for occasional gross errors.

    Args:
        epsilon: The share of rows with the wider noise, up to 0.5.
        inflation: How many times as wide that is; at least 1.
        sigma: The standard deviation of the narrower noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.contaminated_normal(0.1, 5.0, sigma=1.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.489
    """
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
    """Asymmetric Laplace noise, so that f is a quantile of y.

    Args:
        tau: Which quantile, between 0 and 1. A number fixes it; a `Param` may be learned.
        sigma: The scale of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.quantile(tau=0.9, sigma=1.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -3.308
    """
    return Likelihood(
        "exp(-sqrt(r))",
        "(y - f)/(2*sigma)",
        "(tau - 1/2)/sigma",
        C="tau*(1 - tau)/sigma*exp(-(tau - 1/2)*y/sigma)",
        params={"tau": bounded(tau, 0, 1, fixed=True), "sigma": sigma},
        name="quantile",
    )


def stochastic_volatility() -> Likelihood:
    """y is normal with mean 0 and standard deviation exp(f). It has no augmentation.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.stochastic_volatility()
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.419
    """
    log_density = "-f - y**2*exp(-2*f)/2 - log(2*pi)/2"
    return Likelihood.from_log_density(log_density, name="stochastic_volatility")
