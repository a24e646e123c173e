"""What a user declared, as checked text: the form that is cached, emitted and saved."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from autoconj.compiler.syntax.parse import as_text
from autoconj.compiler.syntax.symbols import plain_text
from autoconj.likelihood.supports import DECLARABLE, Interval, default_ends

Known = Mapping[str, float | None] | Iterable[str] | None
Support = str | Sequence[float | None]

MAX_LEVELS = 100  # Every total and prediction sums over all classes.
MAX_LATENTS = 8  # Each is compiled in turn, and inference integrates over all of them at each row.
_FORMULAS = ("phi", "h", "g", "C", "log_density")


@dataclass(frozen=True)
class Declaration:
    """Either `log_density` is given, or `phi`, `h`, `g` and perhaps `C`.

    `conditional` names a latent if this is the density as a likelihood of that one alone.
    """

    name: str
    support: str
    ends: Interval
    levels: int | None
    known: tuple[tuple[str, float | None], ...]
    latents: tuple[str, ...] = ("f",)
    conditional: str | None = None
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
        latents: Any = ("f",),
        conditional: Any = None,
        **formulas: Any,
    ) -> "Declaration":
        support, ends = _support(support)
        if not (name is None or isinstance(name, str)):
            raise TypeError(f"name must be a string, not {name!r}.")
        name, levels, latents = (
            plain_text(name or "custom"),
            _levels(levels, support),
            _latents(latents),
        )
        if conditional is not None and (conditional not in latents or len(latents) == 1):
            raise ValueError(f"{conditional!r} is not one of several latents {latents}.")
        texts = {key: as_text(value, key) for key, value in formulas.items() if value is not None}
        if set(texts) != {"log_density"} and set(texts) - {"C"} != {"phi", "h", "g"}:
            raise TypeError(f"A likelihood needs phi, h and g, or a log density; got {[*texts]}.")
        ends = ends or default_ends(support, levels)
        return cls(name, support, ends, levels, _known(known), latents, conditional, **texts)

    @classmethod
    def from_dict(cls, stored: Any) -> "Declaration":
        allowed = {"name", "support", "levels", "known", "latents", "conditional", *_FORMULAS}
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
        ends, latents = given.pop("ends"), given.pop("latents")
        if self.support == "bounded":  # JSON has no infinity.
            given["support"] = [end if math.isfinite(end) else None for end in ends]
        if latents != ("f",):
            given["latents"] = list(latents)
        return {**given, "known": dict(self.known)}


def _support(support: Any) -> tuple[str, Interval | None]:
    """The support's name, and its ends if it was given by them."""
    if isinstance(support, str) and support in DECLARABLE:
        return plain_text(support), None
    ends = list(support) if isinstance(support, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise ValueError(
            f"support must be one of {DECLARABLE} or a pair (low, high), not {support!r}."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise ValueError(f"support=(low, high) needs low < high, but is {support!r}.")
    named = {(-math.inf, math.inf): "real", (0.0, math.inf): "positive"}
    return named.get((low, high), "bounded"), (low, high)


def _latents(latents: Any) -> tuple[str, ...]:
    names = [latents] if isinstance(latents, str) else latents
    # A set has no order, and the order is that of f's last axis.
    if not (isinstance(names, Sequence | np.ndarray) and all(isinstance(n, str) for n in names)):
        raise TypeError(f"latents must be a list of names, such as ['f', 's'], not {latents!r}.")
    if not 1 <= len(names) <= MAX_LATENTS:
        raise ValueError(f"latents must have from 1 to {MAX_LATENTS} names, not {len(names)}.")
    return tuple(map(plain_text, names))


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
