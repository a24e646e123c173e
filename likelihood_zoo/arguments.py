"""What the zoo's functions take for a parameter."""

from autoconj import Param

Value = float | Param | None


def bounded(given: Value, low: float, high: float, *, fixed: bool = False) -> Param:
    """A parameter that keeps within (low, high), unless it is a `Param` with bounds of its own."""
    param = given if isinstance(given, Param) else Param(given, fixed=fixed)
    # These are not stated by the user, so a fit that ends on one of them warns.
    return param if param.states_bounds else param.replace(bounds=(float(low), float(high)))
