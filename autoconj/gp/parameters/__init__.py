"""Parameters: `Param`, priors, transforms, starting values, and the vector that a fit moves."""

from autoconj.gp.parameters.param import (
    POSITIVE,
    REAL,
    Bounds,
    Calibration,
    Param,
    ParamLike,
    as_param,
    confined_param,
    map_params,
    named_params,
    replaced,
)

__all__ = [
    "POSITIVE",
    "REAL",
    "Bounds",
    "Calibration",
    "Param",
    "ParamLike",
    "as_param",
    "confined_param",
    "map_params",
    "named_params",
    "replaced",
]
