"""Everything that the compiler found out about a declaration, in symbolic form."""

from collections.abc import Mapping
from dataclasses import dataclass

from sympy import Expr, S, Symbol

from autoconj.compiler.common.probes import Domains
from autoconj.compiler.families.recognise import Family
from autoconj.compiler.form.decompose import Decomposition
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.likelihood.certificate import Certificate


@dataclass(frozen=True)
class Integral:
    """The total over y of exp(log_integrand), which the emitted code works out by quadrature."""

    log_integrand: Expr
    support: str
    search: bool


@dataclass(frozen=True)
class Normaliser:
    """C is `factor`, divided by `integral` if there is one. `how` says where it came from."""

    factor: Expr = S.One
    how: str = ""
    integral: Integral | None = None
    is_pseudo: bool = False


@dataclass(frozen=True)
class Augmentation:
    """The scale mixture. `log_phi` is the stable form that is emitted."""

    parts: Decomposition
    family: Family | None
    log_phi: Expr
    certificate: Certificate | None = None


@dataclass(frozen=True)
class Derivation:
    """`augmentation` is None exactly when `reason` says why there is none.

    `log_density` is the declared one, if that is how the likelihood was declared. `log_kernel` is
    the stable log density less log C, and `reading` is the f that y points to, if any.
    """

    declaration: Declaration
    symbols: Mapping[str, Symbol]
    domains: Domains
    augmentation: Augmentation | None
    reason: str | None
    log_density: Expr | None
    log_kernel: Expr
    stabiliser: Stabiliser
    reading: Expr | None
    units: dict[str, float]
    has_kink: bool
    normaliser: Normaliser = Normaliser()
