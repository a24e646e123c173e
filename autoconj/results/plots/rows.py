"""The rows that a plot shows, and the typical row through which it cuts the fit."""

from numbers import Integral
from typing import Any, cast

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.dataset import Dataset, checked, rows_of
from autoconj.data.partitions import evaluate_together
from autoconj.gp.kernels.categorical import category_columns
from autoconj.likelihood.observations import LOWER, UPPER, weights_of
from autoconj.results.fit import Fit
from autoconj.results.gaussian import GaussianFit

# More labels than this cannot be read along an axis.
_MOST_CATEGORIES = 30


def plotted_rows(result: Any, X: Any, y: Any, known: Known) -> Dataset:
    """The rows given, or else the training rows. For svi's inducing points `obs` is empty."""
    if not isinstance(result, Fit):
        raise TypeError(f"This plot takes a fit, not {type(result).__name__}.")
    if (X is None) != (y is None):
        raise TypeError("Give the plot both X and y, or neither for the training rows.")
    if X is not None:
        result.schema.warn_if_omitted(known)
        block = evaluate_together(Block(X, y, known))
        return checked(result.model.likelihood, result.schema, block)
    if result.data:
        return result.data
    return Dataset(np.asarray(cast(GaussianFit, result).posterior.inputs), {}, result.schema)


def thinned(rows: Dataset, most: int) -> Dataset:
    """At most so many rows. They are random, since groups may take turns in the rows' order."""
    return rows_of(rows, np.sort(np.random.default_rng(0).permutation(len(rows.X))[:most]))


def row_weights(rows: Dataset) -> np.ndarray:
    return np.broadcast_to(weights_of(rows.obs), len(rows.X))


def ends_of_y(rows: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper end of each y, which are equal unless it is censored."""
    return rows.obs.get(LOWER, rows.obs["y"]), rows.obs.get(UPPER, rows.obs["y"])


def column_position(result: Fit, column: int | str) -> int:
    names = result.schema.columns or ()
    if column in names:
        return names.index(column)
    if isinstance(column, Integral) and 0 <= int(column) < result.schema.width:
        return int(column)
    raise ValueError(
        f"No column {column!r}. Choose from {list(names or range(result.schema.width))}."
    )


def is_category(result: Fit, index: int) -> bool:
    """Whether this column holds labels, or numbers that a kernel reads as labels."""
    in_kernels = any(index in category_columns(latent.kernel) for latent in result.model.latents)
    return in_kernels or result.schema.categories[index] is not None


def commonest(rows: Dataset, index: int, count: int = _MOST_CATEGORIES) -> np.ndarray:
    """The `count` commonest values of a column, sorted."""
    values, places = np.unique(rows.X[:, index], return_inverse=True)
    totals = np.bincount(places, row_weights(rows))
    return np.sort(values[np.argsort(-totals, kind="stable")[:count]])


def typical_row(result: Fit, rows: Dataset) -> np.ndarray:
    """Each column's median, or its commonest category."""
    medians = (_lower_median(rows.X, rows) - _lower_median(-rows.X, rows)) / 2
    return np.array(
        [commonest(rows, j, 1)[0] if is_category(result, j) else m for j, m in enumerate(medians)]
    )


def typical_known(rows: Dataset, given: Known) -> dict[str, Any]:
    """The median of each known quantity, but for those `given`."""
    names = [name for name in rows.schema.known if name in rows.obs]
    return {name: _lower_median(rows.obs[name], rows) for name in names} | dict(given or {})


def _lower_median(values: np.ndarray, rows: Dataset) -> Any:
    return np.quantile(values, 0.5, axis=0, weights=row_weights(rows), method="inverted_cdf")
