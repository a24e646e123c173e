"""The verdict on whether a phi is completely monotone, and the evidence for it."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Certificate:
    """Whether (-1)^k phi^(k)(r) >= 0 for every order k and every r > 0."""

    status: Literal["proved", "numerical", "refuted"]
    """The verdict. "numerical" means that every test passed, but no proof was found."""
    order: int | None = None
    """If refuted, the order of the derivative that has the wrong sign."""
    point: float | None = None
    """If refuted, the r at which it does."""
    steps: tuple[str, ...] = ()
    """The proof, the tests or the counter-example, in sentences."""
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    """The range of each parameter that the verdict covers."""
    values: dict[str, float] = field(default_factory=dict, hash=False)
    """If refuted, the values of the other symbols."""

    def __str__(self) -> str:
        lines = (f"  {number}. {step}" for number, step in enumerate(self.steps, 1))
        return "\n".join([f"{self.status}:", *lines])
