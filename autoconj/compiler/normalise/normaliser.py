"""Derives or checks C, by totalling the density over y at several f and parameter values."""

import contextlib
import functools
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, S

from autoconj.compiler.common import probes
from autoconj.compiler.common.codegen import on_numpy
from autoconj.compiler.common.probes import Probe
from autoconj.compiler.derivation import Derivation, Integral, Normaliser
from autoconj.compiler.normalise.censoring import CENSORING_ADVICE, refuse_censoring
from autoconj.compiler.normalise.measure import Total, measure
from autoconj.compiler.normalise.noise import as_noise
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import TINY
from autoconj.likelihood import totals
from autoconj.likelihood.row_checks import grows_without_bound
from autoconj.likelihood.supports import support_advice

_LATENTS = np.array([0.0, 0.7, -1.3])  # In units of h, where there is one.
_FAR_LATENTS = np.array([-6.0, 6.0])  # For labels, whose total is exact at any f.
_QUADRATURE_TOLERANCE = 1e-3  # A row's log density may be off by this much, and no more.
_FIRST_COUNTS = (1, 2, 3)  # Truncation any higher must be spelt out with a Piecewise.
_CLOSED_FORM = "derived in closed form"


class Normalisation:
    """Finds the `Normaliser` for a derivation's `log_kernel`."""

    def __init__(self, derivation: Derivation) -> None:
        self.derivation, self.steps = derivation, derivation.stabiliser.steps
        self.parts = derivation.augmentation.parts if derivation.augmentation else None
        self.r, self.y, self.f = derivation.reading.variables
        self.support, self.levels = derivation.declaration.support, derivation.declaration.levels
        self.is_log_density = derivation.log_density is not None
        # A C that is left out may depend on the other latents. Nothing else may be supplied so.
        is_complete = self.is_log_density or derivation.declaration.C is not None
        self.moved = derivation.reading.other_latents if is_complete else []
        self.latent_names = " or ".join(symbol.name for symbol in (self.f, *self.moved))
        self.first_count = derivation.normaliser.first_count
        self.tried = probes.all_settings(derivation.domains)
        self.log = Rewriter([self.y, *derivation.latents]).log
        self.noise = as_noise(derivation)

    def normaliser(self) -> Normaliser:
        """C, completed, checked or derived as the declaration asks."""
        factor = self.derivation.declared_factor
        if not self.is_log_density and self.derivation.declaration.C is None:
            return self._derive(factor)
        if self.support == "count" and self.derivation.reading.strict:
            self._find_first_count(factor)
        found = self._complete(factor) if self.is_log_density else self._check(factor)
        return replace(found, first_count=self.first_count)

    def confirm(self) -> None:
        """Refuse starting values at which a C that holds elsewhere does not."""
        normaliser, self.tried = self.derivation.normaliser, self.tried[:1]
        if normaliser.integral is not None:
            self._by_quadrature(normaliser.factor, normaliser.integral)
        elif normaliser.is_pseudo:
            self._totals(normaliser.factor)
            self._pseudo(normaliser.factor, normaliser.how)
        elif normaliser.how != _CLOSED_FORM:
            self._check(normaliser.factor)

    def _check(self, given: Expr) -> Normaliser:
        """Accept a C that the user gave, or say why not."""
        found = self._totals(given)
        wrong = next((total for total in found if total.is_wrong), None)
        if wrong is None:
            return Normaliser(given, "given, and checked")
        if _depends_on_f(found) and self.levels is not None and not self.is_log_density:
            return self._pseudo(given, "given")
        with np.errstate(over="ignore"):
            total = np.exp(wrong.logs[np.argmax(np.abs(wrong.logs) > wrong.slack)])
        fault = f"density totals {total:.8g} over y{probes.describe(wrong.probe, skip='y')}, not 1."
        fault += f" The total also changes with {self.latent_names}." * _depends_on_f(found)
        if self.is_log_density:
            raise ValueError(f"The {fault} Start the parameters at other values, or bound them.")
        raise ValueError(f"C is wrong: the {fault} Correct C, or leave it out to have it derived.")

    def _complete(self, factor: Expr) -> Normaliser:
        """For a log density, which may lack a constant: keep `factor`, and supply the rest."""
        found = self._totals(factor)
        if not any(total.is_wrong for total in found):
            return Normaliser(factor, "read from the log density, and checked")
        if _depends_on_f(found):
            return self._pseudo(factor, "read from the log density")
        is_noise = self._over_noise(factor) is not None and not self.moved
        return self._of_noise() if is_noise else self._by_total(factor)

    def _derive(self, absorbed: Expr) -> Normaliser:
        """Find C. Of its possible factors in y, only those that h implies are tried."""
        if self.noise is not None:
            return self._of_noise()
        if not _depends_on_f(self._totals(absorbed)):
            return self._by_total(absorbed)
        if self.levels is not None and self.parts is not None:
            # With an offset in h, exp(g·f) may stand for exp(g·h/a), as in a shifted logistic.
            centred = absorbed * sympy.exp(self.parts.g * self.parts.b / self.parts.a)
            with contextlib.suppress(ValueError):
                if not _depends_on_f(self._totals(centred)):
                    return self._by_total(centred)
        return self._pseudo(absorbed, "not needed")

    def _find_first_count(self, factor: Expr) -> None:
        """Start from the lowest count from which the total is the same for every f."""
        start, log_density = self.tried[0], self.log(factor) + self.derivation.log_kernel
        evaluate = on_numpy([self.f, self.y], log_density, self.steps)
        for self.first_count in (0, *_FIRST_COUNTS):
            first = evaluate(_LATENTS, np.float64(self.first_count), probes.by_name(start))
            found = self._measure(self._log_density(factor), self.support, self.tried[:3])
            if found[0].is_constant and not _depends_on_f(found) and not np.isnan(first).all():
                return
        self.first_count = 0

    def _pseudo(self, factor: Expr, how: str) -> Normaliser:
        if self.derivation.reading.strict and self._is_unbounded(self.tried[0], factor):
            labels = " Binary formulas see y = ±1: write (y + 1)/2 for a label of 0 or 1."
            raise ValueError(
                f"The likelihood is unbounded in {self.latent_names}"
                f"{probes.describe(self.tried[0], skip='y')}, so a fit would drive that to "
                f"infinity. Its total over y depends on {self.latent_names}: subtract the log "
                "of that total in a log density, as exp(f) is subtracted in a Poisson's."
                + labels
                * (self.support == "binary")
            )
        return Normaliser(factor, how, is_pseudo=True)

    def _is_unbounded(self, probe: Probe, factor: Expr = S.One) -> bool:
        evaluate = on_numpy([self.f, self.y], self._log_density(factor), self.steps)
        y = self.derivation.reading.examples
        values = {**probes.by_name(probe), self.f.name: _LATENTS[1]}

        def along(name: str, latent: float) -> np.ndarray:
            at = {**values, name: latent}
            return evaluate(at[self.f.name], y, at) + 0 * y

        names = (symbol.name for symbol in (self.f, *self.moved))
        return any(grows_without_bound(functools.partial(along, name)).any() for name in names)

    def _of_noise(self) -> Normaliser:
        assert self.noise is not None
        jacobian, closed = self.noise.jacobian, self.noise.closed_form()
        if closed is not None and not any(t.is_wrong for t in self._totals(jacobian / closed)):
            return Normaliser(jacobian / closed, _CLOSED_FORM)
        return self._by_quadrature(jacobian, self.noise.integral)

    def _by_total(self, factor: Expr) -> Normaliser:
        """The total is the same for every f, and for the `moved` latents, so it is taken at 0."""
        is_even = self.parts is not None and self.parts.b == 0 and self.derivation.allowed == S.true
        if self.support == "binary" and is_even:
            total = sympy.Add(*(factor.xreplace({self.y: S(label)}) for label in (-1, 1)))
            return Normaliser(factor / total, _CLOSED_FORM)
        zeros = dict.fromkeys([self.f, *self.moved], S.Zero)
        at_zero = self._log_density(factor).xreplace(zeros)
        if self.moved and at_zero.has(*self.steps):  # A series' coefficients would keep a latent.
            typed = Rewriter([self.y]).value(S(self.derivation.log_density).xreplace(zeros))
            at_zero = self.derivation.where_allowed(typed, self.first_count)
        return self._by_quadrature(factor, Integral(at_zero, self.support, search=True))

    @np.errstate(all="ignore")
    def _by_quadrature(self, factor: Expr, integral: Integral) -> Normaliser:
        """The emitted rule must agree with a finer one, at the first probe at least."""
        fine = self._finite_totals(integral.log_integrand, integral.support)[0]
        integrand = on_numpy([self.y], integral.log_integrand, self.steps)
        values = probes.by_name(fine.probe)
        emitted = totals.log_total(
            lambda y: integrand(y, values),
            integral.support,
            self.levels,
            np.zeros(()),
            integral.search,
            self.derivation.declaration.ends,
        )
        if not abs(emitted - fine.logs[0]) + fine.slack < _QUADRATURE_TOLERANCE:
            remedy = "Write it with all its constants" if self.is_log_density else "Give C"
            raise ValueError(
                "The density is too rough or heavy-tailed to be normalised by quadrature"
                f"{probes.describe(fine.probe, skip='y')}. {remedy}."
            )
        if integral.log_integrand.free_symbols - {self.y, TINY}:
            return Normaliser(factor, "derived by quadrature", integral)
        constant = sympy.exp(sympy.Float(fine.logs[0], 17))
        return Normaliser(factor / constant, "derived by quadrature")

    def _over_noise(self, factor: Expr) -> Expr | None:
        """log(factor/jacobian), if the total can be taken over the noise instead of over y."""
        if self.noise is None:
            return None
        ratio = sympy.expand_mul(self.log(factor) - self.log(self.noise.jacobian))
        return None if ratio.has(self.y) else ratio

    def _log_density(self, factor: Expr) -> Expr:
        log_density = self.log(factor) + self.derivation.log_kernel
        return self.derivation.where_allowed(log_density, self.first_count)

    def _totals(self, factor: Expr) -> list[Total]:
        if self.noise is not None and (ratio := self._over_noise(factor)) is not None:
            return self._finite_totals(ratio + self.noise.integral.log_integrand, "real")
        return self._finite_totals(self._log_density(factor), self.support)

    def _finite_totals(self, log_density: Expr, support: str) -> list[Total]:
        """The totals at every probe. That at the first, and at negative data, must be finite."""
        found, reading = self._measure(log_density, support, self.tried), self.derivation.reading
        if reading.strict and log_density.has(self.f) and not all(t.is_constant for t in found):
            refuse_censoring(reading, found, self._is_unbounded)
        for total in found:
            is_negative = any(total.probe[symbol] < 0 for symbol in reading.known)
            needed = total is found[0] or (is_negative and reading.is_defined(total.probe))
            if needed and not total.is_finite:
                remedy = (
                    "include every term in y, such as -loggamma(y + 1) for a Poisson count"
                    if self.is_log_density
                    else "give any factor in y as part of C"
                )
                raise ValueError(
                    f"The density has no finite, positive integral over y (support "
                    f"{self.support!r}){probes.describe(total.probe, skip='y')}. "
                    f"{support_advice(self.support)} The density must be real, and fall off fast "
                    "enough in y: check the signs, pass a latent that must be positive through "
                    f"exp, and {remedy}."
                    + f" Are some rows censored? {CENSORING_ADVICE}"
                    * bool(reading.known)
                )
        return found

    def _measure(self, log_density: Expr, support: str, tried: list[Probe]) -> list[Total]:
        y, f, parts = self.y, self.f, self.parts
        density = on_numpy([f, y], log_density, self.steps)
        affine = (parts.a, parts.b) if parts else (S.One, S.Zero)
        slope_and_offset = on_numpy([y], tuple(map(Rewriter([y]).value, affine)))

        def latents(probe: Probe) -> np.ndarray:
            values = probes.by_name(probe)
            scale = abs(slope_and_offset(values["y"], values)[0]) or 1.0
            if self.levels is not None:
                return np.append(_LATENTS, _FAR_LATENTS) / scale
            # Noise is cut off at the end of the support, however far an offset puts that from f.
            a, b = slope_and_offset(np.float64(0), values)
            is_cut = support != "real" and affine[1].has(y) and np.isfinite(b) and a and b
            return np.append(_LATENTS / scale, [-b / a] if is_cut else [])

        def points(probe: Probe) -> dict[str, np.ndarray]:
            """Each latent moves in turn, while the rest stay where the probe has them."""
            firsts = latents(probe) if log_density.has(f) else [0.0]
            moves = [{f: x} for x in firsts]
            moves += [{s: x} for s in self.moved if log_density.has(s) for x in _LATENTS[1:]]
            rows = [{**probe, f: firsts[0], **move} for move in moves]
            return {s.name: np.array([row[s] for row in rows]) for s in (f, *self.moved)}

        declaration = self.derivation.declaration
        return [measure(density, points(p), p, support, declaration) for p in tried]


def _depends_on_f(found: list[Total]) -> bool:
    return any(total.depends_on_f for total in found)
