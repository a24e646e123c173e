"""The total of a density over y by brute force, sharing nothing with the code that derives C."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.likelihood.supports import Interval
from autoconj.likelihood.totals import on_line

_NODES = 8192  # Brute force: ten times the nodes of the rule under test.
_ZOOMS = 5  # Each narrows the mode by a factor of thousands, down to rounding.


def total_mass(
    log_density: Callable[[NDArray], Any], support: str, levels: int | None, ends: Interval
) -> tuple[float, float]:
    """The total, and a rough bound on what lies beyond the last node."""
    if support == "bounded":  # Only this map is shared: no grid in y reaches a beta law's ends.
        with np.errstate(all="ignore"):
            return _integral(on_line(lambda y: np.asarray(log_density(y)), ends), False)
    if support in ("real", "positive"):
        return _integral(log_density, support == "positive")
    y = np.array([-1.0, 1.0]) if support == "binary" else np.arange(float(levels or _NODES))
    masses = np.exp(np.nan_to_num(np.asarray(log_density(y)), nan=-np.inf))
    return float(masses.sum()), 0.0 if levels else 3 * _NODES * float(masses[-1])


def _integral(log_density: Callable[[NDArray], Any], in_logs: bool) -> tuple[float, float]:
    """The trapezoid rule in the log of the distance from the mode: any scale, and a kink there."""
    limit = 600.0 if in_logs else 1e100

    def logs(z: NDArray) -> NDArray:
        z = np.clip(z, -limit, limit)
        values = np.asarray(log_density(np.exp(z))) + z if in_logs else np.asarray(log_density(z))
        return np.where(np.isnan(values), -np.inf, values)

    grid = np.sinh(np.linspace(-20, 20, _NODES))
    for _ in range(_ZOOMS):
        best = int(np.clip(np.argmax(logs(grid)), 1, _NODES - 2))
        mode, grid = grid[best], np.linspace(grid[best - 1], grid[best + 1], _NODES)
    steps, step = np.linspace(-45, np.log(min(limit, 1e30) / 2), _NODES // 2, retstep=True)
    distances = np.exp(steps)
    masses = np.exp(logs(mode + np.r_[distances, -distances]).reshape(2, -1) + steps)
    return step * float(masses.sum()), 10 * float(masses[:, -1].sum())
