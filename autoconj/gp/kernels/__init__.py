"""Covariance functions. They add and multiply, and each takes `columns=` to see only some.

In their formulas, d is the distance ‖(x − x′)/lengthscale‖. In a category column, x − x′ is 1
between different categories.
"""

from autoconj.gp.kernels.base import Constant, Kernel, Product, Sum
from autoconj.gp.kernels.categorical import Categorical
from autoconj.gp.kernels.distance import Stationary
from autoconj.gp.kernels.pairwise import Pairwise
from autoconj.gp.kernels.simple import Linear, White
from autoconj.gp.kernels.stationary import (
    RBF,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    PoweredExponential,
    RationalQuadratic,
)

__all__ = [
    "RBF",
    "Categorical",
    "Constant",
    "Kernel",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "Pairwise",
    "Periodic",
    "PoweredExponential",
    "Product",
    "RationalQuadratic",
    "Stationary",
    "Sum",
    "White",
]
