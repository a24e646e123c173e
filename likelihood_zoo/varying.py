"""Likelihoods with a second latent function, for noise or excess zeros that vary with X."""

from autoconj import Likelihood
from likelihood_zoo.arguments import Value


def heteroscedastic_gaussian() -> Likelihood:
    """Normal noise about f, with standard deviation exp(s).

    Returns:
        The `Likelihood`, with latents f and s, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.heteroscedastic_gaussian()
        >>> print(f"{likelihood.log_prob(y=1, f=[0.0, 0.0]):.3f}")
        -1.419
    """
    h, name = "(y - f)*exp(-s)", "heteroscedastic_gaussian"
    return Likelihood("exp(-r/2)", h, latents=["f", "s"], name=name)


def heteroscedastic_student_t(nu: Value = 4.0) -> Likelihood:
    """Student-t noise about f, with scale exp(s).

    Args:
        nu: The degrees of freedom.

    Returns:
        The `Likelihood`, with latents f and s, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.heteroscedastic_student_t(nu=3.0)
        >>> print(f"{likelihood.log_prob(y=1, f=[0.0, 0.0]):.3f}")
        -1.576
    """
    return Likelihood(
        "(1 + r/nu)**(-(nu + 1)/2)",
        "(y - f)*exp(-s)",
        params={"nu": nu},
        latents=["f", "s"],
        name="heteroscedastic_student_t",
    )


def zero_inflated_negative_binomial(shape: Value = 5.0, exposure: float | None = 1.0) -> Likelihood:
    """An excess zero at log odds s, or else a negative binomial count of mean exposure·exp(f).

    Args:
        shape: A count of mean m has variance m + m²/shape.
        exposure: The default exposure. By row, pass `known={"exposure": ...}` to the fit.

    Returns:
        The `Likelihood`, with latents f and s, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.zero_inflated_negative_binomial(shape=1.0)
        >>> print(f"{likelihood.log_prob(y=0, f=[0.0, 0.0]):.3f}")
        -0.288
    """
    odds = "(f + log(exposure/shape))"
    zero = f"-shape*softplus({odds})"
    count = f"loggamma(y + shape) - loggamma(shape) - loggamma(y + 1) - y*softplus(-{odds}) {zero}"
    return Likelihood.from_log_density(
        f"Piecewise((log(exp(s) + exp({zero})), Eq(y, 0)), ({count}, True)) - softplus(s)",
        params={"shape": shape},
        known={"exposure": exposure},
        support="count",
        latents=["f", "s"],
        name="zero_inflated_negative_binomial",
    )
