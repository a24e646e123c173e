"""Refuses a log density that is infinite at some f, where no mode or curvature exists."""

from autoconj.compiler.common import probes
from autoconj.compiler.common.precision import context
from autoconj.compiler.syntax.reading import Reading

_DIGITS = 120  # Enough for a formula that is 0/0 at the point to keep its digits beside it.


def refuse_poles(reading: Reading) -> None:
    """Look where f meets y, or a corner, at the starting values."""
    typed, name, mp = reading.typed, reading.latent, context(_DIGITS)
    start = probes.by_name(probes.ordinary(reading.domains)[0])
    # A scale model is unbounded at y = 0 exactly, which has probability 0.
    for y in filter(None, reading.outcomes(start)):
        values = {**start, "y": y}
        for f in (y, *typed.thresholds(name, values, corners=True)):
            if mp.isfinite(typed({**values, name: f})):
                continue
            near, nearer = (
                typed({**values, name: mp.mpf(repr(f)) + step}, _DIGITS) for step in (1e-20, 1e-40)
            )
            if nearer > near + 0.1:
                raise ValueError(
                    f"The likelihood is unbounded in {name}: at y = {y:g} it is infinite at "
                    f"{name} = {f:g}. Round off the peak, or bound the parameters so that it is "
                    "finite."
                )
