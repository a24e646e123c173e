"""The verdict on whether a phi is completely monotone, and the evidence for it."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Certificate:
    """Whether (-1)^k phi^(k)(r) >= 0 for every order k and every r > 0.

    `status` is "proved" (`steps` is the proof), "refuted" (the derivative of this `order` fails
    at r = `point`, with the other symbols at `values`) or "numerical" (`steps` says what was
    tested). `bounds` maps parameter names to the ranges that the verdict covers.
    """

    status: Literal["proved", "numerical", "refuted"]
    order: int | None = None
    point: float | None = None
    steps: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    values: dict[str, float] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        lines = (f"  {number}. {step}" for number, step in enumerate(self.steps, 1))
        return "\n".join([f"{self.status}:", *lines])
