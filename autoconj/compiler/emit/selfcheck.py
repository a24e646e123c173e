"""Runs the emitted source, on NumPy, against the declared formulas in mpmath."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.probes import Precise, Probe
from autoconj.compiler.derivation import Derivation
from autoconj.compiler.syntax.domain import Domain
from autoconj.likelihood.emitted import load
from autoconj.likelihood.special import TINY

_ORDINARY_TOLERANCE = 1e-9
_START_TOLERANCE = 1e-7
_EXTREME_TOLERANCE = 1e-5
_REACHES = (1e6, 1e4, 1e2, 10.0)
_RADII = (1e-12, 1e-6, 3e-3, 0.07, 0.6, 7.0, 300.0, 1e6, 1e12)
_FEW_RADII = (1e-12, 0.6, 1e12)
_LATENTS = (0.3, -2.0, 9.0, -30.0)
_NEAR_THE_PEAK = (1e-9, -1e-3)
_DIGITS = (60, 90, 370, 400)
_LOWEST = -1e300
_STEP = 1e-20


def check_everywhere(derivation: Derivation, source: str) -> dict[Symbol, Domain]:
    """Refuse code that strays from the declaration; return the ranges in which it does not."""
    check, tried = _Check(derivation, source), probes.ordinary(derivation.domains)
    for probe in tried:
        check.phi(probe, _RADII, _ORDINARY_TOLERANCE)
        check.density(probe, _ORDINARY_TOLERANCE)

    def furthest(symbol: Symbol, domain: Domain, end: float) -> float:
        # A bound on data or on a scale would bite unnoticed in other units, so there is none.
        reaches = _REACHES[:1] if domain.is_data or derivation.units[symbol.name] else _REACHES
        for reach in reaches:
            value = probes.extreme(domain, end, reach)
            try:
                check.phi({**tried[0], symbol: value}, _FEW_RADII, _EXTREME_TOLERANCE)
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


def _agree(
    first: Sequence[Any], exact: Sequence[Any], floors: Sequence[float], tolerance: float
) -> bool:
    pairs = zip(first, exact, floors, strict=True)
    return all(abs(a - b) <= tolerance * (abs(b) + floor) < np.inf for a, b, floor in pairs)


class _Check:
    def __init__(self, derivation: Derivation, source: str) -> None:
        self.derivation, self.module = derivation, load(source, on_numpy=True)
        self.r, self.y, self.f = (derivation.symbols[name] for name in "ryf")
        self.seen: list[Probe] = []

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
                functools.partial(self._log_and_mean, phi, probe, radius),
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

    def _log_and_mean(self, phi: Expr, probe: Probe, radius: float, precise: Precise) -> list:
        step = precise.mp.mpf(radius) * _STEP
        here, there = (precise.of(phi, {**probe, self.r: x}) for x in (radius, radius + step))
        log, further = precise.mp.log(here), precise.mp.log(there)
        return [log, (log - further) / step]

    @np.errstate(all="ignore")
    def density(self, probe: Probe, tolerance: float) -> None:
        derivation, values = self.derivation, probes.by_name(probe)
        y, latents, kernel = values["y"], np.array(_LATENTS), derivation.log_density
        if derivation.augmentation is not None:
            parts, (_, a, b) = derivation.augmentation.parts, self.module.affine(y, values)
            kernel = parts.g * self.f + sympy.log(parts.phi, evaluate=False)
            latents = np.append(latents, (np.array(_NEAR_THE_PEAK) - b) / a if a else [])
        logs = self.module.log_density(latents, y, values) + 0 * latents
        if derivation.normaliser.integral is not None:
            logs = logs + self.module.log_integral(values)
        # A continuous y may lie outside a bounded density, but f can be anything.
        undefined = np.isnan(logs)
        if undefined.any() and (derivation.domains[self.y].integer or not undefined.all()):
            where = probes.describe({self.f: latents[np.argmax(undefined)], **probe})
            raise ValueError(
                f"The log density is not a real number{where}. It must be defined for every f: "
                "pass f through a link such as exp or sigmoid, and bound the parameters."
            )
        size = 1 + abs(self.module.log_c(y, values))
        for latent, log in zip(latents[~undefined], logs[~undefined], strict=True):
            point = {self.f: latent, **probe}
            exact = functools.partial(self._log_density, kernel, point)
            self._compare(
                "the log density is", (max(log, _LOWEST),), exact, (size,), tolerance, point
            )

    def _log_density(self, kernel: Expr, where: Probe, precise: Precise) -> list:
        augmentation, point = self.derivation.augmentation, dict(where)
        if augmentation is not None:
            point[self.r] = precise.of(augmentation.parts.h, where) ** 2
        factor = precise.of(self.derivation.normaliser.factor, where)
        log = precise.mp.log(factor) + precise.of(kernel, point)
        return [_LOWEST if precise.mp.isfinite(log) and log.real < _LOWEST else log]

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
        return False

    def _refuse(self, fault: str, where: Probe) -> None:
        raise ValueError(
            f"The emitted code failed its check: {fault}{probes.describe(where)}. Write the "
            "formula so that no large terms cancel, or keep the parameters where it holds with "
            "Param(value, bounds=(low, high))."
        )
