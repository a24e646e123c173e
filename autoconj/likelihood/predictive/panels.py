"""Many one-dimensional laws at once, from their log densities, as piecewise polynomials.

Panels grow outwards from a centre until no mass is left, and are halved until each is a
polynomial. For counts, the polynomial's mass on [k, k + 1) is P(y = k): the shortest panels hold
every count exactly, and a long one holds millions of them at the same cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from autoconj.likelihood.quadrature import LOBATTO, PANEL_SIZE, TO_LEGENDRE, count_rule

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes the (P, 1) indices of laws and (P, L) points, and gives (P, L) log densities."""

_TOLERANCE = 1e-6  # on a panel's last coefficients, relative to the mass beyond it
_NEGLIGIBLE = 1e-12  # a share of the mass that no quantile in use could show
_GROWTHS = 100  # each is fourfold
_HALVINGS = 40  # closes in on a kink to 1e-12 of its panel
_MOST_PANELS = 300  # a density with rounding noise would be halved for ever


@dataclass(frozen=True, eq=False)
class Laws:
    """R laws of at most P panels. `start` and `length` are (R, P), `below` is the mass before a
    panel, and `series` holds the Legendre coefficients of the mass within it."""

    start: np.ndarray
    length: np.ndarray
    below: np.ndarray
    series: np.ndarray
    log_mass: np.ndarray
    mean: np.ndarray
    discrete: bool

    @classmethod
    def fit(
        cls,
        log_density: LogDensity,
        centre: np.ndarray,
        width: np.ndarray,
        discrete: bool,
        statistic: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Self:
        """`centre` is near the mode, `width` roughly the peak's, and `mean` is of `statistic`."""
        count = len(centre)
        # Densities are taken relative to the peak. Probabilities need no scaling.
        at_centre = np.arange(count)[:, None], centre[:, None]
        top = np.zeros((count, 1)) if discrete else log_density(*at_centre)
        fitter = _Fitter(log_density, centre, top, discrete, statistic)
        law, start, length, series = fitter.refine(*fitter.cover(width))
        mass = np.bincount(law, series[:, 0, 0], count)
        moment = np.bincount(law, series[:, -1, 0], count)
        place = np.arange(len(law)) - np.searchsorted(law, law)

        def spread(values: np.ndarray, filler: float) -> np.ndarray:
            table = np.full((count, place.max() + 1, *values.shape[1:]), filler)
            table[law, place] = values
            return table

        with np.errstate(divide="ignore", invalid="ignore"):
            shares = spread(series[:, 0] / mass[law, None], 0.0)
            log_mass, mean = top[:, 0] + np.log(mass), fitter.offset + moment / mass
        below = np.cumsum(shares[..., 0], axis=1) - shares[..., 0]
        within = legendre.legint(shares, lbnd=-1, scl=0.5, axis=2)
        start, length = spread(start, np.inf), spread(length, 1.0)
        return cls(start, length, below, within, log_mass, mean, discrete)

    @property
    def unsound(self) -> np.ndarray:
        """The laws whose mass is not 1: part of it was missed, or lost to rounding."""
        return np.flatnonzero(~(np.abs(self.log_mass) < 3e-3))

    def cdf(self, t: np.ndarray) -> np.ndarray:
        """The mass below (R, J) points."""
        start, length, below, series = self._panel(self.start[:, None] <= t[..., None])
        x = np.clip(2 * (t - start) / length - 1, -1, 1)
        return below + legendre.legval(x, series, tensor=False)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """(R, J). For counts, the least k with P(y <= k) >= the probability."""
        reached = (self.below[:, None] < probabilities[:, None]) & np.isfinite(self.start[:, None])
        start, length, below, series = self._panel(reached)
        low, high = np.zeros_like(length), length
        for _ in range(52):
            middle = np.ceil((low + high) / 2) if self.discrete else (low + high) / 2
            mass = below + legendre.legval(2 * middle / length - 1, series, tensor=False)
            short = mass < probabilities
            low, high = np.where(short, middle, low), np.where(short, high, middle)
            if self.discrete and (high - low <= 1).all():
                break
        return start + high - self.discrete

    def _panel(self, reached: np.ndarray) -> tuple[np.ndarray, ...]:
        at = np.arange(len(reached))[:, None], np.maximum(reached.sum(axis=2) - 1, 0)
        return self.start[at], self.length[at], self.below[at], np.moveaxis(self.series[at], -1, 0)


class _Fitter:
    """Panels are four arrays: law, start, length, and (P, integrands, nodes) coefficients."""

    def __init__(
        self,
        log_density: LogDensity,
        centre: np.ndarray,
        top: np.ndarray,
        discrete: bool,
        statistic: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self.log_density, self.centre, self.top = log_density, centre, top
        self.discrete, self.statistic = discrete, statistic
        self.offset = statistic(centre) if statistic and not discrete else np.zeros_like(centre)

    def cover(self, width: np.ndarray) -> list[np.ndarray]:
        """Panels on both sides in step, so that the slow tails of a symmetric law cancel."""
        centre, law = self.centre, np.arange(len(self.centre))
        if self.discrete:
            centre, width = (
                PANEL_SIZE * (centre // PANEL_SIZE),
                PANEL_SIZE * np.ceil(width / PANEL_SIZE),
            )
        parts, near, far, total = [], np.zeros_like(width), width, 0.0
        for _ in range(_GROWTHS):
            start = np.stack([centre[law] - far, centre[law] + near])
            end = start + (far - near)
            start = np.maximum(start, 0.0) if self.discrete else start
            real = end > start
            owner = np.broadcast_to(law, start.shape)[real]
            parts.append(self._panels(owner, start[real], (end - start)[real]))
            series = np.zeros((*real.shape, *parts[-1][3].shape[1:]))
            series[real] = parts[-1][3]
            total = total + np.abs(series[..., 0]).sum(axis=0)
            ends = np.abs([series[0] @ (-1.0) ** np.arange(PANEL_SIZE), series[1].sum(axis=-1)])
            downwards, upwards = (ends > _NEGLIGIBLE * total).any(axis=2)
            # Counts are followed all the way to 0, which may have a mass of its own.
            more = upwards | (start[0] > 0 if self.discrete else downwards)
            if not more.any():
                break
            law, near, far, total = law[more], far[more], 4 * far[more], total[more]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def refine(self, *panels: np.ndarray) -> tuple[np.ndarray, ...]:
        for halvings in range(_HALVINGS + 1):
            order = np.lexsort((panels[1], panels[0]))
            law, start, length, series = panels = tuple(column[order] for column in panels)
            rough = self._rough(law, length, series)
            if halvings == _HALVINGS or not rough.any():
                break
            first = length[rough] / 2
            first = PANEL_SIZE * (first // PANEL_SIZE) if self.discrete else first
            halves = self._panels(
                np.tile(law[rough], 2),
                np.concatenate([start[rough], start[rough] + first]),
                np.concatenate([first, length[rough] - first]),
            )
            panels = tuple(
                np.concatenate([old[~rough], new]) for old, new in zip(panels, halves, strict=True)
            )
        return panels

    def _rough(self, law: np.ndarray, length: np.ndarray, series: np.ndarray) -> np.ndarray:
        size = np.abs(series[..., 0]) + 1e-300
        totals = np.add.reduceat(size, np.flatnonzero(np.diff(law, prepend=-1)))[law]
        share = size[:, 0] / totals[:, 0]
        through = np.cumsum(share) - law
        tail = np.maximum(np.minimum(through, 1 - through + share), 1e-7)
        allowed = _TOLERANCE * totals * (1e-2 if self.statistic else tail[:, None])
        rough = (np.abs(series[..., -2:]).sum(axis=-1) > allowed).any(axis=1)
        shortest = np.maximum(2 * PANEL_SIZE * self.discrete, 1e-13 * np.abs(self.centre[law]))
        return rough & (length >= shortest) & (np.bincount(law)[law] < _MOST_PANELS)

    def _panels(self, law: np.ndarray, start: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
        if self.discrete:
            lengths, which = np.unique(length, return_inverse=True)
            offsets, to_legendre = (x[which] for x in count_rule(lengths))
        else:
            offsets, to_legendre = length[:, None] * LOBATTO, TO_LEGENDRE
        t = start[:, None] + offsets
        # Where a formula fails, far out or off its support, there is no mass.
        with np.errstate(invalid="ignore", over="ignore"):
            logs = self.log_density(law[:, None], t) - self.top[law]
            values = [np.exp(np.minimum(np.where(logs < np.inf, logs, -np.inf), 100.0))]
            if self.statistic:
                gaps = self.statistic(t) - self.offset[law, None]
                values.append(np.where(values[0] > 0, values[0] * gaps, 0.0))
        series = np.stack(values, axis=1) @ np.swapaxes(to_legendre, -1, -2)
        return [law, start, length, series * length[:, None, None]]
