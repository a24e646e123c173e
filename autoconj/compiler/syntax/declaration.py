"""What a user declared, as checked text: the form that is cached, emitted and saved."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from autoconj.compiler.syntax.parse import as_text
from autoconj.compiler.syntax.symbols import plain_text
from autoconj.likelihood.supports import DECLARABLE

Known = Mapping[str, float | None] | Iterable[str] | None

MAX_LEVELS = 100  # Every total and prediction sums over all classes.
_FORMULAS = ("phi", "h", "g", "C", "log_density")


@dataclass(frozen=True)
class Declaration:
    """Either `log_density` is given, or `phi`, `h`, `g` and perhaps `C`."""

    name: str
    support: str
    levels: int | None
    known: tuple[tuple[str, float | None], ...]
    phi: str | None = None
    h: str | None = None
    g: str | None = None
    C: str | None = None
    log_density: str | None = None

    @classmethod
    def checked(
        cls,
        name: Any = None,
        support: Any = "real",
        levels: Any = None,
        known: Known = None,
        **formulas: Any,
    ) -> "Declaration":
        if not (isinstance(support, str) and support in DECLARABLE):
            raise ValueError(f"support must be one of {DECLARABLE}, not {support!r}.")
        if not (name is None or isinstance(name, str)):
            raise TypeError(f"name must be a string, not {name!r}.")
        name, support = plain_text(name or "custom"), plain_text(support)
        texts = {key: as_text(value, key) for key, value in formulas.items() if value is not None}
        if set(texts) != {"log_density"} and set(texts) - {"C"} != {"phi", "h", "g"}:
            raise TypeError(f"A likelihood needs phi, h and g, or a log density; got {[*texts]}.")
        return cls(name, support, _levels(levels, support), _known(known), **texts)

    @classmethod
    def from_dict(cls, stored: Any) -> "Declaration":
        allowed = {"name", "support", "levels", "known", *_FORMULAS}
        if not isinstance(stored, Mapping) or not set(stored) <= allowed:
            raise ValueError(f"A declaration is a dict with keys among {sorted(allowed)}.")
        return cls.checked(**stored)

    @property
    def formulas(self) -> dict[str, str]:
        """The text of each formula that was given."""
        return {part: text for part in _FORMULAS if (text := getattr(self, part)) is not None}

    @staticmethod
    def title(part: str) -> str:
        """What messages call a formula."""
        return "the log density" if part == "log_density" else part

    def to_dict(self) -> dict[str, Any]:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return {**given, "known": dict(self.known)}


def _levels(levels: Any, support: str) -> int | None:
    if support == "ordinal":
        if not (isinstance(levels, numbers.Integral) and 2 <= int(levels) <= MAX_LEVELS):
            raise ValueError(
                f"Ordinal support needs levels, the number of classes, from 2 to {MAX_LEVELS}; "
                f"got {levels!r}."
            )
        return int(levels)
    implied = 2 if support == "binary" else None
    if levels not in (None, implied):
        raise ValueError(f"levels is for ordinal support, not {support!r}: leave it out.")
    return implied


def _known(known: Any) -> tuple[tuple[str, float | None], ...]:
    if isinstance(known, Iterable) and not isinstance(known, Mapping):
        names = [known] if isinstance(known, str) else list(known)
        known = dict.fromkeys(names) if all(isinstance(n, str) for n in names) else names
    if not (known is None or isinstance(known, Mapping)):
        raise TypeError("known must be a list of names, or a dict from each name to its default.")
    for name, default in (known or {}).items():
        if not (default is None or isinstance(default, numbers.Real) and math.isfinite(default)):
            raise ValueError(
                f"The default of {name!r} must be None or one finite number. Per-row values "
                "go to the inference call, as known={name: array}."
            )
    defaults = (known or {}).items()
    return tuple((plain_text(name), None if v is None else float(v)) for name, v in defaults)
