"""Category columns: the random-effect kernel, and what a started kernel says about them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from autoconj.gp.kernels.base import Elementary, Inputs, Kernel, elementary_parts
from autoconj.gp.parameters.scales import Columns, Scales

# In lengthscales. An RBF's correlation is 0.0003 here, so a larger distance would change nothing.
_UNRELATED = 4.0


class Categorical(Elementary):
    """`variance` between rows of one category, and 0 between others: a random effect.

    Multiply it by another kernel to give each category a slope or a curve of its own.

    Args:
        variance: The variance between categories: a starting value or a `Param`.
        columns: The position or name of a column of text, categories or whole numbers. Given
            several, rows must agree in all, as nested groups do. The default is every text or
            categorical column, or every column if there is none.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Categorical(2.0)([7, 7, 8])
        array([[2., 2., 0.],
               [2., 2., 0.],
               [0., 0., 2.]])
    """

    __init__ = Elementary.__init__

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        same = jnp.all(self.selected(X)[:, None] == self.selected(Z)[None], axis=-1)
        return jnp.where(same, self.variance.value, 0).astype(dtype)

    def columns_in(self, scales: Scales) -> Columns:
        declared = tuple(sorted({*scales.category_columns, *scales.numbered_categories}))
        return self.columns or declared or tuple(range(scales.X.shape[1]))


def with_grouping_columns(scales: Scales, kernels: list[Kernel]) -> Scales:
    """`scales`, with the numeric columns that a `Categorical` reads marked as categories too."""
    parts = [part for kernel in kernels for _, part in elementary_parts(kernel)]
    groupings = [
        scales.position(column)
        for part in parts
        if isinstance(part, Categorical)
        for column in part.columns_in(scales)
    ]
    for part in parts:
        if scales.category_columns and not isinstance(part, Elementary):
            raise TypeError(
                f"{scales.title(scales.category_columns[0])} holds categories, whose codes "
                f"{type(part).__name__} would read as numbers. Subclass kernels.Stationary or "
                "kernels.Pairwise instead, or drop the column."
            )
    for position in groupings:
        if np.any(fractional := scales.X[:, position] % 1 != 0):
            raise ValueError(
                f"kernels.Categorical needs text, categories or whole numbers, but "
                f"{scales.title(position)} holds {scales.X[fractional, position][0]:g}. Name the "
                "grouping column with columns=, or convert this one to text."
            )
    return replace(scales, groupings=tuple(groupings))


def category_columns(kernel: Kernel) -> tuple[int, ...]:
    """The positions in X whose values a started kernel needs kept exact. It is static under jit.

    These are the text and categorical columns, and the numeric ones that a `Categorical` reads.
    """
    positions: set[int] = set()
    for _, part in elementary_parts(kernel):
        positions.update(getattr(part, "category_columns", ()))
        if isinstance(part, Categorical):
            positions.update(j for j in part.columns or () if not isinstance(j, str))
    return tuple(sorted(positions))


def category_distances(kernel: Kernel, row: NDArray) -> NDArray:
    """How far apart two categories are, in lengthscales, for each of `category_columns(kernel)`.

    It is the distance at which an RBF has the correlation that the kernel gives to `row`, any row
    of X, and the same row in another category: from 0, if the column is ignored, to 4.
    """
    if not (columns := list(category_columns(kernel))):
        return np.zeros(0)
    rows = np.tile(row, (1 + len(columns), 1))
    rows[1 + np.arange(len(columns)), columns] += 1
    covariance = np.asarray(_cross(kernel, rows))
    variances = np.maximum(np.diag(covariance), 1e-150)
    correlation = covariance[0, 1:] / np.sqrt(variances[0]) / np.sqrt(variances[1:])
    return np.sqrt(2 * np.log(1 / np.clip(correlation, np.exp(-(_UNRELATED**2) / 2), 1)))


@jax.jit
def _cross(kernel: Kernel, X: Inputs) -> Array:
    return kernel.cross(X, X)
