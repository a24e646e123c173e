"""Likelihoods for counts."""

from autoconj import Likelihood
from likelihood_zoo.arguments import Value


def binomial(trials: float | None = None) -> Likelihood:
    """The number of successes at log odds f.

    Args:
        trials: The default number of trials. By row, pass `known={"trials": ...}` to the fit.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.binomial(trials=3)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.981
    """
    return Likelihood(
        "sech(sqrt(r))**trials",
        "f/2",
        "y - trials/2",
        C="binomial(trials, y)/2**trials",
        known={"trials": trials},
        support="count",
        name="binomial",
    )


def negative_binomial(shape: Value = 5.0, exposure: float | None = 1.0) -> Likelihood:
    """Overdispersed counts with mean m = exposure·exp(f).

    Args:
        shape: The variance is m + m²/shape.
        exposure: The default exposure. By row, pass `known={"exposure": ...}` to the fit.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.negative_binomial(shape=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.216
    """
    return Likelihood(
        "sech(sqrt(r))**(y + shape)",
        "(f + log(exposure/shape))/2",
        "(y - shape)/2",
        C="gamma(y + shape)/(gamma(shape)*factorial(y))"
        "*(shape/exposure)**((shape - y)/2)/2**(y + shape)",
        params={"shape": shape},
        known={"exposure": exposure},
        support="count",
        name="negative_binomial",
    )


def poisson(exposure: float | None = 1.0) -> Likelihood:
    """Poisson counts with mean exposure·exp(f). It has no augmentation.

    Args:
        exposure: The default exposure. By row, pass `known={"exposure": ...}` to the fit.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.poisson(exposure=2.0)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -1.307
    """
    return Likelihood.from_log_density(
        "y*(f + log(exposure)) - exposure*exp(f) - loggamma(y + 1)",
        known={"exposure": exposure},
        support="count",
        name="poisson",
    )
