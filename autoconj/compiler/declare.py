"""`Likelihood`: a declaration in, a compiled likelihood out."""

from collections.abc import Mapping
from typing import Any, Self, TypeAlias

from sympy import Expr

from autoconj.compiler.derivation import Derivation
from autoconj.compiler.pipeline import derive
from autoconj.compiler.syntax.declaration import Declaration, Known
from autoconj.compiler.syntax.symbols import checked_params
from autoconj.gp.parameters import POSITIVE, ParamLike
from autoconj.likelihood.certificate import Certificate
from autoconj.likelihood.compiled import CompiledLikelihood

Formula: TypeAlias = str | Expr | float
Params = Mapping[str, ParamLike] | None


class Likelihood(CompiledLikelihood):
    """The likelihood `p(y|f) = C·exp(g·f)·phi(h²)`, with phi completely monotone.

    Formulas are strings or SymPy expressions in `r` (phi only), `f` (h only, linearly), `y`, and
    the names in `params` and `known`. C is derived if left out and checked if given.

    `params` maps a name to a starting value, a `Param`, or None to start from the data. `known`
    names per-row quantities passed beside y, or maps each to its default. `support` is "real",
    "positive", "binary" (formulas see y = ±1), "count" or "ordinal" (y = 0, ..., `levels` − 1).
    """

    def __init__(
        self,
        phi: Formula,
        h: Formula,
        g: Formula = 0,
        *,
        C: Formula | None = None,
        params: Params = None,
        support: str = "real",
        name: str | None = None,
        known: Known = None,
        levels: int | None = None,
    ) -> None:
        declaration = Declaration.checked(name, support, levels, known, phi=phi, h=h, g=g, C=C)
        compiled = self._compile(declaration, params)
        self.source, self.params = compiled.source, compiled.params
        self._narrowed = compiled._narrowed

    @classmethod
    def from_log_density(
        cls,
        expr: Formula,
        *,
        params: Params = None,
        support: str = "real",
        name: str | None = None,
        known: Known = None,
        levels: int | None = None,
    ) -> Self:
        """The likelihood with this log density in y and f; a missing constant is supplied.

        phi, h and g are found if they exist. Otherwise `is_super_gaussian` is false, `reason`
        says why, and every method but `gibbs` still works.
        """
        declaration = Declaration.checked(name, support, levels, known, log_density=expr)
        return cls._compile(declaration, params)

    @classmethod
    def from_declaration(cls, declaration: Mapping[str, Any], params: Params = None) -> Self:
        """Compile the result of `declaration()` afresh. The parameters may hold fitted values."""
        return cls._compile(Declaration.from_dict(declaration), params, check_start=False)

    @classmethod
    def _compile(cls, declaration: Declaration, params: Params, check_start: bool = True) -> Self:
        """Compile, and confine the parameters to where the certificate and the checks hold."""
        checked, narrowed = checked_params(params), {}
        derivation, source = derive(declaration, checked, check_start)
        for name, param in checked.items():
            domain = derivation.domains[derivation.symbols[name]]
            if domain.is_fixed:
                continue
            checked[name] = param.replace(bounds=(domain.low, domain.high))
            given: Any = (params or {})[name]
            low, high = given.bounds if getattr(given, "states_bounds", False) else POSITIVE
            if (domain.low, domain.high) != (low, high):
                narrowed[name] = (
                    None if domain.low == low else domain.low,
                    None if domain.high == high else domain.high,
                )
        return cls.from_source(source, checked).with_narrowed_bounds(narrowed)

    @property
    def derivation(self) -> Derivation:
        """What the compiler found, as SymPy expressions."""
        return derive(Declaration.from_dict(self.declaration()), self.params).derivation

    @property
    def certificate(self) -> Certificate | None:
        """The evidence that phi is completely monotone; None if there is no phi."""
        augmentation = self.derivation.augmentation
        return None if augmentation is None else augmentation.certificate

    def explain(self) -> Any:
        """The derivation: text in a terminal, typeset in a notebook."""
        from autoconj.compiler.explain import explain

        return explain(self)
