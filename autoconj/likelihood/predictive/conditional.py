"""Where p(y|f) lies on the working scale t and what shape it has, from its log density alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from autoconj.errors import NumericalError
from autoconj.likelihood.predictive.evaluation import conditional_term, evaluate
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.panels import Laws
from autoconj.likelihood.predictive.scale import WorkingScale

LAWS_AT_ONCE = 2048  # Bounds the memory of the panels.

# The first grid for a mode: every decade where data usually lie, and sparse beyond.
_MAGNITUDES = 10.0 ** np.array([*range(-12, 0, 3), *range(10), 12, 15, 20, 30, 50, 100, 200])
_MASS_ROUNDING = 1e-6  # A smaller error in the total may be that of the quadrature.
_MOST_EXCESS = 1e3  # Taking away more mass than this would leave too few digits.
_ZOOM = np.linspace(0, 1, 15)  # Each round narrows the bracket sevenfold.
# Offsets from f in widths of the peak; symmetric, to test for symmetry.
_PROBES = np.array([-8.0, -2.0, -0.7, -0.2, 0.0, 0.2, 0.7, 2.0, 8.0])


@dataclass(frozen=True, eq=False)
class Conditionals:
    """R laws p(y|f), each with its own setting of the parameters, row and f: all (R,)."""

    mixture: Mixture
    setting: np.ndarray
    row: np.ndarray
    f: np.ndarray

    @classmethod
    def at(cls, mixture: Mixture, setting: Any, row: Any, f: Any) -> "Conditionals":
        return cls(mixture, *(x.ravel() for x in np.broadcast_arrays(setting, row, f)))

    @property
    def support(self) -> str:
        return self.mixture.likelihood.support

    @property
    def scale(self) -> WorkingScale:
        return WorkingScale(self.mixture)

    def log_density(self, law: np.ndarray, t: np.ndarray) -> np.ndarray:
        def of_y(mixture: Mixture, law: np.ndarray, y: np.ndarray) -> np.ndarray:
            where = self.setting[law], self.row[law]
            logs = evaluate(conditional_term, mixture, *where, y, self.f[law])
            return np.where(np.isnan(logs), -np.inf, logs)

        return self.scale.log_density(of_y)(law, t)

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode of each law, and roughly the distance over which its density falls by e."""
        mode, top, width = self._modes()
        law = np.arange(len(mode))
        while len(law):
            t = mode[law, None] + width[law, None] * np.array([-1.0, 1.0])
            flat = self.log_density(law[:, None], t).min(axis=1) > top[law] - 0.5
            law = law[flat & (width[law] < 1e300)]
            width[law] *= 3
        return mode, width

    def means(self) -> np.ndarray:
        """E[y|f]."""
        means = []
        for first in range(0, len(self.f), LAWS_AT_ONCE):
            cut = slice(first, first + LAWS_AT_ONCE)
            part = Conditionals(self.mixture, self.setting[cut], self.row[cut], self.f[cut])
            scale = self.scale
            laws = Laws.fit(part.log_density, *part.peaks(), scale.is_discrete, scale.to_y)
            if np.isfinite(scale.ends).all() and 0 in scale.ends:
                # y is resolved next to 0, so any mass that is misjudged lies at the other end.
                missing = -np.expm1(laws.log_mass)
                part._refuse(np.flatnonzero(~((missing < 0.5) & (missing > -_MOST_EXCESS))))
                missing[np.abs(missing) < _MASS_ROUNDING] = 0.0
                means.append(laws.mean + missing * (sum(scale.ends) - laws.mean))
            else:
                part._refuse(laws.unsound)
                means.append(laws.mean)
        return np.concatenate(means)

    def _refuse(self, laws: np.ndarray) -> None:
        if len(laws):
            raise NumericalError(
                f"p(y|f) cannot be summed over y in floating point at f = {self.f[laws[0]]:.6g}. "
                "Check the known quantities, and look at predict_f for rows far from the data."
            )

    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Zoom in on the best of a coarse grid, until the density is level around it."""
        discrete = self.support == "count"
        law = np.arange(len(self.f))
        if discrete:
            t = np.tile([0.0, *_MAGNITUDES[_MAGNITUDES >= 1]], (len(law), 1))
        else:
            grid = np.tile([0.0, *_MAGNITUDES, *-_MAGNITUDES], (len(law), 1))
            # A nudge keeps f off the grid: a repeated point would close the bracket.
            t = np.sort(np.column_stack([grid, self.f * (1 + 1e-13) + 1e-290]), axis=1)
        mode, top, step = (np.empty(len(law)) for _ in range(3))
        while len(law):
            logs = self.log_density(law[:, None], t)
            if discrete:  # extra zeros must not hide the body of the law
                logs[t == 0] = -1e300
            best, each = logs.argmax(axis=1), np.arange(len(law))
            sides = np.clip([best - 1, best + 1], 0, t.shape[1] - 1)
            low, high = t[each, sides]
            mode[law], top[law], step[law] = t[each, best], logs[each, best], high - low
            lost = ~np.isfinite(top[law]) | (np.abs(mode[law]) > 0.99 * self.scale.limit)
            self._refuse(law[lost])
            level = logs[each, sides].min(axis=0) > top[law] - 0.01
            resolution = np.maximum(1e-14 * np.abs(mode[law]), 14.0 if discrete else 1e-280)
            more = ~level & (high - low > resolution)
            law, t = law[more], low[more, None] + (high - low)[more, None] * _ZOOM
            t = np.round(t) if discrete else t
        return mode, top, step


class Traits(NamedTuple):
    """Properties of p(y|f) that held at every point tested, and that allow faster predictions."""

    has_mean: bool
    is_additive: bool  # t is f plus noise that does not depend on f
    is_symmetric: bool  # additive, and y is as likely above f as below
    is_check_loss: bool  # additive, and the log density is a straight line on either side of f


def find_traits(mixture: Mixture) -> Traits:
    """Probe p(y|f) at the extremes of f, of each parameter and of each known quantity."""

    def extremes(columns: dict[str, np.ndarray]) -> np.ndarray:
        return np.unique(
            [0, *(pick(x) for x in columns.values() for pick in (np.argmin, np.argmax))]
        )

    spread = np.sqrt(mixture.variance)
    low, high = (mixture.mean - 3 * spread).min(), (mixture.mean + 3 * spread).max()
    f = np.array([low, 0.4 * low + 0.6 * high, high])
    settings, rows = extremes(mixture.settings), extremes(mixture.known)
    laws = Conditionals.at(mixture, settings[:, None], rows, f[:, None, None])
    each = np.arange(len(laws.f))[:, None]
    if laws.support == "count":
        return Traits(not _has_slow_tail(laws, np.array([[1e11, 1e13]]), 1.05, 2.02), *[False] * 3)
    mode, width = (x[:, None] for x in laws.peaks())
    if laws.support != "real":
        open_sides = np.array([-1.0, 1.0])[np.isinf(laws.scale.ends)]
        far = np.array([[600.0, 620.0]])
        has_mean = not any(_has_slow_tail(laws, x * far, -1e-6, 1 + 1e-6) for x in open_sides)
    else:
        far = (np.abs(mode) + width) * np.array([1e20, 1e30])
        has_mean = not any(_has_slow_tail(laws, side, 1, 2 + 1e-6) for side in (far, -far))

    offsets = np.tile(width[: len(width) // 3], (3, 1)) * _PROBES
    logs = laws.log_density(each, laws.f[:, None] + offsets).reshape(3, -1, len(_PROBES))
    rounding = 1e-7 + 1e-14 * np.abs(f).max() / width.min()

    def same(first: np.ndarray, second: np.ndarray) -> bool:
        return bool(np.allclose(first, second, rtol=rounding, atol=rounding))

    additive = bool(np.isfinite(logs[..., 3:6]).all()) and same(logs, logs[0])
    if not additive or laws.support != "real":
        return Traits(has_mean, additive, False, False)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(logs) / np.diff(_PROBES)
    straight = same(slopes[..., :4], slopes[..., :1]) and same(slopes[..., 4:], slopes[..., -1:])
    return Traits(has_mean, True, same(logs, logs[..., ::-1]), straight)


def _has_slow_tail(laws: Conditionals, far: np.ndarray, lowest: float, highest: float) -> bool:
    """Whether a density falls between two far points as a power of y too low to leave a mean."""
    logs = laws.log_density(np.arange(len(laws.f))[:, None], far)
    log_y = np.log(np.abs(far)) if laws.support in ("real", "count") else np.abs(far)
    with np.errstate(invalid="ignore"):
        power = -np.diff(logs) / np.diff(log_y)
    return bool(((power > lowest) & (power < highest)).any())
