"""Derives or checks C, by totalling the density over y at several f and parameter values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, S, exp

from autoconj.compiler import probes
from autoconj.compiler.closed_form import half_line_integral
from autoconj.compiler.codegen import on_numpy
from autoconj.compiler.derivation import Derivation, Integral, Normaliser
from autoconj.compiler.probes import Probe
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.likelihood import totals

_STEP = 0.03
_LATENTS = np.array([0.0, 0.7, -1.3])
_TOLERANCE = 1e-6
_DIVERGENT_EDGE = 1e-3
_CLOSED_FORM = "derived in closed form"
_TOO_ROUGH = (
    "The density is too rough or heavy-tailed to be normalised by quadrature. "
    "Give C, or the log density with all its constants."
)


@dataclass(frozen=True)
class _Totals:
    """Log totals, (probes, latents), and the error that the quadrature allows for, (probes, 1)."""

    tried: list[Probe]
    logs: np.ndarray
    slack: np.ndarray

    @property
    def depend_on_f(self) -> bool:
        return bool(np.any(np.abs(self.logs - self.logs[:, :1]) > self.slack))

    @property
    def are_one(self) -> bool:
        return bool(np.all(np.abs(self.logs) <= self.slack))


class Normalisation:
    """Finds the `Normaliser` for a derivation's `log_kernel`."""

    def __init__(self, derivation: Derivation) -> None:
        self.log_kernel, self.stabiliser = derivation.log_kernel, derivation.stabiliser
        self.parts = derivation.augmentation.parts if derivation.augmentation else None
        self.r, self.y, self.f = (derivation.symbols[name] for name in "ryf")
        self.support, self.levels = derivation.declaration.support, derivation.declaration.levels
        self.tried = probes.ordinary(derivation.domains)
        self.log = Rewriter([self.y, self.f]).log

    def confirm(self, normaliser: Normaliser) -> None:
        """Refuse starting values at which a C that holds elsewhere does not."""
        if normaliser.how == _CLOSED_FORM:
            return
        self.tried = self.tried[:1]
        if normaliser.integral is None:
            if not normaliser.is_pseudo:
                self.check(normaliser.factor)
        elif not self._is_resolved(normaliser.integral, self._totals(normaliser.factor)):
            raise ValueError(_TOO_ROUGH)

    def check(self, given: Expr) -> Normaliser:
        """Accept a C that the user gave, or say why not."""
        found = self._totals(given)
        if found.are_one:
            return Normaliser(given, "given, and checked")
        if found.depend_on_f and self.levels is not None:
            return Normaliser(given, "given", is_pseudo=True)
        row, column = np.unravel_index(
            np.argmax(np.abs(found.logs) > found.slack), found.logs.shape
        )
        where = probes.describe(found.tried[row], skip="y")
        varying = " The total also changes with f." if found.depend_on_f else ""
        raise ValueError(
            f"C is wrong: with it the density totals {np.exp(found.logs[row, column]):.8g} over y, "
            f"not 1{where and ',' + where}.{varying} Correct C, or leave it out to have it derived."
        )

    def complete(self, factor: Expr) -> Normaliser:
        """For a log density, which may lack a constant: keep `factor`, and supply the rest."""
        found = self._totals(factor)
        if found.are_one:
            return Normaliser(factor, "read from the log density, and checked")
        if found.depend_on_f:
            return Normaliser(factor, "read from the log density", is_pseudo=True)
        return self._of_location_family(factor) or self._by_total(factor, found)

    def derive(self, absorbed: Expr) -> Normaliser:
        """Find C, which depends on y only if y is a noisy reading of f."""
        if (normaliser := self._of_location_family(None)) is not None:
            return normaliser
        found = self._totals(absorbed)
        if found.depend_on_f:
            return Normaliser(absorbed, "not needed", is_pseudo=True)
        return self._by_total(S.One, found)

    def _by_total(self, factor: Expr, found: _Totals) -> Normaliser:
        at_zero = (self.log(factor) + self.log_kernel).xreplace({self.f: S.Zero})
        if self.support == "binary" and self.parts is not None:
            parts = self.parts
            density = factor * parts.phi.xreplace({self.r: parts.b**2})
            density = factor if parts.b == 0 else density
            total = sympy.Add(*(density.xreplace({self.y: S(label)}) for label in (-1, 1)))
            if not total.has(sympy.nan, sympy.zoo):
                return Normaliser(factor / total, _CLOSED_FORM)
        integral = Integral(at_zero, self.support, search=True)
        if not self._is_resolved(integral, found):
            raise ValueError(_TOO_ROUGH)
        return self._by_quadrature(factor, integral)

    def _is_resolved(self, integral: Integral, found: _Totals) -> bool:
        """Whether the emitted quadrature agrees with the finer one."""
        quadrature = self._log_integral(integral)
        logs = np.array([[quadrature(probes.by_name(probe))] for probe in found.tried])
        agrees = np.abs(found.logs - logs) <= np.maximum(found.slack, 100 * _TOLERANCE)
        return bool(np.all(agrees) and (found.slack[0] < 1e-3 or not integral.search))

    def _by_quadrature(self, factor: Expr, integral: Integral) -> Normaliser:
        if integral.log_integrand.free_symbols - {self.y}:
            return Normaliser(factor, "derived by quadrature", integral)
        total = float(self._log_integral(integral)({}))
        return Normaliser(factor * sympy.Float(np.exp(-total), 17), "derived by quadrature")

    def _log_integral(self, integral: Integral) -> Callable[[dict], np.ndarray]:
        """The quadrature as the emitted code will do it."""
        integrand = on_numpy([self.y], integral.log_integrand, self.stabiliser.steps)
        return lambda values: totals.log_total(
            lambda y: integrand(y, values) + 0 * y,
            integral.support,
            self.levels,
            np.zeros(()),
            integral.search,
        )

    def _of_location_family(self, factor: Expr | None) -> Normaliser | None:
        """Where T(y) − f is noise, C is |T′(y)|·exp(−g·T(y)) over one integral in the noise."""
        parts, y = self.parts, self.y
        if parts is None or self.support not in ("real", "positive") or not parts.b.has(y):
            return None
        if parts.phi.has(y) or parts.a.has(y) or parts.g.has(y):
            return None
        jacobian = sympy.Abs(parts.b.diff(y)) * exp(parts.g * parts.b / parts.a)
        if jacobian.has(sympy.Derivative, sympy.DiracDelta, sympy.Heaviside, sympy.polygamma):
            return None
        if factor is not None and sympy.expand(self.log(factor) - self.log(jacobian)).has(y):
            return None
        noise, tilt = sympy.Dummy(positive=True), parts.g / parts.a
        both_sides = parts.phi.xreplace({self.r: noise**2}) * (
            exp(tilt * noise) + exp(-tilt * noise)
        )
        try:
            found = self._totals(jacobian)
        except ValueError:
            return None
        if found.depend_on_f:
            return None
        # The noise takes the place of y, without any assumption that y carries.
        log_integrand = tilt * y + self.stabiliser.log_phi_of(parts.phi, y)
        integral = Integral(log_integrand, "real", search=tilt != 0)
        closed = half_line_integral(both_sides, noise)
        if closed is not None and self._totals(jacobian / closed).are_one:
            return Normaliser(jacobian / closed, _CLOSED_FORM)
        return (
            self._by_quadrature(jacobian, integral) if self._is_resolved(integral, found) else None
        )

    def _totals(self, factor: Expr) -> _Totals:
        """Probes at which the total diverges are dropped, unless they are the starting values."""
        y, f = self.y, self.f
        density = on_numpy([f, y], self.log(factor) + self.log_kernel, self.stabiliser.steps)
        slope = on_numpy([y], Rewriter([y]).value(self.parts.a) if self.parts else S.One)
        rows = []
        for index, probe in enumerate(self.tried):
            values = probes.by_name(probe)
            latents = _LATENTS / (abs(slope(values["y"], values)) or 1.0)
            logs, slack = self._total(lambda y, at=latents, v=values: density(at, y, v), latents)
            if np.all(np.isfinite(logs)):
                rows.append((probe, logs, [slack]))
            elif index == 0:
                raise ValueError(
                    f"The density has no finite, positive integral over y (support "
                    f"{self.support!r}){probes.describe(probe, skip='y')}. It must be real, and fall "
                    "off fast enough in y: check the support, and give any factor in y as part of C."
                )
        tried, all_logs, slacks = zip(*rows, strict=True)
        return _Totals(list(tried), np.array(all_logs), np.array(slacks))

    @np.errstate(all="ignore")
    def _total(self, density: Callable, latents: np.ndarray) -> tuple[np.ndarray, float]:
        """Log totals at these f, and a bound on their error from halving the rule."""
        terms, coarse = (
            totals.log_terms(lambda y: density(y) + 0 * y, self.support, self.levels, latents, step)
            for step in (_STEP, 2 * _STEP)
        )
        logs = totals.log_sum_exp(terms)
        if self.levels is not None:
            return logs, _TOLERANCE
        edge = np.max(np.exp(terms[[0, -1]] - logs))
        roughness = np.max(np.abs(logs - totals.log_sum_exp(coarse)))
        if not (edge < _DIVERGENT_EDGE and roughness < 0.05):
            return logs + np.inf, 0.0
        return logs, _TOLERANCE + 100 * edge + 10 * roughness
