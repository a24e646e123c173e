"""A sound calculus of completely monotone functions on r > 0.

Three classes feed each other. A completely monotone (CM) function has (-1)^k f^(k) >= 0. A
Bernstein function is >= 0 with a CM derivative. A log-CM function is > 0 with -(log f)' CM: its
mixing law is infinitely divisible, so each of its positive powers is CM. All three are closed
under limits, which is why the ends of a parameter's range need no special care.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from functools import partial
from itertools import combinations

import sympy
from sympy import Expr

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.monotone.atoms import atoms_in
from autoconj.compiler.monotone.intervals import Box
from autoconj.compiler.monotone.product import Product
from autoconj.compiler.monotone.rewriting import cases, compositions, end_value, rearrangements
from autoconj.compiler.monotone.taylor import coefficients, without_hyperbolics

_MAX_GOALS = 150  # Ends a fruitless search by count, so that the verdict is repeatable.
_MAX_NODES = 250  # Repeated derivatives swell past this without getting simpler.
_SPOT_CHECKS = (1.1, 0.031, 27.0)  # Values of r at which a false goal usually shows a wrong sign.
_MAX_DERIVATIVES = 3  # Each one multiplies the size of the goals.


class Kind(Enum):
    MONOTONE = "is completely monotone"
    LOG_MONOTONE = "is log-completely monotone"
    BERNSTEIN = "is a Bernstein function"
    SHIFTED_BERNSTEIN = "is a Bernstein function up to a constant"


Goal = tuple[Kind, Expr]


@dataclass(frozen=True)
class Rule:
    """A goal holds for this `reason`, given the `premises` and that `conditions` are >= 0."""

    reason: str
    premises: Iterable[Goal] = ()
    conditions: tuple[Expr, ...] = ()
    differentiates: bool = False


Proof = dict[Goal, Rule]  # Premises come before what rests on them.


def prove(phi: Expr, box: Box) -> Proof | None:
    """A proof that phi is completely monotone throughout the box, if the rules reach one."""
    if not box.is_analytic(phi):
        return None
    # Shallow proofs first: they are the readable ones, and deep dead ends are costly.
    for derivatives in range(_MAX_DERIVATIVES + 1):
        proof = _Prover(box).prove((Kind.MONOTONE, phi), derivatives)
        if proof is not None:
            return proof
    return None


def describe(proof: Proof) -> list[str]:
    """One sentence for each step, leaving out those on constants and on r itself."""
    steps = []
    for number, ((kind, expression), rule) in enumerate(proof.items(), 1):
        if rule.reason not in _OBVIOUS or number == len(proof):
            steps.append(f"{expression} {kind.value}: {rule.reason}")
    return steps


_CONSTANT, _LINEAR = _OBVIOUS = ("it does not depend on r", "it is linear in r")


class _Prover:
    """Depth-first search from a goal back to the atoms."""

    def __init__(self, box: Box) -> None:
        self.box, self.r = box, box.r
        domains = {symbol: Domain(*ends) for symbol, ends in box.ranges.items()}
        self._spot_checks = [
            {s: d.towards(d.high if upper else d.low, 7.3) for s, d in domains.items()} | {box.r: x}
            for x in _SPOT_CHECKS
            for upper in ((True, False) if domains else (True,))
        ]
        self._proofs: dict[Goal, Proof] = {}
        self._tried: dict[Goal, int] = {}
        self._rules: dict[Kind, Callable[[Expr], Iterator[Rule]]] = {
            Kind.MONOTONE: partial(self._decaying, Kind.MONOTONE),
            Kind.LOG_MONOTONE: partial(self._decaying, Kind.LOG_MONOTONE),
            Kind.BERNSTEIN: partial(self._growing, Kind.BERNSTEIN),
            Kind.SHIFTED_BERNSTEIN: partial(self._growing, Kind.SHIFTED_BERNSTEIN),
        }

    def prove(self, goal: Goal, derivatives: int) -> Proof | None:
        if goal in self._proofs:
            return self._proofs[goal]
        # A goal that is being tried counts as failed, so no proof can rest on itself.
        if self._tried.get(goal, -1) >= derivatives or len(self._tried) > _MAX_GOALS:
            return None
        self._tried[goal] = derivatives
        kind, expression = goal
        if self._can_be_pruned(kind, expression):
            self._tried[goal] = _MAX_DERIVATIVES
            return None
        for rule in self._rules[kind](expression):
            if rule.differentiates and not derivatives:
                break
            proof = self._apply(rule, derivatives - rule.differentiates)
            if proof is not None:
                self._proofs[goal] = proof | {goal: rule}
                return self._proofs[goal]
        return None

    def _can_be_pruned(self, kind: Kind, expression: Expr) -> bool:
        """Whether a goal is too large, or fails a spot check. This can only lose a proof."""
        if sum(1 for _ in sympy.preorder_traversal(expression)) > _MAX_NODES:
            return True
        if expression.is_Atom or expression.has(sympy.besselk):  # Slower than the rules.
            return False
        tested = -sympy.log(expression, evaluate=False) if kind is Kind.LOG_MONOTONE else expression
        tested, first = without_hyperbolics(tested), int(kind is not Kind.MONOTONE)
        for values in self._spot_checks:
            try:
                series = coefficients(tested, self.r, values, 8, 40)
            except ArithmeticError:
                continue
            signed = [c * (-1) ** (k + first) for k, c in enumerate(series)]
            scaled = [c * Decimal(values[self.r]) ** k for k, c in enumerate(signed)]
            if min(scaled[first:]) < -max(map(abs, scaled)).scaleb(-12):
                return True
        return False

    def _apply(self, rule: Rule, derivatives: int) -> Proof | None:
        if not all(map(self.box.is_nonnegative, rule.conditions)):
            return None
        proof: Proof = {}
        for premise in rule.premises:
            part = self.prove(premise, derivatives)
            if part is None:
                return None
            proof |= part
        return proof

    def _decaying(self, kind: Kind, expression: Expr) -> Iterator[Rule]:
        """Rules for CM and log-CM goals. Those that differentiate come last."""
        if not expression.has(self.r):
            yield Rule(_CONSTANT, conditions=(expression,))
            return
        if branches := cases(expression, self.r):
            yield Rule("so is each case", [(kind, case) for case in branches])
            return
        if expression.is_Add and kind is Kind.MONOTONE:
            yield Rule("so is each term", _each(kind, expression))
        product = Product(self.box).times(expression)
        yield from self._by_factors(kind, product)
        for inner, outer in compositions(expression, self.r):
            if self.box.is_analytic(outer):
                reason = f"it is {outer} with the Bernstein function {inner} in place of r"
                yield Rule(reason, [(Kind.BERNSTEIN, inner), (kind, outer)])
        if kind is Kind.MONOTONE:
            yield from self._by_quotient(product)
            for form in rearrangements(expression, self.r):
                if self.box.is_analytic(form):
                    yield Rule(f"it equals {form}", [(kind, form)])
            yield from self._by_slope(expression)
        if self.box.is_nonnegative(expression):
            reason = "it is positive, and minus the derivative of its log is completely monotone"
            slope = self._slope(-product.logarithm)
            yield Rule(reason, slope, (product.constant,), differentiates=True)

    def _by_factors(self, kind: Kind, product: Product) -> Iterator[Rule]:
        factors, sign = product.factors, (product.constant,)
        if not factors:
            yield Rule(_CONSTANT, conditions=sign)
        elif len(factors) == 1 and not product.powers:
            reason = "it is a multiple of exp(-b) for a Bernstein function b"
            yield Rule(reason, [(Kind.SHIFTED_BERNSTEIN, -product.exponent)], sign)
        elif len(factors) == 1:
            ((base, power),) = product.powers.items()
            reason = "it is a negative power of a Bernstein function"
            yield Rule(reason, [(Kind.BERNSTEIN, base)], (*sign, -power))
        for atom in atoms_in(product):
            whole = kind is Kind.MONOTONE and atom.power.is_Integer
            if (atom.divisible or whole) and self.box.is_nonnegative(atom.power):
                rest = product.times(atom.function, -atom.power).expression
                name = Kind.LOG_MONOTONE if atom.divisible else Kind.MONOTONE
                subject = "it" if atom.function == product.expression else atom.function
                reason = f"{subject} {name.value}, as {atom.reason}, with x = {atom.inner}"
                reason += f"; take its power {atom.power}" if atom.power != 1 else ""
                reason += f"; multiply by {rest}" if rest != 1 else ""
                premises = [(Kind.BERNSTEIN, atom.inner), (kind, rest)]
                yield Rule(reason, premises, (atom.power, *atom.conditions))
        if len(factors) == 1 and product.powers:
            inherited = kind if power.is_Integer else Kind.LOG_MONOTONE
            reason = f"it is a positive multiple of a power of {base}"
            yield Rule(reason, [(inherited, base)], (*sign, power))
        elif len(factors) > 1:
            yield Rule("so is each factor", [(kind, factor) for factor in factors], sign)
            for size in range(1, min(len(factors) // 2, 2) + 1 if len(factors) > 2 else 0):
                for group in combinations(factors, size):
                    rest = sympy.Mul(*(factor for factor in factors if factor not in group))
                    yield Rule("so is each factor", [(kind, sympy.Mul(*group)), (kind, rest)], sign)

    def _by_quotient(self, product: Product) -> Iterator[Rule]:
        if product.powers.get(self.r) == -1:
            numerator = product.times(self.r).expression
            yield Rule("it is a Bernstein function divided by r", [(Kind.BERNSTEIN, numerator)])

    def _by_slope(self, expression: Expr) -> Iterator[Rule]:
        if self.box.is_nonnegative(expression):
            floor = expression
        else:
            floor = end_value(expression, self.r, sympy.oo)
        reason = "it stays >= 0, and minus its derivative is completely monotone"
        yield Rule(reason, self._slope(-expression), (floor,), differentiates=True)

    def _growing(self, kind: Kind, expression: Expr) -> Iterator[Rule]:
        """Rules for Bernstein goals, and for the same without the sign."""
        signed = kind is Kind.BERNSTEIN
        sign_too = ", and it is >= 0" if signed else ""
        constant, varying = expression.as_independent(self.r, as_Add=True)
        weight, core = varying.as_independent(self.r, as_Add=False)
        if varying == 0 or core == self.r:
            yield Rule(_LINEAR, conditions=(weight, constant) if signed else (weight,))
            return
        if expression.is_Add:
            yield Rule("so is each term", _each(kind, expression))
        if isinstance(core, sympy.log) and constant == 0:
            floor = (core.args[0] - 1,) if signed else ()
            for claim, inner in (
                (Kind.BERNSTEIN, core.args[0]),
                (Kind.LOG_MONOTONE, 1 / core.args[0]),
            ):
                reason = f"it is a multiple of a logarithm, and {inner} {claim.value}"
                yield Rule(reason, [(claim, inner)], (weight, *floor))
        product = Product(self.box).times(expression)
        if len(product.factors) == len(product.powers) == 1:
            ((base, power),) = product.powers.items()
            reason = f"it is a multiple of a power between 0 and 1 of {base}"
            yield Rule(reason, [(Kind.BERNSTEIN, base)], (product.constant, power, 1 - power))
            if power == 1 and not signed:
                yield Rule(f"it is a multiple of {base}", [(kind, base)], (product.constant,))
        for base, power in product.powers.items():
            level, inner = base.as_independent(self.r, as_Add=True)
            if power == -1 and not (ratio := product.times(base).times(inner, power)).factors:
                reason = f"it is a multiple of b/({level} + b) for a Bernstein function b"
                yield Rule(reason, [(Kind.BERNSTEIN, inner)], (ratio.constant, level))
        floor = ()
        if signed and not self.box.is_nonnegative(expression):
            floor = (end_value(expression, self.r, sympy.S.Zero),)
        if weight.is_negative:
            reason = f"it is {constant} less a completely monotone function" + sign_too
            yield Rule(reason, [(Kind.MONOTONE, -varying)], floor)
        reason = "its derivative is completely monotone" + sign_too
        yield Rule(reason, self._slope(expression), floor, differentiates=True)

    def _slope(self, expression: Expr) -> Iterator[Goal]:
        """The goal that the derivative is CM, worked out only if the rule gets that far."""
        yield Kind.MONOTONE, expression.diff(self.r)


def _each(kind: Kind, total: Expr) -> list[Goal]:
    return [(kind, term) for term in total.args]
