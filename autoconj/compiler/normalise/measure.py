"""The total of a density over y, measured at several f and settings of the other symbols."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autoconj.compiler.common.probes import Probe, by_name
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.likelihood import totals

_STEP = 0.03  # A fifth of the emitted rule's, so that this one can judge it.
_TOLERANCE = 1e-6  # Lets a constant be typed to seven digits.
_BOUNDED_TOLERANCE = 1e-4  # Beside an end, y itself has only five.
# A total is taken to diverge if its outermost node has this share, or if it changes by this much
# in its log when every other node is dropped.
_DIVERGENT_EDGE = 1e-3
_DIVERGENT_CHANGE = 0.05


class Total(NamedTuple):
    """The log totals at one probe, (latents,), and the error that the quadrature allows for."""

    probe: Probe
    logs: np.ndarray
    slack: float

    @property
    def is_finite(self) -> bool:
        return bool(np.all(np.isfinite(self.logs)))

    @property
    def depends_on_f(self) -> bool:
        return self.is_finite and bool(np.any(np.abs(self.logs - self.logs[0]) > self.slack))

    @property
    def is_constant(self) -> bool:
        return self.is_finite and not self.depends_on_f

    @property
    def is_wrong(self) -> bool:
        """Whether the total is finite, but not 1."""
        return self.is_finite and bool(np.any(np.abs(self.logs) > self.slack))


@np.errstate(all="ignore")
def measure(
    log_density: Callable[..., np.ndarray],
    latents: dict[str, np.ndarray],
    probe: Probe,
    support: str,
    declaration: Declaration,
) -> Total:
    """Total `log_density(f, y, values)` over y at each of these values of the latents."""
    values, f = {**by_name(probe), **latents}, latents[declaration.latents[0]]
    levels, ends = declaration.levels, declaration.ends
    terms, coarse = (
        totals.log_terms(
            lambda y: log_density(f, y, values) + 0 * y, support, levels, f, step, ends=ends
        )
        for step in (_STEP, 2 * _STEP)
    )
    logs = totals.log_sum_exp(terms)
    if levels is not None:
        return Total(probe, logs, _TOLERANCE)
    edge = np.max(np.exp(terms[[0, -1]] - logs))
    change = np.max(np.abs(logs - totals.log_sum_exp(coarse)))
    if not (edge < _DIVERGENT_EDGE and change < _DIVERGENT_CHANGE):
        return Total(probe, logs + np.inf, 0.0)
    # A power-law tail holds many times the share of the last node.
    tolerance = _BOUNDED_TOLERANCE if support == "bounded" else _TOLERANCE
    return Total(probe, logs, tolerance + 200 * edge + 10 * change)
