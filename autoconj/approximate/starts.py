"""Where a fit may begin, when the user's starting values could be in the wrong units."""

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.parameters.starting import start
from autoconj.gp.parameters.transforms import to_real

# A starting value this many times too large or small was probably meant for other units.
_IMPLAUSIBLE = 10.0


def candidate_starts(given: GP, free: FreeParameters, data: Dataset) -> list[NDArray]:
    """u = 0 and, if some given scale is far from what the data suggest, that suggestion too."""
    origin = np.zeros(free.size)
    scales = {f"likelihood.{name}" for name, power in given.likelihood.units.items() if power}
    names = [
        name
        for name in free.names
        if given.params[name].value is not None
        and (name in scales or name.endswith((".variance", ".lengthscale", "mean.constant")))
    ]
    if not names:
        return [origin]
    suggested = start(given.with_values(dict.fromkeys(names)), data).params
    u = origin.copy()
    for name in names:
        where, param = free.indices(name), suggested[name]
        real = np.ravel(to_real(param.value, param.bounds))
        real = real if len(real) == len(where) else real.mean()
        u[where] = (real - free.origin[where]) / free.step[where]
    return [origin, np.clip(u, *free.box())] if np.abs(u).max() > np.log(_IMPLAUSIBLE) else [origin]
