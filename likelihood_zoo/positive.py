"""Likelihoods for a continuous y that is positive, such as a survival time, or a share."""

from autoconj import Likelihood
from likelihood_zoo.arguments import Value


def log_normal(sigma: Value = None) -> Likelihood:
    """A positive y whose log is normal about f, so that exp(f) is the median.

    Args:
        sigma: The standard deviation of log y.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.log_normal(sigma=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.612
    """
    return Likelihood(
        "exp(-r/2)",
        "(log(y) - f)/sigma",
        params={"sigma": sigma},
        support="positive",
        name="log_normal",
    )


def log_logistic(shape: Value = None) -> Likelihood:
    """A positive y with P(y > t) = 1/(1 + (t/exp(f))^shape), so that exp(f) is the median.

    Args:
        shape: The larger it is, the less y varies.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.log_logistic(shape=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.693
    """
    return Likelihood(
        "sech(sqrt(r))**2",
        "shape*(log(y) - f)/2",
        params={"shape": shape},
        support="positive",
        name="log_logistic",
    )


def weibull(shape: Value = None) -> Likelihood:
    """A time y with P(y > t) = exp(−(t/exp(f))^shape). It has no augmentation.

    Args:
        shape: The hazard rises with time if this is above 1, and falls if it is below.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.weibull(shape=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.307
    """
    return Likelihood.from_log_density(
        "log(shape/y) + shape*(log(y) - f) - exp(shape*(log(y) - f))",
        params={"shape": shape},
        support="positive",
        name="weibull",
    )


def gamma(shape: Value = 2.0) -> Likelihood:
    """A gamma-distributed y with mean m = exp(f). It has no augmentation.

    Args:
        shape: The variance is m²/shape.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.gamma(shape=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.614
    """
    return Likelihood.from_log_density(
        "shape*(log(shape*y) - f - y*exp(-f)) - log(y) - loggamma(shape)",
        params={"shape": shape},
        support="positive",
        name="gamma",
    )


def beta(precision: Value = 5.0) -> Likelihood:
    """A share, strictly between 0 and 1, with mean m = sigmoid(f). It has no augmentation.

    Args:
        precision: The variance is m·(1 − m)/(1 + precision).

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.beta(precision=4.0)
        >>> print(f"{likelihood.log_prob(y=0.5, f=0.0):.3f}")
        0.405
    """
    a, b = "precision*sigmoid(f)", "precision*sigmoid(-f)"
    return Likelihood.from_log_density(
        f"({a} - 1)*log(y) + ({b} - 1)*log(1 - y)"
        f" + loggamma(precision) - loggamma({a}) - loggamma({b})",
        params={"precision": precision},
        support=(0, 1),
        name="beta",
    )
