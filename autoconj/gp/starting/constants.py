"""The constants that best explain all rows, for latents such as log odds or a log scale."""

from collections.abc import Callable
from functools import partial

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
    rows, shares = representatives(obs, _ROWS if is_alone else _COSTLY_ROWS)
    obs, f = {name: values[rows] for name, values in obs.items()}, f[rows]

    has_unit = likelihood.support in ("real", "positive")

    def profile(f: NDArray, latent: int, levels: NDArray) -> NDArray:
        """The mean log density at each of one latent's levels."""
        fits = []
        for block in levels.reshape(-1, _BLOCK):
            trial = np.repeat(f[None], _BLOCK, axis=0)
            trial[..., latent] = block[:, None]
            with np.errstate(all="ignore"):
                fits.append(np.sum(log_densities(likelihood, obs, trial) * shares, axis=1))
        return np.nan_to_num(np.concatenate(fits), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def climb(order: NDArray) -> tuple[float, list[float]]:
        """The height and the constants that are reached by setting one latent at a time."""
        own = f.copy()
        for _ in range(_ROUNDS if len(sought) > 1 else 1):
            before = own[0].copy()
            for latent in order:
                along, near = partial(profile, own, latent), None if is_alone else own[0, latent]
                own[:, latent], height = _maximum(along, total, has_unit, near)
            if np.allclose(own[0], before, rtol=1e-6, atol=1e-6):
                break
        return height - _pull(own[0, sought], total).sum(), own[0, sought].tolist()

    # Whichever is set first makes up for the others, so each has its turn.
    return np.array(max(climb(np.roll(sought, turn)) for turn in range(len(sought)))[1])


def log_densities(likelihood: BaseLikelihood, obs: dict[str, NDArray], f: NDArray) -> NDArray:
    """Each row's log density, for f that has a last axis over the latents even if there is one."""
    return likelihood.host_log_density(obs, f if f.shape[-1] > 1 else f[..., 0])


def _pull(levels: NDArray, rows: float) -> NDArray:
    """A faint penalty that keeps a level finite when, say, every count is 0."""
    return np.log1p(levels**2 / 16) / rows


def representatives(obs: dict[str, NDArray], most: int) -> tuple[NDArray, NDArray]:
    """Rows that stand for all, and their shares: evenly spaced quantiles of y, if need be."""
    weights = obs[WEIGHT] / obs[WEIGHT].sum()
    most = _COSTLY_ROWS if is_censored(obs) else most
    if len(weights) <= most:
        rows = np.resize(np.arange(len(weights)), most if is_censored(obs) else len(weights))
        return rows, weights[rows] / np.bincount(rows)[rows]
    return np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most), np.full(
        most, 1 / most
    )


def _maximum(
    profile: Profile, rows: float, has_unit: bool, near: float | None
) -> tuple[float, float]:
    """The level at which `profile` is highest, and its height; or else the peak `near` a level."""
    levels = np.concatenate([-_OUTWARD[::-1], _OUTWARD])
    fits = profile(levels) - _pull(levels, rows)
    if near is not None:  # far out, a shape's log gamma functions cancel and leave only rounding
        place = np.searchsorted(levels, near)
        for outward in fits[place:], fits[:place][::-1]:
            has_fallen = outward < np.maximum.accumulate(outward) - 1 / rows
            outward[np.logical_or.accumulate(has_fallen)] = -np.inf
    if not np.isfinite(fits.max()):
        return 0.0, -np.inf
    level = levels[np.argmax(fits)]
    for _ in range(_ZOOMS):
        below, above = levels[levels < level], levels[levels > level]
        levels = np.linspace(below.max(initial=levels[0]), above.min(initial=levels[-1]), _BLOCK)
        fits = profile(levels)
        # Where the level follows the unit of y, the pull would make the start depend on that unit.
        level = levels[best := np.argmax(fits if has_unit else fits - _pull(levels, rows))]
    return level, fits[best]
