"""Priors on parameters, with their textbook arguments, in the user's units."""

from autoconj.gp.parameters.priors import (
    Gamma,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
    Prior,
    TwoLevel,
    Uniform,
)

__all__ = [
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "Prior",
    "TwoLevel",
    "Uniform",
]
