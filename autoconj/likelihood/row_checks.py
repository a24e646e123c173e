"""Checks that a likelihood makes sense at the y and known quantities of each row."""

from collections.abc import Callable, Mapping

import numpy as np

from autoconj.likelihood.supports import Interval, from_line, label_codes

# Far beyond any f that data support, and geometric so that even logarithmic growth shows.
_FAR_LATENTS = 4.0 ** np.arange(26)


def refuse_rows(bad: np.ndarray, obs: Mapping[str, np.ndarray], first_row: int, fault: str) -> None:
    """Raise a ValueError for the first bad row. `fault` has a `{row}` where that row is named."""
    if not np.any(bad):
        return
    bad, *columns = np.broadcast_arrays(bad, *obs.values())
    row = int(np.argmax(bad))
    found = ", ".join(f"{name} = {x.flat[row]:g}" for name, x in zip(obs, columns, strict=True))
    raise ValueError(fault.replace("{row}", f"row {first_row + row} ({found})"))


def check_known_ranges(
    lowest: Mapping[str, float], obs: Mapping[str, np.ndarray], first_row: int = 0
) -> None:
    """Refuse a known quantity below the lowest value that its likelihood takes."""
    for name, low in lowest.items():
        if np.any(below := obs[name] < low):
            row = int(np.argmax(below))
            raise ValueError(
                f"known[{name!r}] is {obs[name].flat[row]} at row {first_row + row}, but must not "
                f"be {'negative' if low == 0 else f'below {low:g}'} in this likelihood."
            )


def check_defined(logs: np.ndarray, obs: Mapping[str, np.ndarray], first_row: int = 0) -> None:
    """Refuse rows at which log densities, (tries, ...), are never finite and not plainly -inf."""
    undefined = ~np.isfinite(logs).any(axis=0) & ~np.isneginf(logs).all(axis=0)
    fault = "The likelihood's formula is undefined at {row}. Correct the known quantities there."
    refuse_rows(undefined, obs, first_row, fault)


def example_outcomes(support: str, levels: int | None, ends: Interval | None = None) -> np.ndarray:
    """A few values of y, of which a likelihood is expected to allow at least one."""
    if levels is not None:
        return label_codes(support, levels)
    if support == "bounded" and ends is not None:
        return from_line(np.array([-0.9, 1.9, 6.0]), ends)
    return np.array([0.0, 1.0, 7.0] if support == "count" else [0.4, 7.0, 1e4])


@np.errstate(all="ignore")
def grows_without_bound(log_density: Callable[[float], np.ndarray]) -> np.ndarray:
    """Whether each log density, as a function of f, rises for ever in one direction."""
    found = np.zeros((), bool)
    for sign in (1, -1):
        rises = np.diff([log_density(sign * f) for f in _FAR_LATENTS], axis=0)
        # A bounded function's rises shrink. Overflow ends the evidence, so count up to there.
        keeps_rising = (rises[:-1] > 1e-3) & (rises[1:] >= 0.9 * rises[:-1])
        last = np.maximum(np.cumprod(np.isfinite(rises), axis=0).sum(axis=0) - 2, 1)[None]
        ends = (np.take_along_axis(keeps_rising, last - k, axis=0)[0] for k in (0, 1))
        found = found | np.logical_and(*ends)
    return found
