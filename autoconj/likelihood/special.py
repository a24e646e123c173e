"""The building blocks of emitted code: accurate in the tails, with accurate derivatives.

Each takes real or complex arguments and picks its branch by the real part. Each also runs on
NumPy, which lets a declaration check its own source without compiling anything.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

# Added to r and |h|, so that a root or a logarithm of them has finite derivatives at 0.
TINY = 1e-100
_LINEAR_TAIL = -40.0  # Below this, exp(x) is lost beside 1 in float64.
_LARGEST_EXPONENT = 300.0  # Its exponential can be squared without overflow.


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any argument is a JAX array or tracer, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _scipy(x: Any) -> Any:
    return jax.scipy.special if isinstance(x, jax.Array) else scipy.special


def slope(function: Callable[[Any], Any], x: Any) -> Any:
    """The elementwise derivative at x > 0: forward mode on JAX, a complex step on NumPy."""
    if isinstance(x, jax.Array):
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
    step = 1e-30 * x
    return np.imag(function(x + 1j * step)) / step


def magnitude(x: Any) -> Any:
    """|x|, with one-sided derivatives at 0, which are exact for a smooth even function of x."""
    xp = namespace(x)
    return xp.where(xp.real(x) < 0, -x, x)


def largest(*values: Any) -> Any:
    xp = namespace(*values)
    return functools.reduce(lambda a, b: xp.where(xp.real(a) > xp.real(b), a, b), values)


def smallest(*values: Any) -> Any:
    return -largest(*(-value for value in values))


def log1p(x: Any) -> Any:
    # NumPy's own is inaccurate for complex arguments.
    return jnp.log1p(x) if isinstance(x, jax.Array) else scipy.special.log1p(x)


def expm1(x: Any) -> Any:
    # JAX's derivative, expm1(x) + 1, loses exp(x) when that is small.
    xp = namespace(x)
    return xp.where(xp.real(x) < -1, xp.exp(x) - 1, xp.expm1(x))


def log_add_exp(a: Any, b: Any) -> Any:
    """log(exp(a) + exp(b))."""
    xp = namespace(a, b)
    first = xp.real(a) > xp.real(b)
    return xp.where(first, a, b) + log1p(xp.exp(xp.where(first, b - a, a - b)))


def log_softplus(x: Any) -> Any:
    """log(log(1 + exp(x))) for real x, which is finite where exp(x) underflows."""
    xp = namespace(x)
    return xp.where(x <= _LINEAR_TAIL, x, xp.log(log_add_exp(0.0, largest(x, _LINEAR_TAIL))))


def log_inverse_cloglog(x: Any) -> Any:
    """log(1 − exp(−exp(x))) for real x, which is finite where exp(x) underflows."""
    xp, inside = namespace(x), smallest(largest(x, _LINEAR_TAIL), -_LINEAR_TAIL)
    return xp.where(x <= _LINEAR_TAIL, x, xp.log(-expm1(-xp.exp(inside))))


def log_sum(*weights_and_logs: Any) -> Any:
    """log(w1·exp(e1) + w2·exp(e2) + ...) from w1, e1, w2, e2, ...; weights have any sign."""
    xp = namespace(*weights_and_logs)
    weights, logs = weights_and_logs[::2], weights_and_logs[1::2]
    terms = list(zip(weights, logs, strict=True))
    # A term of weight 0, such as an indicator gives, must neither set the scale nor overflow.
    top = largest(*(e if np.isscalar(w) and w else xp.where(w == 0, -1e300, e) for w, e in terms))
    return top + xp.log(sum(w * xp.exp(smallest(e - top, _LARGEST_EXPONENT)) for w, e in terms))


def polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Horner's rule, from the constant term up."""
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def switch(u: Any, limit: Any, below: Any, above: Any) -> Any:
    xp = namespace(u, limit, below, above)
    return xp.where(abs(u) < limit, below, above)


def reach(powers: Sequence[float], coefficients: Sequence[Any], tolerance: float) -> Any:
    """The u below which a series' last two terms are negligible beside one of its first."""
    xp = namespace(*coefficients)
    sizes = [xp.log(abs(constant(c)) + 1e-300) for c in coefficients]
    *first, penultimate, last = zip(powers, sizes, strict=True)
    limits = [
        largest(*((math.log(tolerance) + size - end_size) / (end - power) for power, size in first))
        for end, end_size in (penultimate, last)
    ]
    return xp.exp(smallest(*limits, 100.0))


def constant(x: Any) -> Any:
    """x, with no gradient through it."""
    return jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def loggamma(x: Any) -> Any:
    xp = namespace(x)
    if xp.iscomplexobj(x):
        return _complex_loggamma(x)
    # Just past the pole at 0, log|gamma| would pass an improper density off as a proper one.
    return xp.where(abs(x + 0.5) < 0.5, xp.nan, _scipy(x).gammaln(x))


def gamma(x: Any) -> Any:
    xp = namespace(x)
    return xp.exp(loggamma(x)) if xp.iscomplexobj(x) else _scipy(x).gamma(x)


def _complex_loggamma(x: Any) -> Any:
    """Stirling's series, ten steps to the right."""
    xp, far = namespace(x), x + 10
    terms = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
    stirling = (far - 0.5) * xp.log(far) - far + math.log(2 * math.pi) / 2
    return (
        stirling + polynomial((1 / far) ** 2, terms) / far - sum(xp.log(x + k) for k in range(10))
    )


def log_gamma_ratio(x: Any, shift: Any) -> Any:
    """loggamma(x + shift) − loggamma(x), by its series where x is large and the two cancel."""
    xp, pairs = namespace(x, shift), shift * (shift - 1)
    is_large = abs(x) > 1000 * (1 + abs(shift))
    large = xp.where(
        is_large, x, 1.0
    )  # At a tiny x the series would overflow, and spoil gradients.
    series = polynomial(1 / large, (pairs / 2, pairs * (1 - 2 * shift) / 12, pairs**2 / 12)) / large
    return xp.where(is_large, shift * xp.log(large) + series, loggamma(x + shift) - loggamma(x))


@functools.cache
def _weideman(terms: int = 40) -> tuple[float, list[float]]:
    """Weideman's (1994) rational approximation of the Faddeeva function."""
    scale, half = math.sqrt(terms / math.sqrt(2)), 2 * terms
    nodes = scale * np.tan(np.arange(1 - half, half) * np.pi / (2 * half))
    samples = np.concatenate([[0.0], np.exp(-(nodes**2)) * (scale**2 + nodes**2)])
    spectrum = np.fft.fft(np.fft.fftshift(samples)).real / (2 * half)
    return scale, spectrum[1 : terms + 1].tolist()


def log_erfcx(x: Any) -> Any:
    """log(exp(x²)·erfc(x)) for Re x >= 0."""
    xp, (scale, coefficients) = namespace(x), _weideman()
    inverse = 1 / (scale + x)
    series = polynomial(2 * scale * inverse - 1, coefficients)
    return xp.log(2 * series * inverse + 1 / math.sqrt(math.pi)) - xp.log(scale + x)


def erf(x: Any) -> Any:
    xp = namespace(x)
    if not xp.iscomplexobj(x):
        return _scipy(x).erf(x)
    small, size = abs(x) < 0.5, magnitude(x)
    near = xp.where(small, x, 0)
    taylor = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13)]
    far = xp.where(xp.real(x) < 0, 1, -1) * expm1(log_erfcx(size) - size**2)
    return xp.where(small, 2 / math.sqrt(math.pi) * near * polynomial(near**2, taylor), far)


def log_ndtr(x: Any) -> Any:
    """log Φ(x), the standard normal distribution function, for real x."""
    xp = namespace(x)
    deep = x < -20
    near, far = xp.where(deep, -20, x), xp.where(deep, x, -20)
    tail = _scipy(near).erfc(magnitude(near) / math.sqrt(2)) / 2
    upper = near >= 0
    middle = xp.where(upper, log1p(-tail), xp.log(xp.where(upper, 1, tail)))
    mills = polynomial((1 / far) ** 2, (1, -1, 3, -15, 105, -945, 10395, -135135))
    return xp.where(deep, xp.log(mills / -far) - far**2 / 2 - math.log(2 * math.pi) / 2, middle)


def log_ndtr_difference(high: Any, low: Any) -> Any:
    """log(Φ(high) − Φ(low)), worked out in the lower tail whichever side it lies on."""
    xp = namespace(high, low)
    mirrored = high + low > 0
    larger, smaller = log_ndtr(
        xp.stack([xp.where(mirrored, -low, high), xp.where(mirrored, -high, low)])
    )
    return larger + xp.log(-expm1(smaller - larger))


def log_scaled_besselk(order: Any, square: Any, nodes: int = 256) -> Any:
    """log(z^ν·K_ν(z)) for z² = square, as the integral of 2^(ν−1)·t^(ν−1)·exp(−t − z²/4t).

    Every derivative in z² is an integral of the same kind, so none cancels near 0.
    """
    xp = namespace(order, square)
    order, square = xp.asarray(order)[..., None], xp.asarray(square)[..., None] + TINY
    # The trapezoid rule in log t, along a ray through the integrand's peak.
    nu, z = constant(order), xp.sqrt(constant(square))
    z = xp.where(abs(xp.imag(z)) < 1e-20 * abs(z), xp.real(z), z)  # `slope` must not turn the ray.
    root, width = xp.sqrt(nu**2 + z**2), xp.sqrt(nu**2 + abs(z) ** 2)
    peak, bell = (nu + width) / 2, xp.minimum(xp.sqrt(130 / width), 1.5)
    ray = xp.where(nu > 10, nu + root, z)
    low = bell + xp.minimum(xp.log1p(240 * peak / abs(z) ** 2), 60 / xp.maximum(nu - 8, 0.75))
    span = low + bell + xp.log1p(60 / peak)
    t = peak * ray / abs(ray) * xp.exp(span * np.linspace(0, 1, nodes) - low)
    logs = order * xp.log(2 * t) - t - square / (4 * t) + xp.log(span / (2 * nodes - 2))
    top = constant(xp.max(xp.real(logs), axis=-1, keepdims=True))
    if xp.iscomplexobj(z):
        # Taking out the saddle-point phase keeps the logarithm on one branch.
        top = top + 1j * xp.imag(nu * xp.log(nu + root) - root)
    return top[..., 0] + xp.log(xp.sum(xp.exp(logs - top), axis=-1))
