"""Everything that the compiler found out about a declaration, in symbolic form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sympy import Expr, Symbol

from autoconj.compiler.declaration import Declaration
from autoconj.compiler.decompose import Decomposition
from autoconj.compiler.normalise import Normaliser
from autoconj.compiler.probes import Domains
from autoconj.compiler.stabilise import Stabiliser
from autoconj.likelihood.certificate import Certificate


@dataclass(frozen=True)
class Augmentation:
    """The scale mixture. `log_phi` is the stable form that is emitted."""

    parts: Decomposition
    certificate: Certificate
    family: Any
    log_phi: Expr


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
    normaliser: Normaliser
    log_kernel: Expr
    stabiliser: Stabiliser
    reading: Expr | None
    units: dict[str, float]
    has_kink: bool
