"""The mass of p(y|f) from a point outwards, by adaptive quadrature of the declared density.

Panels are laid one after another, as an ODE solver takes steps: each is shortened until the
density is a polynomial on it, and the next is longer. So no scale, tail shape or kink has to be
known in advance. Counts are summed in the same way, and a long panel samples 16 of its counts.
The loops can be differentiated in forward mode only: see `derivatives.by_forward_mode`.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from autoconj.likelihood.quadrature import (
    LOBATTO,
    PANEL_SIZE,
    TO_LEGENDRE,
    along_first_axis,
    count_rule,
)
from autoconj.likelihood.special import slope
from autoconj.likelihood.supports import from_line, log_jacobian, to_line

# On a panel's last two Legendre coefficients. A smooth density's mass is then good to 1e-9.
_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-11  # the share of the mass that may be left beyond the last panel
_PATIENCE = 128  # Panels to climb out of a deep valley. After these, rounding noise is likelier.
_MOST_PANELS = 192  # by when the doubling tolerance has long accepted every panel
_TOO_STEEP = -1e11  # Below this log density, rounding hides the shape of the tail.
_LARGEST_COUNT = 1e13  # Beyond this, rounding swamps the log factorials in a probability.
_BATCH = 256  # tails that share a loop: few enough to stay in cache, and to end at like times
# Distances, in widths, at which to look for another mode beyond a valley that has no mass. At this
# ratio a mode always shows as a rise from one to the next.
_LOOKOUTS = 6 * 1.5 ** np.arange(16)
_MASS_AND_ERRORS = [0, -2, -1]  # Legendre coefficients


class LawOfY(NamedTuple):
    """p(y|f) at N points, as a density of t: a count itself, or y mapped to the real line."""

    likelihood: Any
    obs: dict[str, Array]
    f: Array

    @property
    def is_discrete(self) -> bool:
        return self.likelihood.support == "count"

    @property
    def limits(self) -> tuple[float, float]:
        """The range of t in which y is neither too large nor rounded to an end of its support."""
        if self.is_discrete:
            return 1.0, _LARGEST_COUNT
        ends = low, high = self.likelihood.support_ends
        # At 1e-9 of an end's size, the distance to it still has seven digits.
        inside = [
            -side * 1e100 if np.isinf(end) else end + side * max(1e-9 * abs(end), 1e-100)
            for end, side in ((low, 1), (high, -1))
        ]
        first, last = to_line(np.array(inside), ends)
        return float(first), float(last)

    def to_t(self, y: Array) -> Array:
        return y if self.is_discrete else to_line(y, self.likelihood.support_ends)

    def to_y(self, t: Array) -> Array:
        return t if self.is_discrete else from_line(t, self.likelihood.support_ends)

    def log_density(self, t: Array) -> Array:
        """Where the formula fails, there is no mass."""
        logs = self._unguarded(t)
        return jnp.where(logs < jnp.inf, logs, -jnp.inf)

    def slope(self, t: Array) -> Array:
        """The slope of the log density. Where there is no mass, ±inf towards where there is.

        For counts it is that of the density of log t, whose mode shows where the mass lies.
        """
        if self.is_discrete:
            zero, one, here, above = self.log_density(jnp.stack([0 * t, 0 * t + 1, t, t + 1]))
            found, is_past = above - here + jnp.log1p(1 / t), jnp.maximum(zero, one) > -jnp.inf
        else:
            found, is_past = slope(self._unguarded, t), t > self.f
            found = jnp.where((found == 0) & (self.log_density(t) == -jnp.inf), jnp.nan, found)
        return jnp.where(jnp.isnan(found), jnp.where(is_past, -jnp.inf, jnp.inf), found)

    def width(self, t: Array) -> Array:
        """Roughly the distance from t over which the density changes by a factor of e."""
        steepness = jnp.abs(self.slope(t)) / 2
        if self.is_discrete:
            return jnp.minimum(1 / steepness, jnp.sqrt(t + 1))
        curvature = slope(lambda t: slope(self._unguarded, t), t)
        width = 1 / (steepness + jnp.sqrt(jnp.nan_to_num(jnp.abs(curvature))))
        return jnp.clip(width, 1e-300, 1 + jnp.abs(t))  # A flat top has no width of its own.

    def _unguarded(self, t: Array) -> Array:
        logs = self.likelihood.log_density({**self.obs, "y": self.to_y(t)}, self.f)
        return logs if self.is_discrete else logs + log_jacobian(t, self.likelihood.support_ends)


class Tails(NamedTuple):
    """Ranges of t from `start`, over a `span` that may be infinite, in a `direction` of ±1.

    For counts the span is their number. A span of 0 costs nothing.
    """

    start: Array
    direction: Array
    span: Array
    width: Array


class Panel(NamedTuple):
    """Where an integration stands. Masses and the `peak` are relative to the starting density."""

    position: Array
    length: Array
    peak: Array
    mass_before: Array
    is_last: Array


class TailIntegral:
    """Integrates over v, where t is v counts from the start, or 2·width·sinh(v).

    The sinh turns a power-law tail into an exponential one, which a few panels cover.
    """

    def __init__(self, law: LawOfY, tails: Tails) -> None:
        self.law, self.tails = law, tails
        start, direction, span, width = tails
        lowest, highest = law.limits
        room = jnp.maximum(jnp.where(direction > 0, highest - start, start - lowest), 0.0)
        reach = (
            jnp.minimum(span, room + 1)
            if law.is_discrete
            else jnp.where(jnp.isinf(span), room, span)
        )
        lookouts = jnp.minimum(width * along_first_axis(_LOOKOUTS, width), reach - law.is_discrete)
        distances = jnp.concatenate([jnp.stack([room - 1, room, 0 * room]), lookouts])
        distances = jnp.round(distances) if law.is_discrete else distances
        logs = law.log_density(start + direction * distances)
        inner, outer, top = logs[:3]

        last_rise = jnp.where(logs[3:] > logs[2:-1] + 1, distances[3:], 0.0).max(axis=0)
        self.end, self.last_rise = self._position(reach), self._position(1.5 * last_rise)
        # Masses are relative to exp(top), which must not be so low that a later mode overflows.
        self.top = jnp.where((last_rise > 0) & (top > -jnp.inf), jnp.maximum(top, -300.0), top)
        # Near an end of its support a density is a power law, and a beta law has real mass there.
        falls = jnp.isinf(span) & (inner > outer) & (outer > -jnp.inf) & (not law.is_discrete)
        self.beyond = jnp.where(falls, jnp.exp(outer - self.top) / (inner - outer), 0.0)

    def _position(self, distance: Array) -> Array:
        return distance if self.law.is_discrete else jnp.arcsinh(distance / (2 * self.tails.width))

    def point(self, v: Array) -> Array:
        start, direction, _, width = self.tails
        return start + direction * (v if self.law.is_discrete else 2 * width * _sinh_cosh(v)[0])

    def integrand(self, v: Array) -> tuple[Array, Array]:
        """Its values, and the log densities that they come from."""
        logs = self.law.log_density(self.point(v))
        # Dividing by the starting density keeps derivatives from cancelling far out in a tail.
        ratio = jnp.exp(jnp.minimum(logs - self.top, 600.0))
        if self.law.is_discrete:
            return jnp.where(v < self.end, ratio, 0.0), logs
        return ratio * 2 * self.tails.width * _sinh_cosh(v)[1], logs

    def log_mass(self) -> Array:
        last = self.integrate()
        mass = last.mass_before + jnp.where(last.position >= self.end, self.beyond, 0.0)
        steep_mass = 1.0 if self.law.is_discrete else self.tails.width / 2
        logs = self.top + jnp.log(jnp.where(self.top > _TOO_STEEP, mass, steep_mass))
        return jnp.where((self.tails.span > 0) & (logs > -jnp.inf), logs, -jnp.inf)

    def integrate(self, target: Array | float = np.inf) -> Panel:
        """Go on to the end of the mass, or stop at the panel in which it reaches `target`."""
        zeros = jnp.zeros(self.top.shape)
        length = 4 * self.tails.width if self.law.is_discrete else 0.9  # a few widths
        is_empty = ~((self.end > 0) & (self.top > _TOO_STEEP))
        return jax.lax.while_loop(
            lambda state: ~state[1].is_last.all() & (state[0] < _MOST_PANELS),
            lambda state: (state[0] + 1, self._advance(state[1], state[0], target)),
            (jnp.asarray(0), Panel(zeros, zeros + length, zeros, zeros, is_empty)),
        )[1]

    def _advance(self, panel: Panel, attempt: Array, target: Array | float) -> Panel:
        position, left = panel.position, self.end - panel.position
        is_searching = position < self.last_rise
        longest = jnp.where(is_searching & (not self.law.is_discrete), jnp.minimum(left, 1.0), left)
        length, offsets, rule = self._rule(jnp.minimum(panel.length, longest))
        values, logs = self.integrand(position + offsets)
        mass, *errors = length * (rule * values).sum(axis=1)
        total = panel.mass_before + mass
        allowed = self._tolerance(position + length, attempt) * total
        excess = stop_gradient((jnp.abs(errors[0]) + jnp.abs(errors[1])) / allowed)
        # A mode between two nodes may add nothing to the sums, but it shows in the logs.
        before, here, after = logs[:-2], logs[1:-1], logs[2:]
        hides_mode = ((here > before) & (here >= after) & (2 * here > before + after + 4)).any(0)
        is_shortest = length <= PANEL_SIZE if self.law.is_discrete else attempt > _PATIENCE
        excess = jnp.where(is_searching & hides_mode & ~is_shortest, 1e4, jnp.abs(excess))
        accepted = ~(excess > 1)
        found = accepted & (total >= target)
        moves = accepted & ~found
        rest = values[-1] * (position + length if self.law.is_discrete else 1.0)
        is_spent = ~(rest > _NEGLIGIBLE * total) & (position + length >= self.last_rise)
        ended = moves & ((length >= left) | is_spent)
        # The error is of a high order in the length. Panels of counts come in powers of two.
        change = jnp.clip(0.8 * jnp.nan_to_num(excess) ** (-1 / 12), 0.1, 4.0)
        change = jnp.where(accepted & self.law.is_discrete, jnp.maximum(1.4 * change, 1.0), change)
        advanced = Panel(
            jnp.where(moves, jnp.where(length >= left, self.end, position + length), position),
            jnp.where(found, length, length * change),
            stop_gradient(values.max(axis=0)),
            jnp.where(moves, total, panel.mass_before),
            found | ended,
        )
        return jax.tree.map(lambda old, new: jnp.where(panel.is_last, old, new), panel, advanced)

    def _rule(self, length: Array) -> tuple[Array, Array, Array]:
        """The length taken, the nodes, and (3, nodes) weights for the mass and its error."""
        if not self.law.is_discrete:
            rule = jnp.asarray(TO_LEGENDRE[_MASS_AND_ERRORS]).reshape(3, -1, *(1,) * length.ndim)
            return length, length * along_first_axis(LOBATTO, length), rule
        level = jnp.maximum(jnp.frexp(length / PANEL_SIZE)[1] - 1, 0)
        lengths, offsets, rules = (jnp.take(x, level, -1, mode="clip") for x in _count_rules())
        return lengths, offsets, rules

    def _tolerance(self, reached: Array, attempt: Array) -> Array:
        """No panel can be smoother than the rounding errors in its log densities."""
        start, _, _, width = self.tails
        size = 20 * (start + reached) if self.law.is_discrete else jnp.abs(start) / width
        rounding = 1e-14 * (jnp.abs(self.top) + size)
        return (_TOLERANCE + rounding) * 2.0 ** jnp.maximum(attempt - _PATIENCE, 0)


def log_masses(law: LawOfY, tails: Tails) -> Array:
    """The log mass of (K, N) tails. Only those with a span are integrated, a batch at a time."""
    shape, points = tails.span.shape, len(law.f)
    needed = tails.span.ravel() > 0
    size = min(_BATCH, points)
    slots = len(needed) + -len(needed) % size
    place = jnp.where(needed, jnp.cumsum(needed) - 1, slots)
    order = jnp.full(slots, len(needed)).at[place].set(jnp.arange(len(needed)), mode="drop")

    def add_batch(batch: Array, logs: Array) -> Array:
        index = order.reshape(-1, size)[batch]
        obs, f = jax.tree.map(lambda x: x[index % points], (law.obs, law.f))
        own = Tails(*(x.ravel().at[index].get(mode="fill", fill_value=0) for x in tails))
        found = TailIntegral(LawOfY(law.likelihood, obs, f), own).log_mass()
        return logs.at[index].set(found, mode="drop")

    batches = (needed.sum() + size - 1) // size
    return jax.lax.fori_loop(0, batches, add_batch, jnp.full(len(needed), -jnp.inf)).reshape(shape)


def _sinh_cosh(v: Array) -> tuple[Array, Array]:
    """Both from one exponential. Near 0 only the absolute error of sinh matters here."""
    grown = jnp.exp(v)
    return (grown - 1 / grown) / 2, (grown + 1 / grown) / 2


@cache
def _count_rules() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_rule` for panels of 16, 32, 64, ... counts, along the last axis."""
    lengths = PANEL_SIZE * 2.0 ** np.arange(np.log2(_LARGEST_COUNT / PANEL_SIZE))
    offsets, to_legendre = count_rule(lengths)
    rules = to_legendre[:, _MASS_AND_ERRORS]
    rules[0] = np.outer([1 / PANEL_SIZE, 0, 0], np.ones(PANEL_SIZE))  # every count is a node
    return lengths, offsets.T, np.moveaxis(rules, 0, -1)
