"""Runs the emitted source, on NumPy, against the formulas as they were typed, in mpmath."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.probes import Precise, Probe
from autoconj.compiler.derivation import Derivation
from autoconj.likelihood.emitted import load
from autoconj.likelihood.special import TINY

_ORDINARY_TOLERANCE = 1e-9  # Seven digits short of float64, which stable code keeps.
_START_TOLERANCE = 1e-7  # A start may be far from ordinary values.
_EXTREME_TOLERANCE = 1e-5  # Still far below anything that a posterior could show.
_REACHES = (1e6, 1e4, 1e2, 10.0)  # How far to move a parameter; each failure falls back.
# Both tails, and the range in which a series hands over to the direct formula.
_RADII = (1e-12, 1e-6, 3e-3, 0.07, 0.6, 7.0, 300.0, 1e6, 1e12)
_FEW_RADII = (1e-12, 0.6, 1e12)  # Enough where only the parameters have moved.
_LATENTS = (0.3, -2.0, 9.0, -30.0)  # The last two are where a naive link function rounds to 0 or 1.
# Values of a further latent, with the tolerance at each. A scale or a shape exp(s) spans eight
# decades between the first ones; the last are so far out that only a gross error matters.
_OTHER_LATENTS = {0.0: 1e-5, -9.0: 1e-5, 9.0: 1e-5, -25.0: 1e-2, 25.0: 1e-2}
_NEAR_THE_PEAK = (1e-9, -1e-3)  # Values of h at which terms in |h| cancel.
# Two precisions that agree give a verdict; the second pair sees past float64's range.
_DIGITS = (60, 90, 370, 400)
_LOWEST = -1e300  # Anything lower counts as equal, since float64 overflows.
_ANY_F = Domain(-np.inf, np.inf)
_FARTHEST_THRESHOLD = 1e4  # Beyond this, nested exponentials in f are too dear for mpmath.
_NO_CANCELLATION = -500.0  # A log density above this does not round to log(0) in 400 digits.


def check_everywhere(derivation: Derivation, source: str) -> dict[Symbol, Domain]:
    """Refuse code that strays from the declaration; return the ranges in which it does not."""
    check, tried = _Check(derivation, source), probes.ordinary(derivation.domains)
    for probe in tried:
        check.density(probe, _ORDINARY_TOLERANCE)
    for other, value in itertools.product(derivation.reading.other_latents, _OTHER_LATENTS):
        check.density({**tried[-1], other: value}, _OTHER_LATENTS[value], _LATENTS[:2])
    if derivation.reading.strict:
        for probe in probes.all_settings(derivation.domains):
            check.conditions(probe)
    return check_phi(derivation, source)


def check_phi(derivation: Derivation, source: str) -> dict[Symbol, Domain]:
    """The same for log phi alone, which is all that the conditional of a later latent adds."""
    check, tried = _Check(derivation, source), probes.ordinary(derivation.domains)
    for probe in tried:
        check.phi(probe, _RADII, _ORDINARY_TOLERANCE)

    def furthest(symbol: Symbol, domain: Domain, end: float) -> float:
        # A bound on data or on a scale would bite unnoticed in other units, so there is none.
        reaches = _REACHES[:1] if domain.is_data or derivation.units[symbol.name] else _REACHES
        for reach in reaches:
            value = probes.extreme(domain, end, _LATENTS[2] if domain.is_latent else reach)
            try:
                probe = {**tried[0], symbol: value}
                # A row whose data make the code overflow is refused when it is met.
                if not (domain.is_data and check.overflows(probe)):
                    check.phi(probe, _FEW_RADII, _EXTREME_TOLERANCE)
            except ValueError:
                if reach == reaches[-1]:
                    raise
            else:
                break
        return end if reach == reaches[0] else value

    return {
        symbol: replace(d, low=furthest(symbol, d, d.low), high=furthest(symbol, d, d.high))
        for symbol, d in derivation.domains.items()
    }


def check_start(derivation: Derivation, source: str) -> None:
    """The same, at the starting values."""
    check, start = _Check(derivation, source), probes.ordinary(derivation.domains)[0]
    check.phi(start, _RADII, _START_TOLERANCE)
    check.density(start, _START_TOLERANCE)
    check.conditions(start)


def _agree(
    first: Sequence[Any], exact: Sequence[Any], floors: Sequence[float], tolerance: float
) -> bool:
    pairs = zip(first, exact, floors, strict=True)
    return all(abs(a - b) <= tolerance * (abs(b) + floor) < np.inf for a, b, floor in pairs)


class _Check:
    def __init__(self, derivation: Derivation, source: str) -> None:
        self.derivation, self.module = derivation, load(source, on_numpy=True)
        self.r, self.y, self.f = derivation.reading.variables
        self.supplied = derivation.normaliser.factor / derivation.declared_factor
        self.seen: list[Probe] = []

    @np.errstate(all="ignore")
    def overflows(self, probe: Probe) -> bool:
        values = probes.by_name(probe)
        return not np.isfinite(self._emitted(np.array(_LATENTS), values)).any()

    @np.errstate(all="ignore")
    def phi(self, probe: Probe, radii: Sequence[float], tolerance: float) -> None:
        if self.derivation.augmentation is None:
            return
        phi, values = self.derivation.augmentation.parts.phi, probes.by_name(probe)
        probe = {symbol: value for symbol, value in probe.items() if phi.has(symbol)}
        if probe in self.seen:
            return
        # The complex step that NumPy takes for a derivative needs r > 0.
        points = np.array([*radii, TINY])
        logs = self.module.log_phi(points, values["y"], values)
        means = self.module.omega(points, values["y"], values)
        compared = [
            self._compare(
                "log phi and -phi'/phi are",
                (log, mean),
                functools.partial(
                    Precise.log_and_mean, phi=phi, probe=probe, r=self.r, radius=radius
                ),
                (1.0, 1e-250),
                tolerance,
                {self.r: radius, **probe},
            )
            for radius, log, mean in zip(radii, logs, means, strict=False)
        ]
        if not any(compared):
            self._refuse("mpmath cannot evaluate phi", probe)
        if not (np.isfinite(logs[-1]) and 0 <= means[-1] < np.inf):
            self._refuse("log phi or its slope is wrong", {self.r: 0.0, **probe})
        self.seen.append(probe)

    @np.errstate(all="ignore")
    def density(self, probe: Probe, tolerance: float, at: Sequence[float] = _LATENTS) -> None:
        """At ordinary values, the emitted density is accurate over a wide range of f."""
        values, latents = probes.by_name(probe), np.array(at)
        if self.derivation.augmentation is not None:
            _, a, b = self.module.affine(values["y"], values)
            has_peak = a and np.isfinite(b / a) and at == _LATENTS
            latents = np.append(latents, (np.array(_NEAR_THE_PEAK) - b) / a if has_peak else [])
        logs = self._emitted(latents, values)
        # A continuous y may lie outside a bounded density, but f can be anything.
        undefined = np.isnan(logs)
        is_inside = self._is_finite_ordinarily(probe)
        if any(probe[other] == 0 for other in self.derivation.reading.other_latents):
            undefined |= is_inside & np.isinf(logs)  # Such as a scale with no link.
        is_inside |= self.derivation.domains[self.y].integer
        if undefined.any() and (is_inside or not undefined.all()):
            where = probes.describe({self.f: latents[np.argmax(undefined)], **probe})
            names = " and ".join(self.derivation.declaration.latents)
            raise ValueError(
                f"The log density is not a real number{where}. It must be defined for every "
                f"{names}: pass that through a link such as exp or sigmoid, and bound the "
                "parameters."
            )
        self._compare_densities(probe, latents[~undefined], logs[~undefined], tolerance)

    def _is_finite_ordinarily(self, probe: Probe) -> bool:
        """Whether the density is finite once the other latents are back at ordinary values."""
        others = {s: d.typical for s, d in self.derivation.domains.items() if d.is_latent}
        values = probes.by_name(probe | others)
        return bool(np.isfinite(self._emitted(np.array(_LATENTS[:1]), values)).all())

    @np.errstate(all="ignore")
    def conditions(self, setting: Probe) -> None:
        """At 0 and on each side of every condition in y and f, the right branch is taken."""
        reading, augmentation = self.derivation.reading, self.derivation.augmentation
        if (
            augmentation
            and augmentation.parts.phi.has(sympy.Piecewise)
            and reading.is_defined(setting)
        ):
            self.phi(setting, _FEW_RADII, _EXTREME_TOLERANCE)
        for y in reading.outcomes(probes.by_name(setting)):
            probe = {**setting, self.y: y}
            values = probes.by_name(probe)
            thresholds = reading.typed.thresholds(self.f.name, values, corners=True)
            latents = np.array([0.0, *_LATENTS[:2], y, *_ANY_F.around(thresholds)])
            logs = self._emitted(latents, values)
            # Rows at which the code is not finite are refused when they are met.
            kept = np.isfinite(logs) & (np.abs(latents) < _FARTHEST_THRESHOLD)
            self._compare_densities(probe, latents[kept], logs[kept], _EXTREME_TOLERANCE)

    def _emitted(self, latents: np.ndarray, values: dict[str, np.float64]) -> np.ndarray:
        """The emitted log density, without the part of C that is found by quadrature."""
        logs = self.module.log_density(latents, values["y"], values) + 0 * latents
        has_integral = self.derivation.normaliser.integral is not None
        return logs + self.module.log_integral(values) if has_integral else logs

    def _compare_densities(
        self, probe: Probe, latents: np.ndarray, logs: np.ndarray, tolerance: float
    ) -> None:
        values, typed = probes.by_name(probe), self.derivation.reading.typed
        if values["y"] < self.derivation.normaliser.first_count != 0 or not len(latents):
            return
        size = 1 + abs(self.module.log_c(values["y"], values))
        for latent, log in zip(latents, logs, strict=True):
            point = {self.f: latent, **probe}
            exact = functools.partial(self._log_density, point)
            try:
                self._compare(
                    "the log density is", (max(log, _LOWEST),), exact, (size,), tolerance, point
                )
            except ValueError:
                if not typed.is_borderline(probes.by_name(point)):
                    raise

    def _log_density(self, point: Probe, precise: Precise) -> list:
        """The formula as typed, times whatever part of C the compiler supplied."""
        mp, typed = precise.mp, self.derivation.reading.typed
        log = typed(probes.by_name(point), mp.dps) + mp.log(precise.of(self.supplied, point))
        return [_LOWEST if mp.isfinite(log) and log.real < _LOWEST else log]

    def _compare(
        self,
        what: str,
        emitted: Sequence[float],
        exact: Callable[[Precise], list],
        floors: Sequence[float],
        tolerance: float,
        where: Probe,
    ) -> bool:
        """False if there is no verdict: a formula may cancel beyond mpmath's digits too."""
        previous = None
        for digits in _DIGITS:
            values = exact(Precise(digits))
            if _agree(emitted, values, floors, tolerance):
                return True
            # Two precisions can both round a faint slope to exactly 0, and so agree on nothing.
            resolved = all(values) or digits == _DIGITS[-1]
            if resolved and previous is not None and _agree(previous, values, floors, 1e-14):
                got, wanted = (
                    ", ".join(f"{float(x.real):.12g}" for x in v) for v in (emitted, values)
                )
                self._refuse(f"{what} {got}, where mpmath has {wanted},", where)
            previous = values
        if values[0] == -np.inf and emitted[0] > _NO_CANCELLATION:
            self._refuse(f"{what} {emitted[0]:.12g}, where mpmath has -inf,", where)
        return False

    def _refuse(self, fault: str, where: Probe) -> None:
        raise ValueError(
            f"The emitted code failed its check: {fault}{probes.describe(where)}. Write the "
            "formula so that no large terms cancel, or keep the parameters where it holds with "
            "Param(value, bounds=(low, high))."
        )
