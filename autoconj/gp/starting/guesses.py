"""A rough guess at each latent from y alone, and the likelihood's starting values."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from autoconj.gp.parameters.weighted import median_of, merged, spread_of, tamed
from autoconj.gp.starting.censored import imputed
from autoconj.gp.starting.constants import best_constants, log_densities
from autoconj.gp.starting.likelihood import powers_of_y, started_likelihood
from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT, is_censored, weights_of

# Noise starts below the signal: from above, a fit can settle on explaining nothing.
_NOISE_SHARE = 0.3
# Quadrature reaches about ten deviations out, where a softplus scale must still be positive.
_DEVIATIONS_TO_ZERO = 12


class Guess(NamedTuple):
    """What the rows suggest of one latent."""

    values: NDArray  # (n,), or (n, K) under the softmax; constant unless y is a reading of it
    signal: NDArray  # (n,): rises with the value that a row points to, in any units
    unit: float = 1.0  # a natural change of its level
    spread: float = 1.0  # its deviation between rows
    widest_spread: float = 0.0  # the same, should the outliers prove to be signal
    may_be_wiggly: bool = True  # False if wiggles in `signal` could be another latent's


def guess_latents(
    likelihood: BaseLikelihood, obs: dict[str, NDArray]
) -> tuple[list[Guess], BaseLikelihood]:
    """A guess for each latent that the likelihood names, and the likelihood started to match."""
    obs = {**obs, WEIGHT: weights_of(obs) * np.ones(len(obs["y"]))}
    y, weights = obs["y"], obs[WEIGHT]
    if likelihood.support == "categorical":
        log_counts = np.log1p(np.bincount(y.astype(int), weights, minlength=likelihood.latents))
        log_odds = np.tile(log_counts - log_counts.mean(), (len(y), 1))
        return [Guess(log_odds, tamed(y, weights))], likelihood
    declared = likelihood.as_declared()
    f, readings, started = _readings_and_constants(declared, obs)
    units = np.ones(f.shape[1]) if len(readings) == f.shape[1] else _units(declared, obs, f[0])
    guesses = [
        readings.get(latent)
        or Guess(
            f[:, latent],
            _preference(started, obs, f, latent, unit),
            unit=unit,
            spread=min(unit, max(1.0, unit / _DEVIATIONS_TO_ZERO)),
            widest_spread=unit,
            may_be_wiggly=latent == 0 and not readings,
        )
        for latent, unit in enumerate(units)
    ]
    return guesses, likelihood.with_params(started.params)


def latent_signal(likelihood: BaseLikelihood, obs: dict[str, NDArray], latent: int = 0) -> NDArray:
    """A number for each row that rises with the value of a latent that the row points to."""
    return guess_latents(likelihood, obs)[0][latent].signal


def _readings_and_constants(
    likelihood: BaseLikelihood, obs: dict[str, NDArray]
) -> tuple[NDArray, dict[int, Guess], BaseLikelihood]:
    """Values (n, L) for all latents, guesses at those that y reads, and the started likelihood."""
    f, readings = np.zeros((len(obs["y"]), len(likelihood.latent_names))), {}
    # What a row says of f may depend on the parameters, so give them provisional values.
    provisional = started_likelihood(likelihood, 1.0, likelihood.units)
    for latent in range(f.shape[1]):
        # A reading may divide by a latent that has no value yet.
        guess = _reading(provisional, obs, f, latent) or _reading(
            provisional, obs, np.where(f == 0, 1.0, f), latent
        )
        if guess:
            readings[latent], level = guess, np.average(guess.values, weights=obs[WEIGHT])
            # With these residuals, a latent noise scale starts where a constant one would.
            residuals = guess.values - level if np.ptp(guess.values) else guess.spread
            f[:, latent] = guess.values - _NOISE_SHARE * residuals
    if 0 in readings:
        spread, units = readings[0].spread, likelihood.units
    else:
        spread = float(spread_of(tamed(obs["y"], obs[WEIGHT]), obs[WEIGHT]))
        units = powers_of_y(likelihood, obs | {"y": obs["y"] / spread})
    likelihood = started_likelihood(likelihood, _NOISE_SHARE * spread, units)
    if sought := [latent for latent in range(f.shape[1]) if latent not in readings]:
        # Given the readings, stand-ins serve as well as intervals, whose density must be compiled.
        distinct_f, distinct_obs = merged(f, as_exact(obs) if readings else obs)
        f[:, sought] = best_constants(likelihood, distinct_obs, distinct_f, sought)
    return f, readings, likelihood


def _reading(
    likelihood: BaseLikelihood, obs: Observations, f: NDArray, latent: int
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
        # A reading may fall with y, or have no limit at an open end.
        points: list[Any] = [readings, *at_ends]
        usual = median_of(np.nan_to_num(np.abs(readings - halved), posinf=0), weights) or 1.0
        values, spread = imputed(
            readings, np.nanmin(points, 0), np.nanmax(points, 0), weights, usual
        )
    else:
        values = tamed(readings, weights)
        spread = float(spread_of(values, weights))
    untamed = float(spread_of(np.where(np.isfinite(readings), readings, values), weights))
    return Guess(values, values, spread, spread, untamed)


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
    halved = _readings_and_constants(likelihood, obs | halves)[0][0]
    moved = np.where(halved == 0, 0, np.abs(halved - levels) / np.log(2))  # 0: none was found
    # A log variance moves by 2. A scale that is small and has no link moves by about its own size.
    is_small_scale = (np.abs(levels) / 3 < moved) & (moved < 1 / 3)
    return np.where((moved > 2.5) | is_small_scale, moved, 1.0)


def _preference(
    likelihood: BaseLikelihood, obs: dict[str, NDArray], f: NDArray, latent: int, unit: float
) -> NDArray:
    """How much each row prefers a higher value. Unlike y, it allows for exposures and trials."""
    trial = f + unit * np.array([-0.5, 0.5])[:, None, None] * (np.arange(f.shape[1]) == latent)
    lower, higher = log_densities(likelihood, as_exact(obs), trial)
    with np.errstate(all="ignore"):
        group = np.unique(np.nan_to_num(higher - lower), return_inverse=True)[1]
    # Normal scores of the ranks, since counts that span decades would leave only the peaks.
    shares = np.bincount(group, obs[WEIGHT]) / obs[WEIGHT].sum()
    return ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-12, 1 - 1e-12))[group]
