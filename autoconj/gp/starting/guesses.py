"""A rough guess at each latent from y alone, and the likelihood's starting values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from autoconj.gp.parameters import REAL, Param
from autoconj.gp.parameters.calibration import calibrated_location, calibrated_scale
from autoconj.gp.parameters.weighted import median_of, merged, spread_of, tamed
from autoconj.gp.starting.censored import imputed
from autoconj.gp.starting.constants import best_constants
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT, is_censored, weights_of

# Noise starts below the signal: from above, a fit can settle on explaining nothing.
_NOISE_SHARE = 0.3
# Quadrature reaches about ten deviations out, where a softplus scale must still be positive.
_DEVIATIONS_TO_ZERO = 12


class Guess(NamedTuple):
    """What the rows suggest of one latent."""

    values: NDArray  # (n,), or (n, K) under the softmax
    signal: NDArray  # (n,): rises with the value that a row points to, in any units
    is_reading: bool = False  # whether y is a noisy reading of it. If not, `values` are constant.
    unit: float = 1.0  # a natural change of its level
    spread: float = 1.0  # its deviation between rows
    widest_spread: float = 0.0  # the same, should the outliers prove to be signal
    may_be_wiggly: bool = True  # False if wiggles in `signal` could be another latent's


def guess_latents(likelihood: BaseLikelihood, obs: dict[str, NDArray]) -> list[Guess]:
    """A guess for each latent that the likelihood names."""
    obs = {**obs, WEIGHT: weights_of(obs) * np.ones(len(obs["y"]))}
    y, weights = obs["y"], obs[WEIGHT]
    if likelihood.support == "categorical":
        log_counts = np.log1p(np.bincount(y.astype(int), weights, minlength=likelihood.latents))
        return [Guess(np.tile(log_counts - log_counts.mean(), (len(y), 1)), tamed(y, weights))]
    likelihood = likelihood.as_declared()
    readings, f = _readings_and_constants(likelihood, obs)
    units = np.ones(f.shape[1]) if len(readings) == f.shape[1] else _units(likelihood, obs, f[0])
    likelihood = started_likelihood(likelihood, readings.get(0))
    return [
        readings.get(latent)
        or Guess(
            f[:, latent],
            _preference(likelihood, obs, f, latent, unit),
            unit=unit,
            spread=min(unit, max(1.0, unit / _DEVIATIONS_TO_ZERO)),
            widest_spread=unit,
            may_be_wiggly=latent == 0 and not readings,
        )
        for latent, unit in enumerate(units)
    ]


def latent_signal(likelihood: BaseLikelihood, obs: dict[str, NDArray], latent: int = 0) -> NDArray:
    """A number for each row that rises with the value of a latent that the row points to."""
    return guess_latents(likelihood, obs)[latent].signal


def started_likelihood(likelihood: BaseLikelihood, first: Guess | None) -> BaseLikelihood:
    """The likelihood with its parameters calibrated to the guess at its first latent, if any."""
    noise = _NOISE_SHARE * first.spread if first and first.is_reading else 1.0

    def calibrated(name: str, param: Param) -> Param:
        power, dotted = likelihood.units.get(name, 0.0), f"likelihood.{name}"
        if power == 0:
            typical = 1.0 if param.value is None else param.value
            # A shape may grow until, like Student-t's nu, it has reached its limiting law.
            return calibrated_scale(param, dotted, typical, log_spread=1.0, reach=(8.0, 14.0))
        if param.bounds == REAL:
            return calibrated_location(param, dotted, 0.0, noise**power)
        # Noise may grow without harm, but must not shrink until it is lost to rounding.
        quieter, louder = 9.0 * abs(power), 25.0 * abs(power)
        reach = (quieter, louder) if power > 0 else (louder, quieter)
        return calibrated_scale(param, dotted, noise**power, log_spread=2 * abs(power), reach=reach)

    params = {name: calibrated(name, param) for name, param in likelihood.params.items()}
    return likelihood.with_params(params)


def _readings_and_constants(
    likelihood: BaseLikelihood, obs: dict[str, NDArray]
) -> tuple[dict[int, Guess], NDArray]:
    """The guesses at the latents that y is a reading of, and values (n, L) for all latents."""
    f, readings = np.zeros((len(obs["y"]), len(likelihood.latent_names))), {}
    # What a row says of f may depend on the parameters, so give them provisional values.
    provisional = started_likelihood(likelihood, None)
    for latent in range(f.shape[1]):
        # A reading may divide by a latent that has no value yet.
        guess = _reading(provisional, obs, f, latent) or _reading(
            provisional, obs, np.where(f == 0, 1.0, f), latent
        )
        if guess:
            readings[latent], level = guess, np.average(guess.values, weights=obs[WEIGHT])
            # With these residuals, a latent noise scale starts where a constant one would.
            f[:, latent] = guess.values - _NOISE_SHARE * (guess.values - level)
    if sought := [latent for latent in range(f.shape[1]) if latent not in readings]:
        # Given the readings, stand-ins serve as well as intervals, whose density must be compiled.
        distinct_f, distinct_obs = merged(f, as_exact(obs) if readings else obs)
        likelihood = started_likelihood(likelihood, readings.get(0))
        f[:, sought] = best_constants(likelihood, distinct_obs, distinct_f, sought)
    return readings, f


def _reading(
    likelihood: BaseLikelihood, obs: dict[str, NDArray], f: NDArray, latent: int
) -> Guess | None:
    """The guess at a latent, if y is a noisy reading of it when the others are at f."""
    weights, ends = obs[WEIGHT], likelihood.support_ends
    if f.shape[1] > 1:
        likelihood, obs = likelihood.given_others(latent, obs, f)
    if (found := likelihood.latent_guess(obs)) is None or not np.any(np.isfinite(found)):
        return None
    readings = np.asarray(found)
    if is_censored(obs):
        *at_ends, halved = (
            likelihood.latent_guess({**obs, "y": np.clip(y, *ends)})
            for y in (obs[LOWER], obs[UPPER], obs["y"] / 2)
        )
        points = [readings, *at_ends]  # a reading may fall with y, or have no limit at an open end
        usual = median_of(np.nan_to_num(np.abs(readings - halved), posinf=0), weights) or 1.0
        values, spread = imputed(
            readings, np.nanmin(points, 0), np.nanmax(points, 0), weights, usual
        )
    else:
        values = tamed(readings, weights)
        spread = float(spread_of(values, weights))
    untamed = float(spread_of(np.where(np.isfinite(readings), readings, values), weights))
    return Guess(values, values, True, spread, spread, untamed)


def _units(likelihood: BaseLikelihood, obs: dict[str, NDArray], levels: NDArray) -> NDArray:
    """The unit of each latent, found from how far its best constant moves when y is halved.

    A logit stays where it is and a log moves by about 1, so both have the unit 1. A softplus scale
    moves in proportion to y.
    """
    # No log or logit of a count needs this test, and few have a level beyond 8.
    is_large_count = likelihood.support == "count" and np.abs(levels).max() > 8
    if likelihood.support not in ("real", "positive") and not is_large_count:
        return np.ones(len(levels))
    halves = {name: obs[name] / 2 for name in ("y", LOWER, UPPER) if name in obs}
    if is_large_count:
        halves = {name: np.ceil(values) for name, values in halves.items()}
    halved = _readings_and_constants(likelihood, obs | halves)[1][0]
    moved = np.where(halved == 0, 0, np.abs(halved - levels) / np.log(2))  # 0: none was found
    # A log variance moves by 2. A scale that is small and has no link moves by about its own size.
    is_small_scale = (np.abs(levels) / 3 < moved) & (moved < 1 / 3)
    return np.where((moved > 2.5) | is_small_scale, moved, 1.0)


def _preference(
    likelihood: BaseLikelihood, obs: dict[str, NDArray], f: NDArray, latent: int, unit: float
) -> NDArray:
    """How much each row prefers a higher value. Unlike y, it allows for exposures and trials."""
    trial = f + unit * np.array([-0.5, 0.5])[:, None, None] * (np.arange(f.shape[1]) == latent)
    trial = trial if f.shape[1] > 1 else trial[..., 0]
    lower, higher = likelihood.host_log_density(as_exact(obs), trial)
    with np.errstate(all="ignore"):
        group = np.unique(np.nan_to_num(higher - lower), return_inverse=True)[1]
    # Normal scores of the ranks, since counts that span decades would leave only the peaks.
    shares = np.bincount(group, obs[WEIGHT]) / obs[WEIGHT].sum()
    return ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-12, 1 - 1e-12))[group]
