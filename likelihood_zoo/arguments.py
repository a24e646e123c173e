"""What the zoo's functions take for a parameter."""

from autoconj import Param

Value = float | Param | None


def bounded(given: Value, low: float, high: float, *, fixed: bool = False) -> Param:
    """A parameter that keeps within (low, high), unless it is a `Param` with bounds of its own."""
    if not isinstance(given, Param):
        return Param(given, fixed=fixed, bounds=(low, high))
    if given.states_bounds:
        return given
    return Param(given.value, fixed=given.fixed, prior=given.prior, bounds=(low, high))
