"""The search for a point at which a derivative of phi has the wrong sign."""

import decimal
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import combinations, pairwise

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.monotone.taylor import (
    LostDigits,
    NotReal,
    Series,
    coefficients,
    without_hyperbolics,
)

ORDER = 40  # The cost grows with its square; log-convexity hints at failures beyond it.
_SURVEY_ORDER = 4  # Cheap enough for every decade of r.
_DEEP_ORDER = 200  # Used only once log-convexity has failed.
_DIGITS = (50, 120, 300, 750)  # Tried in turn, until two agree.
_DECADES = 40  # Of r on each side of 1, so that phi may have any scale.
_OFFSET = 1.0371  # Keeps the grid off round numbers, where terms cancel exactly.
_WIDE = decimal.Context(40, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


@dataclass(frozen=True)
class Failure:
    """Complete monotonicity fails at this order and point. `finding` says how."""

    order: int
    point: float
    finding: str


class Search:
    """Tests phi with its other symbols at `values`, until a `deadline` in thread CPU time."""

    def __init__(self, phi: Expr, r: Symbol, values: Mapping[Symbol, float], deadline: float):
        self._phi, self._r, self._values = without_hyperbolics(phi), r, values
        self._deadline = deadline
        self._moment_failure: Failure | None = None
        self.tested: list[float] = []  # The points that passed up to ORDER.

    def run(self, points: int) -> Failure | None:
        """The failure of lowest order on a grid with about this many points at phi's scale."""
        with decimal.localcontext(_WIDE):
            survey, grid = self._grids(points)
            failure = self._scan(grid, ORDER, self._kink())
            failure = self._scan(survey, _SURVEY_ORDER, failure)
            if failure is None and self._moment_failure is not None:
                failure = self._scan(grid, _DEEP_ORDER, None)
            return self._moment_failure if failure is None else self._descend(failure)

    def _series(self, expression: Expr, point: float, order: int, digits: int) -> Series:
        if time.thread_time() > self._deadline:
            raise ArithmeticError("out of time")
        return coefficients(expression, self._r, {**self._values, self._r: point}, order, digits)

    def _trusted(self, expression: Expr, point: float, order: int) -> Series | None:
        for digits in _DIGITS[:-1]:
            try:
                return self._series(expression, point, order, digits)
            except LostDigits:
                continue
            except ArithmeticError:
                break
        return None

    def _grids(self, points: int) -> tuple[list[float], list[float]]:
        """Every decade, and a fine grid where phi bends on a log-log plot, nearest that first."""
        slopes = {}
        for stride in (1, 7):
            for decade in range(-_DECADES * stride, _DECADES * stride + 1, 2 * stride):
                series = self._trusted(self._phi, _OFFSET * 10.0**decade, 1)
                if series and series[0]:
                    slopes[decade] = float(abs(series[1] / series[0]).scaleb(decade))
            bends = [
                (left, right)
                for left, right in pairwise(sorted(slopes))
                if min(slopes[left], slopes[right]) < 300
                and abs(slopes[right] - slopes[left]) > 1e-2
            ]
            if bends:
                break
        bends = bends or [(-2, 0), (0, 2)]
        density = max(1, min(24, points // sum(right - left for left, right in bends)))
        fine = {k / density for a, b in bends for k in range(a * density, b * density)}
        wings = set(range(bends[0][0] - 6, bends[-1][1] + 5))
        centre = min(bends, key=lambda bend: abs(slopes.get(bend[0], 0) - 0.3))[0]

        def ordered(decades: set[float] | set[int]) -> list[float]:
            ranked = sorted(decades, key=lambda decade: (decade % 1 != 0, abs(decade - centre)))
            return [float(f"{_OFFSET * 10.0**decade:.5g}") for decade in ranked]

        return ordered(set(slopes)), ordered(fine | wings)

    def _scan(self, grid: list[float], order: int, failure: Failure | None) -> Failure | None:
        for point in grid:
            highest = order if failure is None else min(order, failure.order - 1)
            if highest >= 0:
                failure = self._test(point, highest) or failure
        return failure

    def _test(self, point: float, order: int) -> Failure | None:
        """A wrong sign counts only when two working precisions agree on the value."""
        previous = None
        for digits in _DIGITS:
            try:
                # Order 1 at least: cancellation is only watched for in terms that vary.
                series = self._series(self._phi, point, max(order, 1), digits)[: order + 1]
            except LostDigits:
                continue
            except NotReal:
                if previous == "complex":
                    return Failure(0, point, f"phi is not real at r = {point:.6g}")
                previous = "complex"
                continue
            except ArithmeticError:
                return None
            signed = [(-1) ** k * math.factorial(k) * c for k, c in enumerate(series)]
            defect = _wrong_sign(signed) or _moment_defect(signed)
            if defect is None or (isinstance(previous, tuple) and _agree(previous, defect)):
                return self._verdict(point, signed, defect, digits)
            previous = defect  # type: ignore[assignment]
        return None

    def _verdict(
        self, point: float, signed: Series, defect: tuple[int, Decimal] | None, digits: int
    ) -> Failure | None:
        if defect is None:
            self.tested += [point] * (len(signed) > ORDER)
            return None
        k, where = defect[0], f"at r = {point:.6g} (checked with {digits} digits)"
        if signed[k] < 0:
            return Failure(k, point, f"(-1)**{k} * phi^({k})(r) = {signed[k]:.3g} < 0 {where}")
        finding = (
            f"phi^({k}) * phi^({k - 2}) < phi^({k - 1})**2 {where}, which no mixing law allows, "
            "so a derivative of high order has the wrong sign"
        )
        self._moment_failure = self._moment_failure or Failure(k, point, finding)
        return None

    def _descend(self, failure: Failure) -> Failure:
        """Look for a lower order between grid points.

        The order below rises wherever this one fails, so its minimum lies at the left end of the
        failing stretch.
        """
        inside, step = failure.point, 1.3
        for _ in range(400):
            if failure.order == 0 or step < 1 + 1e-6 or inside < failure.point * 1e-3:
                break
            found = self._test(inside / step, failure.order)
            if found is None:
                step = math.sqrt(step)
                continue
            inside = found.point
            if found.order < failure.order:
                failure, step = found, 1.3
        return failure

    def _kink(self) -> Failure | None:
        """A join between two formulas. Each side may pass, but a CM function is analytic."""
        for switch in _switches(self._phi):
            if not switch.has(self._r):
                continue
            points = (_OFFSET * 10 ** (k / 2) for k in range(-4 * _DECADES, 4 * _DECADES))
            sides = {x: s[0] > 0 for x in points if (s := self._trusted(switch, x, 0))}
            for left, right in pairwise(sides):
                if sides[left] != sides[right]:
                    failure = self._jump(self._bisect(switch, left, right, sides[left]))
                    if failure is not None:
                        return failure
        return None

    def _bisect(self, switch: Expr, left: float, right: float, left_side: bool) -> float:
        for _ in range(64):
            middle = math.sqrt(left) * math.sqrt(right)
            value = self._trusted(switch, middle, 0)
            left, right = (
                (middle, right) if value and (value[0] > 0) == left_side else (left, middle)
            )
        return right

    def _jump(self, point: float) -> Failure | None:
        offsets = (-1e-9, 1e-9, -1e-12, 1e-12)
        sides = [self._trusted(self._phi, point * (1 + offset), 12) for offset in offsets]
        for k, (far_left, far_right, left, right) in enumerate(
            zip(*(side or [] for side in sides), strict=False)
        ):
            if 2 * abs(right - left) > abs(far_right - far_left):
                order = k + 1 if (-1) ** k * (right - left) > 0 else k + 2
                finding = f"phi^({k}) jumps at r = {point:.6g}, so phi^({order}) has a spike there"
                return Failure(order, point, f"{finding} of the wrong sign")
        return None


def _wrong_sign(signed: Series) -> tuple[int, Decimal] | None:
    return next(((k, value) for k, value in enumerate(signed) if value < 0), None)


def _moment_defect(signed: Series) -> tuple[int, Decimal] | None:
    """The signed derivatives are moments of a law, so they must be log-convex in the order."""
    for k in range(2, len(signed)):
        defect = signed[k] * signed[k - 2] - signed[k - 1] ** 2
        if defect < -(signed[k - 1] ** 2).scaleb(-20):
            return k, defect
    return None


def _agree(first: tuple[int, Decimal], second: tuple[int, Decimal]) -> bool:
    return first[0] == second[0] and abs(first[1] - second[1]) < abs(second[1]).scaleb(-8)


def _switches(expression: Expr) -> list[Expr]:
    """The quantities whose signs choose between the branches of an expression."""
    switches = [node.args[0] for node in expression.atoms(sympy.Abs, sympy.sign)]
    for node in expression.atoms(sympy.Max, sympy.Min, sympy.Rel):
        switches += [a - b for a, b in combinations(node.args, 2)]
    return sorted(switches, key=sympy.default_sort_key)
