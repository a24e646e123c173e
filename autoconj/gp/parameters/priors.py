"""Priors on parameters, with their textbook arguments, in the user's units.

A prior on an array applies to each element, except `TwoLevel`, which ties them together.
A parameter's bounds truncate its prior.
"""

import abc
import math
from dataclasses import fields

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from numpy.typing import ArrayLike, NDArray

from autoconj.gp.parameters.times import in_days
from autoconj.runtime import entry_point

Shape = int | tuple[int, ...]
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _argument(
    value: ArrayLike, name: str, positive: bool = True, has_unit: bool = False
) -> NDArray:
    """`has_unit` says that the argument is in the parameter's unit, so it may be a duration."""
    number, kinds = in_days(value, f"A prior's {name}")
    if kinds and not has_unit:
        raise TypeError(f"A prior's {name} must be a number, not {value!r}. Times count in days.")
    try:
        array = np.array(number, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"A prior's {name} must be a number, not {value!r}.") from None
    if not np.all(np.isfinite(array)) or (positive and np.any(array <= 0)):
        wanted = "positive and finite" if positive else "finite"
        raise ValueError(f"A prior's {name} must be {wanted}, not {value!r}.")
    return array


def _gamma_log_density(x: Array, shape: Array | NDArray, rate: Array | NDArray) -> Array:
    return shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(x) - rate * x


def _normal_log_density(x: Array, mu: NDArray | float, sigma: NDArray) -> Array:
    return -0.5 * ((x - mu) / sigma) ** 2 - jnp.log(sigma) - _LOG_ROOT_TWO_PI


class Prior(eqx.Module):
    """A proper density on a parameter.

    Examples:
        >>> from autoconj import priors
        >>> isinstance(priors.Gamma(2.0, 1.0), priors.Prior)
        True
    """

    @entry_point
    def log_prob(self, x: ArrayLike) -> Array:
        """The joint log density of all elements of `x`.

        Args:
            x: A number or an array.

        Returns:
            One number, which is −∞ if any element lies outside the support.

        Examples:
            >>> from autoconj import priors
            >>> float(priors.Uniform(0, 1).log_prob([0.5, 2.0]))
            -inf
        """
        x = jnp.asarray(x, jnp.float64)
        low, high = self.support()
        return jnp.where(jnp.all((x >= low) & (x <= high)), jnp.sum(self._log_density(x)), -jnp.inf)

    def support(self) -> tuple[NDArray | float, NDArray | float]:
        """The interval outside which the density is zero."""
        return 0.0, math.inf

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        """Random draws.

        Args:
            rng: A NumPy generator.
            shape: That of the result.

        Returns:
            The draws.

        Examples:
            >>> import numpy as np
            >>> from autoconj import priors
            >>> priors.Gamma(2.0, 1.0).sample(np.random.default_rng(0), 3).shape
            (3,)
        """

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={np.array2string(np.asarray(getattr(self, field.name)), precision=4)}"
            for field in fields(self)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Gamma(Prior):
    """Density ∝ x^(shape − 1) · exp(−rate·x).

    Args:
        shape: Positive. The mean is `shape / rate`.
        rate: Positive, in the inverse of the parameter's unit.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.Gamma(2.0, 1.0).log_prob(1.0)), 3)
        -1.0
    """

    shape: NDArray
    rate: NDArray

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape, self.rate = _argument(shape, "shape"), _argument(rate, "rate")

    def _log_density(self, x: Array) -> Array:
        return _gamma_log_density(x, self.shape, self.rate)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return rng.gamma(self.shape, 1 / self.rate, shape)


class InverseGamma(Prior):
    """Density ∝ x^(−shape − 1) · exp(−scale/x), which keeps a parameter away from 0.

    Args:
        shape: Positive. The mode is `scale / (shape + 1)`.
        scale: Positive, in the parameter's unit.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.InverseGamma(2.0, 1.0).log_prob(1.0)), 3)
        -1.0
    """

    shape: NDArray
    scale: NDArray

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = _argument(shape, "shape"), _argument(scale, "scale", has_unit=True)

    def _log_density(self, x: Array) -> Array:
        return _gamma_log_density(1 / x, self.shape, self.scale) - 2 * jnp.log(x)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return self.scale / rng.gamma(self.shape, 1.0, shape)


class Normal(Prior):
    """The normal distribution.

    Args:
        mu: The mean.
        sigma: The standard deviation.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.Normal(0.0, 1.0).log_prob(0.0)), 3)
        -0.919
    """

    mu: NDArray
    sigma: NDArray

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = _argument(mu, "mu", positive=False, has_unit=True)
        self.sigma = _argument(sigma, "sigma", has_unit=True)

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _log_density(self, x: Array) -> Array:
        return _normal_log_density(x, self.mu, self.sigma)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return rng.normal(self.mu, self.sigma, shape)


class LogNormal(Prior):
    """The distribution whose log is normal, for a parameter known to within a factor.

    Args:
        mu: The mean of log x, so the median is `exp(mu)`.
        sigma: The standard deviation of log x.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.LogNormal(0.0, 1.0).log_prob(1.0)), 3)
        -0.919
    """

    mu: NDArray
    sigma: NDArray

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu, self.sigma = _argument(mu, "mu", positive=False), _argument(sigma, "sigma")

    def _log_density(self, x: Array) -> Array:
        return _normal_log_density(jnp.log(x), self.mu, self.sigma) - jnp.log(x)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return rng.lognormal(self.mu, self.sigma, shape)


class HalfNormal(Prior):
    """The absolute value of a normal with mean 0.

    Args:
        sigma: That normal's standard deviation.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.HalfNormal(1.0).log_prob(0.0)), 3)
        -0.226
    """

    sigma: NDArray

    def __init__(self, sigma: ArrayLike) -> None:
        self.sigma = _argument(sigma, "sigma", has_unit=True)

    def _log_density(self, x: Array) -> Array:
        return _normal_log_density(x, 0.0, self.sigma) + math.log(2)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return np.abs(rng.normal(0.0, self.sigma, shape))


class Uniform(Prior):
    """Flat between two numbers, which also bound the parameter.

    Args:
        low: The lower end.
        high: The upper end.

    Examples:
        >>> from autoconj import priors
        >>> round(float(priors.Uniform(0.0, 2.0).log_prob(1.0)), 3)
        -0.693
    """

    low: NDArray
    high: NDArray

    def __init__(self, low: float, high: float) -> None:
        self.low = _argument(low, "low", positive=False, has_unit=True)
        self.high = _argument(high, "high", positive=False, has_unit=True)
        if self.low.ndim or self.high.ndim or not self.low < self.high:
            raise ValueError(f"Uniform needs two numbers with low < high, not {low} and {high}.")

    def support(self) -> tuple[NDArray, NDArray]:
        return self.low, self.high

    def _log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self.high - self.low)

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        return rng.uniform(self.low, self.high, shape)


class TwoLevel(Prior):
    """Neal's (1997) prior for a group of lengthscales, which learn a common scale together.

    Each squared lengthscale is gamma with mean τ, and τ is gamma too and is integrated out.

    Args:
        scale: The root of τ's mean.
        shape: That of each squared lengthscale given τ; half of Neal's α₁.
        group_shape: That of τ; half of Neal's α₀.

    Examples:
        >>> from autoconj import Param, kernels, priors
        >>> kernels.RBF(lengthscale=Param(prior=priors.TwoLevel(2.0))).lengthscale.prior
        TwoLevel(scale=2., shape=0.5, group_shape=0.5)
    """

    scale: NDArray
    shape: NDArray
    group_shape: NDArray

    def __init__(self, scale: float, shape: float = 0.5, group_shape: float = 0.5) -> None:
        self.scale, self.shape = _argument(scale, "scale", has_unit=True), _argument(shape, "shape")
        self.group_shape = _argument(group_shape, "group_shape")
        if self.scale.ndim or self.shape.ndim or self.group_shape.ndim:
            raise ValueError("TwoLevel takes single numbers: the whole group shares them.")

    def _log_density(self, x: Array) -> Array:
        squares = jnp.ravel(x) ** 2
        # In t = log τ the integrand is exp(power·t − rate·eᵗ − inverse_rate·e⁻ᵗ): log-concave and
        # analytic, so the trapezoid rule about its mode is exact to rounding.
        rate = self.group_shape / self.scale**2
        inverse_rate = self.shape * jnp.sum(squares)
        power = self.group_shape - squares.size * self.shape
        curvature = jnp.sqrt(power**2 + 4 * rate * inverse_rate)
        larger = curvature + jnp.abs(power)
        mode = jnp.where(power > 0, larger / (2 * rate), 2 * inverse_rate / larger)
        # A third of a standard deviation apart, or of a unit of t, and out to 45 of either.
        spacing = jnp.minimum(0.3, 0.3 / jnp.sqrt(curvature))
        tau = mode * jnp.exp(spacing * jnp.arange(-150.0, 151.0))
        members = _gamma_log_density(squares[:, None], self.shape, self.shape / tau).sum(axis=0)
        group = _gamma_log_density(tau, self.group_shape, rate) + jnp.log(tau * spacing)
        return logsumexp(members + group) + jnp.sum(jnp.log(2 * x))

    def sample(self, rng: np.random.Generator, shape: Shape = ()) -> NDArray:
        # The last axis is one group.
        size = (shape,) if isinstance(shape, int) else shape
        groups = (*size[:-1], 1) if size else ()
        tau = rng.gamma(self.group_shape, self.scale**2 / self.group_shape, groups)
        return np.sqrt(rng.gamma(self.shape, tau / self.shape, size))
