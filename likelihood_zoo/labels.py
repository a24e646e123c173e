"""Likelihoods for class labels."""

import math
from collections.abc import Sequence

from autoconj import Likelihood, Param, Softmax
from likelihood_zoo.arguments import Value, bounded

_MAX_LEVELS = 20  # Keeps the formula short enough to compile quickly.


def logistic() -> Likelihood:
    """Two classes, with log odds f.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.logistic()
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.693
    """
    return Likelihood("sech(sqrt(r))", "f/2", "y/2", support="binary", name="logistic")


def bayesian_svm() -> Likelihood:
    """The pseudo-likelihood exp(−2·max(0, 1 − y·f)) of the hinge loss.

    Inference uses it as it stands. Predictions and `log_prob` normalise it over the two classes.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.bayesian_svm()
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.693
    """
    return Likelihood(
        "exp(-sqrt(r))",
        "1 - y*f",
        "y",
        C="exp(-1)",
        support="binary",
        name="bayesian_svm",
        pseudo=True,
    )


def probit() -> Likelihood:
    """Two classes, with probability Φ(y·f). It has no augmentation.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.probit()
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.693
    """
    return Likelihood.from_log_density("log(Phi(y*f))", support="binary", name="probit")


def ordinal_probit(
    levels: int | None = None,
    cutpoints: Sequence[float] | None = None,
    sigma: float | Param = 1.0,
) -> Likelihood:
    """Ordered classes: y counts the cutpoints below f plus normal noise. It has no augmentation.

    The gaps between cutpoints are learned. The first cutpoint and a numeric `sigma` stay fixed, as
    the GP has a mean and a scale.

    Args:
        levels: The number of classes, from 2 to 20.
        cutpoints: Increasing cutpoints to start from, in place of `levels`.
        sigma: The standard deviation of the noise.

    Returns:
        The `Likelihood`, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> likelihood = zoo.ordinal_probit(levels=3)
        >>> print(f"{likelihood.log_prob(y=1, f=0.0):.3f}")
        -0.960
    """
    cuts = _cutpoints(levels, cutpoints)
    params: dict[str, Value] = {
        "cut": Param(cuts[0], fixed=True, bounds=(-math.inf, math.inf)),
        **{f"gap{k}": cuts[k] - cuts[k - 1] for k in range(1, len(cuts))},
        "sigma": bounded(sigma, 0, math.inf, fixed=True),
    }
    lower = "cut" + "".join(
        f" + Piecewise((gap{k}, y > {k}), (0, True))" for k in range(1, len(cuts))
    )
    width = "".join(f"(gap{k}, y == {k}), " for k in range(1, len(cuts)))
    inner = f"Phi(({lower} + Piecewise({width}(1, True)) - f)/sigma) - Phi(({lower} - f)/sigma)"
    return Likelihood.from_log_density(
        f"Piecewise((log(Phi((cut - f)/sigma)), y == 0), "
        f"(log(Phi((f - ({lower}))/sigma)), y == {len(cuts)}), (log({inner}), True))",
        params=params,
        support="ordinal",
        levels=len(cuts) + 1,
        name="ordinal_probit",
    )


def _cutpoints(levels: int | None, cutpoints: Sequence[float] | None) -> list[float]:
    if cutpoints is None:
        if levels is None or levels not in range(2, _MAX_LEVELS + 1):
            raise ValueError(f"Give cutpoints, or levels from 2 to {_MAX_LEVELS}, not {levels!r}.")
        return [k - levels / 2 for k in range(1, int(levels))]
    cuts = [float(cut) for cut in cutpoints]
    if not 0 < len(cuts) < _MAX_LEVELS or cuts != sorted(set(cuts)):
        raise ValueError(f"cutpoints must be 1 to {_MAX_LEVELS - 1} increasing numbers: {cuts}.")
    if levels not in (None, len(cuts) + 1):
        raise ValueError(f"{levels} levels need {levels - 1} cutpoints, not {len(cuts)}.")
    return cuts


def softmax(classes: int | None = None) -> Softmax:
    """Any number of unordered classes, with one latent function each.

    Args:
        classes: How many there are; by default, as many as the data show.

    Returns:
        The `Softmax` likelihood, to pass to `autoconj.GP`.

    Examples:
        >>> import likelihood_zoo as zoo
        >>> print(f"{zoo.softmax(3).log_prob(y=1, f=[0.0, 0.0, 0.0]):.3f}")
        -1.099
    """
    return Softmax(classes)
