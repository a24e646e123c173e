"""The constants that best explain all rows, for latents such as log odds or a log scale."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.observations import WEIGHT, is_censored

# Rows that stand for all: enough to show one event in a thousand, or fewer where each costs more.
_ROWS, _COSTLY_ROWS = 2048, 256
# Constants to try, outward from 0: even steps for a log or a logit, and any size for other links.
_OUTWARD = np.concatenate(
    [[0], np.geomspace(1e-12, 0.1, 18), np.arange(0.25, 8, 0.25), np.geomspace(8, 1e12, 115)]
)
# Constants tried at once. One size for all calls, as a censored density is compiled.
_BLOCK = 33
_ZOOMS = 6  # each narrows the search 16-fold, to where rounding hides the maximum
_ROUNDS = 12  # of one latent at a time. They are nearly orthogonal, so about four are needed.
# Beside other latents, the pull to 0 is what this many rows would feel. It keeps a share of zeros
# or a dispersion, which constants may not need, off the plateau where its gradient vanishes.
_PULLED_ROWS = 20

Profile = Callable[[NDArray], NDArray]


def best_constants(
    likelihood: BaseLikelihood, obs: dict[str, NDArray], f: NDArray, sought: list[int]
) -> NDArray:
    """A constant for each `sought` latent, with the others at their values in f, (n, L).

    The rows must be weighted, and sorted by y.
    """
    is_alone = f.shape[1] == 1
    total = min(obs[WEIGHT].sum(), _ROWS if is_alone else _PULLED_ROWS)
    rows, shares = _representatives(obs, _ROWS if is_alone else _COSTLY_ROWS)
    obs, f = {name: values[rows] for name, values in obs.items()}, f[rows]

    def profile(latent: int, levels: NDArray) -> NDArray:
        """The mean log density at each of one latent's levels."""
        fits = []
        for block in levels.reshape(-1, _BLOCK):
            trial = np.repeat(f[None], _BLOCK, axis=0)
            trial[..., latent] = block[:, None]
            logs = likelihood.host_log_density(obs, trial[..., 0] if is_alone else trial)
            with np.errstate(all="ignore"):
                fits.append(np.sum(logs * shares, axis=1))
        return np.nan_to_num(np.concatenate(fits), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def best(latent: int) -> tuple[float, float]:
        has_unit = likelihood.support in ("real", "positive")
        return _maximum(lambda levels: profile(latent, levels), total, has_unit, not is_alone)

    if len(sought) > 1:  # a scale that is far off must be set before a shape makes up for it
        sought_in_order = sorted(sought, key=lambda latent: -best(latent)[1])
        for _ in range(_ROUNDS):
            before = f[0].copy()
            for latent in sought_in_order:
                f[:, latent] = best(latent)[0]
            if np.allclose(f[0], before, rtol=1e-6, atol=1e-6):
                break
        return f[0, sought]
    return np.array([best(latent)[0] for latent in sought])


def _representatives(obs: dict[str, NDArray], most: int) -> tuple[NDArray, NDArray]:
    """Rows that stand for all, and their shares: evenly spaced quantiles of y, if need be."""
    weights = obs[WEIGHT] / obs[WEIGHT].sum()
    most = _COSTLY_ROWS if is_censored(obs) else most
    if len(weights) <= most:
        rows = np.resize(np.arange(len(weights)), most if is_censored(obs) else len(weights))
        return rows, weights[rows] / np.bincount(rows)[rows]
    return np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most), np.full(
        most, 1 / most
    )


def _maximum(profile: Profile, rows: float, has_unit: bool, nearest: bool) -> tuple[float, float]:
    """The level at which `profile` is highest, and its height; or the peak `nearest` to 0."""

    def pulled(levels: NDArray) -> NDArray:
        # A faint pull to 0 keeps the level finite when, say, every count is 0.
        return profile(levels) - np.log1p(levels**2 / 16) / rows

    levels = np.concatenate([-_OUTWARD[::-1], _OUTWARD])
    fits = pulled(levels)
    if nearest:  # far out, the log gamma functions of a shape cancel and leave only rounding
        for outward in fits[len(_OUTWARD) :], fits[len(_OUTWARD) - 1 :: -1]:
            has_fallen = outward < np.maximum.accumulate(outward) - 1 / rows
            outward[np.logical_or.accumulate(has_fallen)] = -np.inf
    level, height = levels[np.argmax(fits)], fits.max()
    if not np.isfinite(height):
        return 0.0, height
    for _ in range(_ZOOMS):
        below, above = levels[levels < level], levels[levels > level]
        levels = np.linspace(below.max(initial=levels[0]), above.min(initial=levels[-1]), _BLOCK)
        # Where the level follows the unit of y, the pull would make the start depend on that unit.
        level = levels[np.argmax(profile(levels) if has_unit else pulled(levels))]
    return level, height
