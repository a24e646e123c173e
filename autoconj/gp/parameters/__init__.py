"""Parameters: `Param`, priors, transforms, and how each is scaled to the data."""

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
