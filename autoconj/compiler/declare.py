"""`Likelihood`: a declaration in, a compiled likelihood out."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

from sympy import Expr

from autoconj.compiler.derivation import Derivation
from autoconj.compiler.explain import Explanation, explain
from autoconj.compiler.notices import object_if_pseudo, warn_if_stored_model_was_wrong
from autoconj.compiler.pipeline import Compiled, compile_new, compile_stored
from autoconj.compiler.syntax.declaration import Declaration, Known, Support
from autoconj.compiler.syntax.symbols import checked_params
from autoconj.data.outcomes import Censored
from autoconj.data.schema import check_censorable
from autoconj.data.targets import encode_intervals
from autoconj.gp.parameters import POSITIVE, ParamLike
from autoconj.likelihood.certificate import Certificate
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.options import flag

Formula: TypeAlias = str | Expr | float
Params = Mapping[str, ParamLike] | None


class Likelihood(CompiledLikelihood):
    """The likelihood `p(y|f) = C·exp(g·f)·phi(h²)`, with phi completely monotone.

    A formula is a string, a number or a SymPy expression. Each may use `y` and the names in
    `params` and `known`.

    Args:
        phi: The shape of the density, as a function of `r`, which stands for h². It must be
            completely monotone, and finite at 0.
        h: The residual, such as `(y - f)/sigma`. It may be any formula that is linear in `f`.
        g: The coefficient of f in exp(g·f). It is 0 for symmetric noise.
        C: The factor that is free of f. It is derived if left out, and checked if given.
        params: For each name, a starting value, a `Param`, or None to start from the data.
        support: "real", "positive", "count", "binary" (y = ±1, or 0 and 1 where only that makes
            the formula a law), "ordinal" (y = 0, ..., `levels` − 1), or a pair (low, high) for a
            continuous y strictly between them. One of the two may be infinite.
        name: What summaries and errors call the likelihood.
        known: The names of per-row quantities passed beside y, or a dict of their defaults.
        levels: The number of classes, for ordinal support.
        pseudo: True if you mean the formula's total over y to depend on a latent.
        latents: The names of the latent functions. The first takes the part of f above, and the
            others may appear in any formula.

    Raises:
        NotCompletelyMonotone: If phi is refuted.
        ValueError: If the formulas are no density over y, or cannot be evaluated accurately.

    Examples:
        >>> from autoconj import Likelihood
        >>> cauchy = Likelihood("1/(1 + r)", "(y - f)/s", params={"s": 2.0})
        >>> print(f"{cauchy.log_prob(1.0, 0.0):.4f}", cauchy.certificate.status)
        -2.0610 proved
    """

    def __init__(
        self,
        phi: Formula,
        h: Formula,
        g: Formula = 0,
        *,
        C: Formula | None = None,
        params: Params = None,
        support: Support = "real",
        name: str | None = None,
        known: Known = None,
        levels: int | None = None,
        pseudo: bool = False,
        latents: Sequence[str] = ("f",),
    ) -> None:
        declaration = Declaration.checked(
            name, support, levels, known, latents, phi=phi, h=h, g=g, C=C
        )
        declared = self._declare(declaration, params, pseudo)
        self.source, self.params = declared.source, declared.params
        # Every field is set: Equinox marks an unset one with an object that is equal to no copy of
        # itself, so a pickled likelihood would be compiled anew in every task of a cluster.
        self._narrowed, self._renormalised = declared._narrowed, False

    @classmethod
    def from_log_density(
        cls,
        expr: Formula,
        *,
        params: Params = None,
        support: Support = "real",
        name: str | None = None,
        known: Known = None,
        levels: int | None = None,
        pseudo: bool = False,
        latents: Sequence[str] = ("f",),
    ) -> Self:
        """The likelihood with this log density; phi, h and g are found if they exist.

        Args:
            expr: log p(y|f). Terms that contain neither y nor a latent may be left out.
            params: For each name, a starting value, a `Param`, or None to start from the data.
            support: The values that y may take, as for `Likelihood`.
            name: What summaries and errors call the likelihood.
            known: The names of per-row quantities passed beside y, or a dict of their defaults.
            levels: The number of classes, for ordinal support.
            pseudo: True if you mean the formula's total over y to depend on a latent.
            latents: The names of the latent functions.

        Returns:
            The likelihood. If it has no augmentation, `is_super_gaussian` is false, `reason` says
            why, and every method but `gibbs` still works. With several latents, ask that of each
            of its `conditionals`.

        Examples:
            >>> from autoconj import Likelihood
            >>> coin = Likelihood.from_log_density("y*f - log(1 + exp(f))", support="binary")
            >>> print(f"{coin.log_prob(1, -2.0):.3f}", coin.is_super_gaussian)
            -2.127 True
        """
        declaration = Declaration.checked(name, support, levels, known, latents, log_density=expr)
        return cls._declare(declaration, params, pseudo)

    @classmethod
    def from_declaration(
        cls, declaration: Mapping[str, Any], params: Params = None, *, version_1: bool = False
    ) -> Self:
        """Compile a stored declaration afresh.

        One that was accepted when it was stored, but would be refused today, gives a warning.

        Args:
            declaration: The result of `declaration()`.
            params: The parameters, which may hold fitted values.
            version_1: True if it comes from a file of format version 1. There is then a warning
                if the model that was fitted is not the one declared.

        Returns:
            The likelihood.

        Examples:
            >>> from autoconj import Likelihood
            >>> normal = Likelihood("exp(-r/2)", "y - f")
            >>> Likelihood.from_declaration(normal.declaration()).source == normal.source
            True
        """
        compiled = compile_stored(Declaration.from_dict(declaration), checked_params(params))
        warn_if_stored_model_was_wrong(compiled, checked_params(params), version_1)
        return cls._from_compiled(compiled, params)

    @classmethod
    def _declare(cls, declaration: Declaration, params: Params, pseudo: bool) -> Self:
        compiled = compile_new(declaration, checked_params(params))
        likelihood = cls._from_compiled(compiled, params)
        for name, lowest in likelihood.lowest_known.items():
            if (default := likelihood.known[name]) is not None and default < lowest:
                raise ValueError(f"The default of {name!r} must be {lowest:g} or more.")
        if not flag(pseudo, "pseudo"):
            object_if_pseudo(compiled.derivation)
        return likelihood

    @classmethod
    def _from_compiled(cls, compiled: Compiled, params: Params) -> Self:
        """The parameters are confined to where the certificate and the checks hold."""
        derivation, checked, narrowed = compiled.derivation, checked_params(params), {}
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
        return cls.from_source(compiled.source, checked).with_narrowed_bounds(narrowed)

    def observations(self, y: Any, known: Mapping[str, Any] | None) -> dict[str, Any]:
        """Checked `obs` for a direct call, in which y may be `Censored`."""
        if not isinstance(y, Censored):
            return super().observations(y, known)
        check_censorable(self.support)
        intervals = encode_intervals(y, self.support, self.support_ends, y.shape, 0)
        return super().observations(intervals["y"], known) | intervals

    @property
    def derivation(self) -> Derivation:
        """What the compiler found, as SymPy expressions."""
        return compile_stored(Declaration.from_dict(self.declaration()), self.params).derivation

    @property
    def certificate(self) -> Certificate | None:
        """The evidence that phi is completely monotone; None if there is no phi.

        With several latents, each of `conditionals` has its own.
        """
        augmentation = None if self.has_several_latents else self.derivation.augmentation
        return None if augmentation is None else augmentation.certificate

    def explain(self) -> Explanation:
        """The derivation, from the declared form to the updates that inference makes.

        Returns:
            An object that prints as text in a terminal, and is typeset in a notebook.

        Examples:
            >>> from autoconj import Likelihood
            >>> "a gamma law" in Likelihood("1/(1 + r)", "y - f").explain()
            True
        """
        return explain(self, self.derivation)
