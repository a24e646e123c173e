"""A declaration's symbols: their names, what SymPy may assume of them, and their ranges."""

import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sympy import Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.gp.parameters import POSITIVE, Param, ParamLike, as_param

_OBSERVED: dict[str, dict[str, bool]] = {
    "real": {"real": True},
    "positive": {"positive": True},
    "binary": {"real": True, "nonzero": True},
    "count": {"nonnegative": True},
    "ordinal": {"nonnegative": True},
}


def make_symbols(
    params: Mapping[str, Param], known: Iterable[str] = (), support: str = "real"
) -> dict[str, Symbol]:
    """The symbols r, y, f, the parameters and the known quantities, with what is known of them."""
    symbols = {
        "r": Symbol("r", positive=True),
        "y": Symbol("y", **_OBSERVED[support]),
        "f": Symbol("f", real=True),
    }
    for name in (*params, *known):
        if not (isinstance(name, str) and _is_name(name)) or name == "True":
            raise ValueError(f"{name!r} cannot name a symbol: use letters, digits and underscores.")
        if canonical(name) in map(canonical, symbols):
            raise ValueError(f"The name {name!r} is taken (r, y and f are reserved): pick another.")
        low, high = params[name].bounds if name in params else (0, math.inf)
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
    levels: int | None = None,
) -> dict[Symbol, Domain]:
    """The range of every symbol but r and f. Known quantities start out non-negative."""
    low = {"real": -math.inf, "binary": -1.0}.get(support, 0.0)
    high = 1.0 if support == "binary" else math.inf if levels is None else levels - 1.0
    discrete = support not in ("real", "positive")
    domains = {symbols["y"]: Domain(low, high, integer=discrete, is_data=True)}
    for name, symbol in symbols.items():
        if name in params:
            param = params[name]
            start = None if param.value is None else float(param.value)
            bounds = (start, start) if param.fixed and start is not None else param.bounds
            domains[symbol] = Domain(*bounds, start)
        elif name not in ("r", "y", "f"):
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
