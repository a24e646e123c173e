"""Derives or checks C, by totalling the density over y at several f and parameter values."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from autoconj.compiler.common import probes
from autoconj.compiler.common.probes import Probe
from autoconj.compiler.derivation import Derivation, Integral, Normaliser
from autoconj.compiler.emit.codegen import on_numpy
from autoconj.compiler.normalise.noise import as_noise
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import TINY
from autoconj.likelihood import totals

_STEP = 0.03
_LATENTS = np.array([0.0, 0.7, -1.3])
_TOLERANCE = 1e-6
_QUADRATURE_TOLERANCE = 1e-3
_DIVERGENT_EDGE = 1e-3
_CLOSED_FORM = "derived in closed form"


class _Totals(NamedTuple):
    """Log totals, (probes, latents), and the error that the quadrature allows for, (probes, 1)."""

    tried: list[Probe]
    logs: np.ndarray
    slack: np.ndarray

    @property
    def depend_on_f(self) -> bool:
        return bool(np.any(np.abs(self.logs - self.logs[:, :1]) > self.slack))

    @property
    def wrong(self) -> np.ndarray:
        """The (probe, latent) indices at which the total is not 1."""
        return np.argwhere(np.abs(self.logs) > self.slack)


class Normalisation:
    """Finds the `Normaliser` for a derivation's `log_kernel`."""

    def __init__(self, derivation: Derivation) -> None:
        self.log_kernel, self.steps = derivation.log_kernel, derivation.stabiliser.steps
        self.parts = derivation.augmentation.parts if derivation.augmentation else None
        self.r, self.y, self.f = (derivation.symbols[name] for name in "ryf")
        self.support, self.levels = derivation.declaration.support, derivation.declaration.levels
        self.tried = probes.ordinary(derivation.domains)
        self.log = Rewriter([self.y, self.f]).log
        self.noise = as_noise(derivation)

    def check(self, given: Expr) -> Normaliser:
        """Accept a C that the user gave, or say why not."""
        found = self._totals(given)
        if not len(found.wrong):
            return Normaliser(given, "given, and checked")
        if found.depend_on_f and self.levels is not None:
            return Normaliser(given, "given", is_pseudo=True)
        row, column = found.wrong[0]
        where = probes.describe(found.tried[row], skip="y")
        varying = " The total also changes with f." if found.depend_on_f else ""
        with np.errstate(over="ignore"):
            total = np.exp(found.logs[row, column])
        raise ValueError(
            f"C is wrong: the density totals {total:.8g} over y{where}, not 1.{varying} "
            "Correct C, or leave it out to have it derived."
        )

    def complete(self, factor: Expr) -> Normaliser:
        """For a log density, which may lack a constant: keep `factor`, and supply the rest."""
        found = self._totals(factor)
        if not len(found.wrong):
            return Normaliser(factor, "read from the log density, and checked")
        if found.depend_on_f:
            return Normaliser(factor, "read from the log density", is_pseudo=True)
        return self._by_total(factor) if self._over_noise(factor) is None else self._of_noise()

    def derive(self, absorbed: Expr) -> Normaliser:
        """Find C. Of its possible factors in y, only those that h implies are tried."""
        if self.noise is not None:
            return self._of_noise()
        if not self._totals(absorbed).depend_on_f:
            return self._by_total(absorbed)
        if self.levels is not None and self.parts is not None:
            # With an offset in h, exp(g·f) may stand for exp(g·h/a), as in a shifted logistic.
            centred = absorbed * sympy.exp(self.parts.g * self.parts.b / self.parts.a)
            with contextlib.suppress(ValueError):
                if not self._totals(centred).depend_on_f:
                    return self._by_total(centred)
        return Normaliser(absorbed, "not needed", is_pseudo=True)

    def confirm(self, normaliser: Normaliser) -> None:
        """Refuse starting values at which a C that holds elsewhere does not."""
        self.tried = self.tried[:1]
        if normaliser.integral is not None:
            self._by_quadrature(normaliser.factor, normaliser.integral)
        elif normaliser.is_pseudo:
            self._totals(normaliser.factor)
        elif normaliser.how != _CLOSED_FORM:
            self.check(normaliser.factor)

    def _of_noise(self) -> Normaliser:
        assert self.noise is not None
        jacobian, closed = self.noise.jacobian, self.noise.closed_form()
        if closed is not None and not len(self._totals(jacobian / closed).wrong):
            return Normaliser(jacobian / closed, _CLOSED_FORM)
        return self._by_quadrature(jacobian, self.noise.integral)

    def _by_total(self, factor: Expr) -> Normaliser:
        """The total is the same for every f, so it is taken at f = 0."""
        if self.support == "binary" and self.parts is not None and self.parts.b == 0:
            total = sympy.Add(*(factor.xreplace({self.y: S(label)}) for label in (-1, 1)))
            return Normaliser(factor / total, _CLOSED_FORM)
        at_zero = (self.log(factor) + self.log_kernel).xreplace({self.f: S.Zero})
        return self._by_quadrature(factor, Integral(at_zero, self.support, search=True))

    @np.errstate(all="ignore")
    def _by_quadrature(self, factor: Expr, integral: Integral) -> Normaliser:
        """The emitted rule must agree with a finer one, at the first probe at least."""
        found = self._totals_of(integral.log_integrand, integral.support)
        integrand = on_numpy([self.y], integral.log_integrand, self.steps)
        values = probes.by_name(found.tried[0])
        emitted = totals.log_total(
            lambda y: integrand(y, values),
            integral.support,
            self.levels,
            np.zeros(()),
            integral.search,
        )
        if not abs(emitted - found.logs[0, 0]) + found.slack[0, 0] < _QUADRATURE_TOLERANCE:
            raise ValueError(
                "The density is too rough or heavy-tailed to be normalised by quadrature"
                f"{probes.describe(found.tried[0], skip='y')}. Give C, or the log density with "
                "all its constants."
            )
        if integral.log_integrand.free_symbols - {self.y, TINY}:
            return Normaliser(factor, "derived by quadrature", integral)
        return Normaliser(
            factor / sympy.exp(sympy.Float(found.logs[0, 0], 17)), "derived by quadrature"
        )

    def _over_noise(self, factor: Expr) -> Expr | None:
        """log(factor/jacobian), if the total can be taken over the noise instead of over y."""
        if self.noise is None:
            return None
        ratio = sympy.expand_mul(self.log(factor) - self.log(self.noise.jacobian))
        return None if ratio.has(self.y) else ratio

    def _totals(self, factor: Expr) -> _Totals:
        if self.noise is not None and (ratio := self._over_noise(factor)) is not None:
            return self._totals_of(ratio + self.noise.integral.log_integrand, "real")
        return self._totals_of(self.log(factor) + self.log_kernel, self.support)

    def _totals_of(self, log_density: Expr, support: str) -> _Totals:
        """Probes at which the total diverges are dropped, unless they are the first."""
        y, f, rows = self.y, self.f, []
        density = on_numpy([f, y], log_density, self.steps)
        slope = on_numpy([y], Rewriter([y]).value(self.parts.a) if self.parts else S.One)
        for index, probe in enumerate(self.tried):
            values = probes.by_name(probe)
            latents = _LATENTS / (abs(slope(values["y"], values)) or 1.0)
            latents = latents if log_density.has(f) else np.zeros(1)
            logs, slack = self._total(
                lambda y, v=values, f=latents: density(f, y, v), support, latents
            )
            if np.all(np.isfinite(logs)):
                rows.append((probe, logs, [slack]))
            elif index == 0:
                raise ValueError(
                    f"The density has no finite, positive integral over y (support "
                    f"{self.support!r}){probes.describe(probe, skip='y')}. It must be real, and "
                    "fall off fast enough in y: check the support, and give any factor in y as "
                    "part of C."
                )
        tried, all_logs, slacks = zip(*rows, strict=True)
        return _Totals(list(tried), np.array(all_logs), np.array(slacks))

    @np.errstate(all="ignore")
    def _total(
        self, density: Callable, support: str, latents: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Log totals at these f, and a bound on their error from halving the rule."""
        terms, coarse = (
            totals.log_terms(lambda y: density(y) + 0 * y, support, self.levels, latents, step)
            for step in (_STEP, 2 * _STEP)
        )
        logs = totals.log_sum_exp(terms)
        if self.levels is not None:
            return logs, _TOLERANCE
        edge = np.max(np.exp(terms[[0, -1]] - logs))
        roughness = np.max(np.abs(logs - totals.log_sum_exp(coarse)))
        if not (edge < _DIVERGENT_EDGE and roughness < 0.05):
            return logs + np.inf, 0.0
        return logs, _TOLERANCE + 200 * edge + 10 * roughness
