"""The total of a density over y, by differentiable quadrature; on JAX or on NumPy.

Nodes lie on both sides of the mode, evenly spaced in the log of their distance from it. So
neither the density's scale nor a corner at the mode matters, and heavy tails are reached.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from autoconj.likelihood.special import constant, namespace
from autoconj.likelihood.supports import Interval, from_line, label_codes, log_jacobian, to_line

LogDensity = Callable[[Any], Any]

STEP = 0.15  # in log distance; the compiler checks it against a finer rule
# Log distances from the mode.
_FARTHEST = {"real": 160.0, "positive": 5.5, "bounded": 9.0, "count": 28.0}
_COUNT_WINDOW = 512  # A law wider than this is smooth enough to integrate.
_SEARCH_ROUNDS = 12  # Each gains a factor of 5 or more, so 8 digits in all.
_NEGLIGIBLE = 60.0  # nats below the largest term, which is far below rounding
# Relative distances from an end at which a density's power law is measured. At the first, y still
# has five digits; at the second, the law's next term is already negligible.
_NEAR_AN_END = np.array([1e-11, 1e-7])
_FAR_OUT = np.array([1e100, 1e90])  # The same towards infinity; their reciprocals, towards 0.


def log_total(
    log_density: LogDensity,
    support: str,
    levels: int | None,
    near: Any,
    search: bool = True,
    ends: Interval | None = None,
) -> Any:
    """log of the integral or sum over y. The mode is looked for from `near`, or taken to be it."""
    return log_sum_exp(log_terms(log_density, support, levels, near, STEP, search, ends))


def resolved_range(ends: Interval) -> np.ndarray:
    """(2, 2): for each end, the outermost z at which y is resolved, and a z a little inside."""
    width = ends[1] - ends[0]

    def beside(end: float, inwards: float) -> np.ndarray:
        if np.isinf(end):
            return -inwards * _FAR_OUT
        distances = abs(end) * _NEAR_AN_END if end else min(width, 1.0) / _FAR_OUT
        return end + inwards * np.minimum(distances, [width / 100, width / 10])

    return to_line(np.array([beside(ends[0], 1), beside(ends[1], -1)]), ends)


def on_line(log_density: LogDensity, ends: Interval) -> LogDensity:
    """The log density of z = `to_line(y)`, given that of y.

    A beta law can have much of its mass where y rounds to 1. So beyond `resolved_range` the density
    is continued as a power of the distance from the end, which is a straight line in z.
    """
    anchors = resolved_range(ends)

    def resolved(z: Any) -> Any:
        return log_density(from_line(z, ends)) + log_jacobian(z, ends)

    def continued(z: Any) -> Any:
        xp, is_low = namespace(z), z < anchors.mean()
        last, inner = (xp.where(is_low, *anchors[:, k]) for k in (0, 1))
        is_beyond = xp.where(is_low, z < last, z > last)
        value, before = (resolved(xp.where(is_beyond, x, z)) for x in (last, inner))
        has_tail = is_beyond & xp.isfinite(value) & xp.isfinite(before)
        slope = (xp.where(has_tail, value, 0.0) - xp.where(has_tail, before, 0.0)) / (last - inner)
        return value + slope * xp.where(has_tail, z - last, 0.0)

    return continued


def log_sum_exp(terms: Any) -> Any:
    xp = namespace(terms)
    top = constant(xp.max(terms, axis=0))
    return top + xp.log(xp.sum(xp.exp(terms - top), axis=0))


def log_terms(
    log_density: LogDensity,
    support: str,
    levels: int | None,
    near: Any,
    step: float,
    search: bool = True,
    ends: Interval | None = None,
) -> Any:
    """The log of each node's share, (nodes, ...); the first and last are the outermost."""
    example = log_density(near)
    xp = namespace(example, near)

    def in_front(nodes: np.ndarray) -> Any:
        return xp.asarray(nodes).reshape(-1, *[1] * xp.ndim(example))

    if levels is not None:
        return log_density(in_front(label_codes(support, levels)))

    def at(z: Any) -> Any:
        """The log density of z, which is y on the real line; -inf where it cannot be had."""
        if support == "count":
            z = xp.where(z > -0.5, xp.ceil(z).clip(0, 1e13), xp.nan)
        value = in_z(z)
        return constant(xp.where(xp.isnan(value), -xp.inf, value))

    def in_z(z: Any) -> Any:
        if support == "bounded" and ends is not None:
            return on_line(log_density, ends)(z)
        return log_density(xp.exp(z)) + z if support == "positive" else log_density(z)

    centre = xp.zeros(xp.shape(example)) + (constant(near) if support == "real" else 0.0)
    if search:
        centre = _mode(at, centre, in_front(_search_offsets(_FARTHEST[support])))
    offsets, log_weights = map(in_front, _rule(support, step))
    if support == "count":
        centre = xp.ceil(centre)
    elif support == "positive":
        # A density that grows without end must show it at the last node, not overflow before.
        centre = centre.clip(-100, 100)
    nodes = centre + offsets
    # Negligible nodes are moved to the centre, or an overflow out there would poison gradients.
    rough = at(nodes) + log_weights
    kept = rough >= xp.max(rough, axis=0) - _NEGLIGIBLE
    return xp.where(kept, in_z(xp.where(kept, nodes, centre)) + log_weights, -xp.inf)


def _mode(log_density: LogDensity, centre: Any, offsets: Any) -> Any:
    xp = namespace(centre)

    def improve(_: Any, centre: Any) -> Any:
        candidates = centre + offsets
        best = xp.argmax(log_density(candidates), axis=0)
        return xp.take_along_axis(candidates, best[None], axis=0)[0]

    if xp is np:
        return functools.reduce(lambda found, _: improve(_, found), range(_SEARCH_ROUNDS), centre)
    return jax.lax.fori_loop(0, _SEARCH_ROUNDS, improve, centre)


def _search_offsets(farthest: float) -> np.ndarray:
    distances = np.exp(np.arange(-24.0, min(farthest, 24.0), 0.4))
    return np.concatenate([[0.0], distances, -distances])


@functools.cache
def _rule(support: str, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from the mode and their log weights: the trapezoid rule in log distance."""
    even = np.arange(-30.0, 30.0, step)
    # Past e^±20 the spacing widens smoothly, as only power laws live there.
    stretch = 2 * np.exp(-20 / 1.5)
    x = even + stretch * np.sinh(even / 1.5)
    log_weights = x + np.log(step * (1 + stretch * np.cosh(even / 1.5) / 1.5))
    inside = (x > -60) & (x < _FARTHEST[support])
    distances, log_weights = np.exp(x[inside]), log_weights[inside]
    middle = np.empty(0)
    if support == "count":
        # Counts near the mode are summed; beyond them the sum is as good as an integral.
        middle = np.arange(-_COUNT_WINDOW // 2, _COUNT_WINDOW // 2 + 1.0)
        distances = distances + middle[-1] + 0.5
    return (
        np.concatenate([-distances[::-1], middle, distances]),
        np.concatenate([log_weights[::-1], 0 * middle, log_weights]),
    )
