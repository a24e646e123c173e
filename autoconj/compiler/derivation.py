"""Everything that the compiler found out about a declaration, in symbolic form."""

from collections.abc import Mapping
from dataclasses import dataclass

from sympy import Expr, Piecewise, S, Symbol
from sympy.logic.boolalg import Boolean

from autoconj.compiler.common.probes import Domains
from autoconj.compiler.families.recognise import Family
from autoconj.compiler.form.decompose import Decomposition
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.compiler.syntax.reading import Reading
from autoconj.likelihood.certificate import Certificate


@dataclass(frozen=True)
class Integral:
    """The total over y of exp(log_integrand), which the emitted code works out by quadrature."""

    log_integrand: Expr
    support: str
    search: bool


@dataclass(frozen=True)
class Normaliser:
    """C is `factor`, divided by `integral` if there is one. `how` says where it came from.

    A law for counts gives no mass to those below `first_count`.
    """

    factor: Expr = S.One
    how: str = ""
    integral: Integral | None = None
    is_pseudo: bool = False
    first_count: int = 0


@dataclass(frozen=True)
class Augmentation:
    """The scale mixture. `log_phi` is the stable form that is emitted.

    `factor` is C for a latent other than the first, whose C is the `Normaliser`.
    """

    parts: Decomposition
    family: Family | None
    log_phi: Expr
    certificate: Certificate | None = None
    factor: Expr | None = None


@dataclass(frozen=True)
class Derivation:
    """`augmentation` is None exactly when `reason` says why there is none.

    `log_density` is the declared one, if that is how the likelihood was declared. `log_kernel` is
    the stable log density less log C, and `latent_guess` is the f that y points to, if any.
    `declared_factor` is the part of C that the declaration holds, and `allowed` is the condition
    on which the density is not 0.

    With several latents this is the derivation for the first, and `conditionals` has one for each
    given the others. They all share the first's `log_kernel` and `normaliser`, and
    `whole_log_density`: the log density with all of C, but for the normaliser's integral.
    """

    reading: Reading
    augmentation: Augmentation | None
    reason: str | None
    log_density: Expr | None
    log_kernel: Expr
    stabiliser: Stabiliser
    latent_guess: Expr | None
    units: dict[str, float]
    has_kink: bool
    declared_factor: Expr
    allowed: Boolean
    normaliser: Normaliser = Normaliser()
    whole_log_density: Expr = S.Zero
    conditionals: tuple["Derivation", ...] = ()

    @property
    def declaration(self) -> Declaration:
        return self.reading.declaration

    @property
    def symbols(self) -> Mapping[str, Symbol]:
        return self.reading.symbols

    @property
    def latents(self) -> list[Symbol]:
        return [self.symbols[name] for name in self.declaration.latents]

    @property
    def domains(self) -> Domains:
        return self.reading.domains

    def where_allowed(self, log_density: Expr, first_count: int) -> Expr:
        """`log_density`, or -inf at the values of y that are ruled out."""
        allowed = self.allowed & (self.symbols["y"] >= first_count if first_count else S.true)
        if allowed == S.true:
            return log_density
        return Piecewise((log_density, allowed), (-S.Infinity, True), evaluate=False)
