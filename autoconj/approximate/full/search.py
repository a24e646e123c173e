"""Several starts, raced on a few hundred rows, for models whose ELBO has several maxima."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.ascent import LOOSE, Ascent, Point
from autoconj.approximate.full.bound import Bound
from autoconj.approximate.full.problem import DenseProblem, Values
from autoconj.approximate.starts import candidate_starts, other_periods, scattered_starts
from autoconj.approximate.weights import WeightedDraws, copies_of, reweighted_sample
from autoconj.data.dataset import Dataset, rows_of
from autoconj.gp.free import FreeParameters
from autoconj.gp.kernels import Kernel, Periodic, White
from autoconj.gp.kernels.base import Constant, elementary_parts
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.starting import start
from autoconj.likelihood.observations import WEIGHT, is_censored

Rounds = tuple[tuple[int, int], ...]

# A race between kernels of three terms takes about ten seconds on this many rows.
_MOST_ROWS = 384
# With many columns a climb takes many steps, so a kernel of one term races only on so few rows.
_CHEAP_ROWS, _FEW_COLUMNS = 128, 3
# Successive halving: the starts to score, then (how many go on, for how many steps).
# Chosen on the stress benchmark's tuning seeds.
_ONE_TERM = 8, ((3, 6), (2, 12))
_SEVERAL_TERMS = 32, ((7, 6), (4, 9), (2, 20))
_PERIOD_ROUNDS = (4, 6), (2, 12)  # for a second race, in which only periods differ
_SCORING_TOLERANCE = 0.5  # nats; starts differ by tens
_STALLED_GAIN = 0.02  # nats over a few steps, at which a climb has shown where it ends
_WORTH_MOVING = 0.5  # nats; a smaller lead may be an unfinished climb to the same maximum
# In natural steps. Further out lie plateaus, such as a vanished variance, that no fit could leave.
_FURTHEST_MOVE = 6.0
# The same for a likelihood's shape. The augmented bound is tightest for Gaussian noise, so it sends
# a shape such as ν to where the exact ELBO is flat. This takes ν from 4 to 18, where it is not.
_FURTHEST_SHAPE = 1.5


def has_tight_augmentation(likelihood: Any, obs: dict[str, NDArray]) -> bool:
    """Whether parameters should be learned on the augmented bound before the exact one.

    For large counts or rare labels that bound is loose, and least so for a flat f: climbing it
    removes the kernel. A pseudo-likelihood has no better one, as its exact bound rewards a large f.
    Censored rows have no augmentation, so there it would save nothing and compile twice.
    """
    is_noise = not is_censored(obs) and likelihood.latent_guess(obs) is not None
    return likelihood.has_augmentation and (is_noise or likelihood.is_pseudo)


def searched_start(
    given: GP,
    data: Dataset,
    learn: bool,
    *,
    is_dense: bool = False,
    on_lead: Callable[[Values], None] = lambda values: None,
) -> GP:
    """`start(given, data)`, moved to a better maximum if a race between starts finds one.

    Sums, products and periodic kernels always race. A dense optimiser shares the race's compiled
    code, so with `is_dense` other kernels race too, on small uncensored data. `on_lead` is given
    the parameters of each point that takes the lead.
    """
    started = start(given, data)
    is_compound = any(_is_compound(latent.kernel) for latent in given.latents)
    rows, width = data.X.shape
    is_cheap = rows <= (_MOST_ROWS if width <= _FEW_COLUMNS else _CHEAP_ROWS)
    is_cheap = is_cheap and not (started.value_shape or is_censored(data.obs))
    if not is_compound and not (is_dense and is_cheap):
        return started
    # Each latent function has a factorisation of its own, whose cost is cubic in the rows.
    pilot = _pilot_rows(data, int(_MOST_ROWS / np.cbrt(started.likelihood.latents)))
    free = FreeParameters(started, learn, float(copies_of(pilot).sum()))
    count, rounds = _SEVERAL_TERMS if is_compound else _ONE_TERM
    others = scattered_starts(given, free, data, count)
    if not np.any(others[:, free.role_indices("kernel")]):
        return started
    highest = -np.inf

    def offer(point: Point) -> None:
        nonlocal highest
        if point.value > highest:
            highest = point.value
            on_lead(point.position.values)

    exact = not has_tight_augmentation(started.likelihood, pilot.obs)
    bound = Bound(DenseProblem(free, pilot), exact, offer)
    periods = _period_names(free)
    with np.errstate(all="ignore"):
        usual = _scored(bound, candidate_starts(given, free, data), None)[:1]
        winner, moved = _race(bound, usual, others, rounds)
        if winner is not None and (retries := other_periods(given, free, data, winner.position.u)):
            winner, moved_again = _race(bound, [winner], retries, _PERIOD_ROUNDS)
            moved |= moved_again
    if winner is None or not moved:
        return started
    u = winner.position.u
    tempered = np.clip(u, -_FURTHEST_MOVE, _FURTHEST_MOVE)
    unlimited = np.union1d(free.role_indices("mean"), free.indices(*periods))
    tempered[unlimited] = u[unlimited]
    tempered = tempered if bound.exact else _with_moderate_shapes(free, tempered)
    values = {name: np.asarray(value) for name, value in free.values(tempered).items()}
    if periods:  # A period's natural step and default prior depend on its value.
        started = start(given.with_values({name: values[name] for name in periods}), data)
    return started.with_values(values)


def _is_compound(kernel: Kernel) -> bool:
    """Whether terms can swap roles, or a period can settle on a harmonic."""
    parts = [p for _, p in elementary_parts(kernel) if not isinstance(p, Constant | White)]
    return len(parts) > 1 or any(isinstance(part, Periodic) for part in parts)


def retreat_from_plateau(exact: Bound, point: Point) -> Point | None:
    """`point` with moderate shapes, if the exact ELBO there rises away from those of `point`."""
    u = _with_moderate_shapes(exact.problem.free, point.position.u)
    move = u - point.position.u
    other = exact.evaluate(u, point, LOOSE) if move.any() else None
    return (
        other if other and (other.value > point.value or exact.gradient(other) @ move > 0) else None
    )


def _with_moderate_shapes(free: FreeParameters, u: NDArray) -> NDArray:
    likelihood, moderate = free.model.likelihood, u.copy()
    shapes = free.indices(
        *(f"likelihood.{n}" for n in likelihood.params if not likelihood.units.get(n))
    )
    moderate[shapes] = np.clip(u[shapes], -_FURTHEST_SHAPE, _FURTHEST_SHAPE)
    return moderate


def _race(
    bound: Bound, holder: list[Point], starts: Iterable[NDArray], rounds: Rounds
) -> tuple[Point | None, bool]:
    """The best point reached from `starts` or from the `holder`, and whether the holder lost."""
    free = bound.problem.free
    # Exact sites are slow to find from nothing, and augmented ones should not inherit outliers.
    near = holder[0] if holder and bound.exact else None
    field = []
    for point in holder + _scored(bound, starts, near)[: rounds[0][0]]:
        u = point.position.u
        settled = bound.evaluate(u, point, LOOSE) or point
        field.append(Ascent(bound, settled, *free.box(), _step_scale(free, u), _STALLED_GAIN))
    held = field[: len(holder)]
    for number, (count, steps) in enumerate(rounds):
        field = field[:count] if number else field
        for ascent in field:
            ascent.advance(steps)
        field.sort(key=lambda ascent: -ascent.point.value - _WORTH_MOVING * (ascent in held))
    return (field[0].point, field[0] not in held) if field else (None, False)


def _scored(bound: Bound, starts: Iterable[NDArray], near: Point | None) -> list[Point]:
    """The starts at which the bound is finite, the best first."""
    points = filter(None, (bound.evaluate(u, near, _SCORING_TOLERANCE) for u in starts))
    return sorted(points, key=lambda point: -point.value)


def _period_names(free: FreeParameters) -> list[str]:
    return [name for name in free.names if role_of(name) == "kernel" and name.endswith(".period")]


def _step_scale(free: FreeParameters, u: NDArray) -> NDArray:
    """A natural step in a log period is in proportion to the period."""
    scale, where = np.ones(free.size), free.indices(*_period_names(free))
    scale[where] = np.minimum(np.exp(free.step * u), 1 / free.step)[where]
    return scale


def _pilot_rows(data: Dataset, most: int) -> Dataset:
    """All rows, or pairs of neighbours at random: only close rows tell noise from a rough f."""
    if len(data.X) <= most:
        return data
    pairs = np.lexsort(data.X.T)[: len(data.X) // 2 * 2].reshape(-1, 2)
    rng = np.random.default_rng(0)
    if WEIGHT not in data.obs:
        return rows_of(data, rng.choice(pairs, most // 2, replace=False).ravel())
    draws = WeightedDraws(data.obs[WEIGHT][pairs].mean(axis=1), most // 2)
    pilot = rows_of(data, pairs[draws.draw(rng)].ravel())
    of_pair = pilot.obs[WEIGHT].reshape(-1, 2).mean(axis=1).repeat(2)
    # Each row's own threshold keeps the ratio of weights within its pair.
    thresholds = draws.threshold * pilot.obs[WEIGHT] / of_pair
    return reweighted_sample(pilot, thresholds, most / len(data.X))
