"""A declaration's symbols: their names, what SymPy may assume of them, and their ranges."""

import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.gp.parameters import POSITIVE, Param, ParamLike, as_param
from autoconj.likelihood.supports import CONTINUOUS, Interval, default_ends

# The domain of a latent while the compiler works on another. It starts where no link saturates.
OTHER_LATENT = Domain(-math.inf, math.inf, start=0.4, is_data=True, is_latent=True)

_OBSERVED: dict[str, dict[str, bool]] = {
    "real": {"real": True},
    "positive": {"positive": True},
    "bounded": {"real": True},
    "binary": {"real": True, "nonzero": True},
    "count": {"nonnegative": True},
    "ordinal": {"nonnegative": True},
}


def make_symbols(
    params: Mapping[str, Param],
    known: Iterable[str] = (),
    support: str = "real",
    latents: Sequence[str] = ("f",),
) -> dict[str, Symbol]:
    """The symbols r and y, the latents, parameters and known quantities, with their signs."""
    symbols = {
        "r": Symbol("r", positive=True),
        "y": Symbol("y", **_OBSERVED[support]),
    }
    for name in (*latents, *params, *known):
        if not (isinstance(name, str) and _is_name(name)) or name == "True":
            raise ValueError(f"{name!r} cannot name a symbol: use letters, digits and underscores.")
        if canonical(name) in map(canonical, symbols):
            raise ValueError(
                f"The name {name!r} is taken: pick another. r and y are reserved, and each latent "
                f"({', '.join(latents)}), parameter and known quantity needs a name of its own."
            )
        unbounded = (-math.inf if name in latents else 0, math.inf)
        low, high = params[name].bounds if name in params else unbounded
        sign = {"positive": True} if low >= 0 else {"negative": True} if high <= 0 else {}
        symbols[name] = Symbol(name, real=True, **sign)
    return symbols


def checked_params(params: Mapping[str, ParamLike] | None) -> dict[str, Param]:
    """Each of a declaration's parameters as a scalar `Param`."""
    if params is not None and not isinstance(params, Mapping):
        raise TypeError("params must be a dict from each name to a number, a Param or None.")
    checked = {
        plain_text(name): as_param(
            given, str(name), given.bounds if isinstance(given, Param) else POSITIVE
        )
        for name, given in (params or {}).items()
    }
    for name, param in checked.items():
        if np.ndim(param.value):
            raise ValueError(f"{name} must be one number; declare per-row values with known=.")
    return checked


def make_domains(
    symbols: Mapping[str, Symbol],
    params: Mapping[str, Param],
    support: str = "real",
    ends: Interval | None = None,
    latents: Sequence[str] = ("f",),
) -> dict[Symbol, Domain]:
    """The range of every symbol but r and the first latent. Known quantities start out >= 0."""
    low, high = ends or default_ends(support, None)
    domains = {symbols["y"]: Domain(low, high, integer=support not in CONTINUOUS, is_data=True)}
    for name, symbol in symbols.items():
        if name in params:
            param = params[name]
            start = None if param.value is None else float(param.value)
            bounds = (start, start) if param.fixed and start is not None else param.bounds
            domains[symbol] = Domain(*bounds, start)
        elif name in latents[1:]:
            domains[symbol] = OTHER_LATENT
        elif name not in ("r", "y", latents[0]):
            domains[symbol] = Domain(0.0, math.inf, is_data=True)
    return domains


def _is_name(text: str) -> bool:
    return (text.isidentifier() or keyword.iskeyword(text)) and bool(re.fullmatch(r"\w+", text))


def plain_text(text: Any) -> Any:
    """A NumPy string or a string Enum as the plain `str` that it holds; anything else unchanged."""
    return str.__str__(text) if isinstance(text, str) else text


def canonical(name: str) -> str:
    """Python folds look-alike letters in keyword arguments, so names are compared folded."""
    return unicodedata.normalize("NFKC", name)
