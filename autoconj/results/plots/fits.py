"""Plots of a fit beside its rows: predictions, class probabilities and weights."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.dataset import Dataset
from autoconj.data.partitions import evaluate_together
from autoconj.results.extras import require
from autoconj.results.fit import Fit
from autoconj.results.gaussian import GaussianFit
from autoconj.results.plots.axes import AS_TYPED, axis_scale, class_legend, label_axis, new_axes
from autoconj.runtime import entry_point

# More points than this hide each other, and are slow to draw.
_MOST_POINTS = 5000


@entry_point
def fit(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    column: int | str = 0,
    levels: Sequence[float] = (0.5, 0.95),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """The prediction along one column, with intervals for y or the probability of each class.

    Other columns and known quantities are held at their medians.

    Args:
        result: A fit.
        X: Rows to show. Leave out X and y for the training rows.
        y: Their observed values.
        column: The name or position of the column.
        levels: The probabilities of the intervals.
        known: The likelihood's known quantities for these rows.
        ax: Axes to draw on, instead of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = np.linspace(0, 6, 30)
        >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
        >>> autoconj.plots.fit(fit, levels=[0.9]).get_xlabel()
        'X column 0'
    """
    rows = _rows(result, X, y, known)
    index = _position(result, column)
    grid = np.tile(np.median(rows.X, axis=0), (160, 1))
    grid[:, index] = x = _span(rows.X[:, index], len(grid))
    ax = ax or new_axes()
    if result.classes is None:
        for level in sorted(levels, reverse=True):
            band = result.predict_interval(grid, level, known=rows.known)
            opacity = 0.45 - 0.3 * level
            ax.fill_between(x, *band, color="C0", alpha=opacity, lw=0, label=f"{level:.0%} of y")
        ax.plot(x, result.predict(grid, known=rows.known), color="C0", label="prediction")
        if rows.y is not None:
            ax.plot(rows.X[:, index], rows.y, ".", color="0.2", ms=4, label="data")
        ax.set_ylabel(result.schema.target, **AS_TYPED)
        ax.legend()
    else:
        curves = []
        for k, curve in enumerate(result.predict_proba(grid, known=rows.known).T):
            curves += ax.plot(x, curve, color=f"C{k}", label=str(result.classes[k]))
            if rows.y is not None:
                seen = rows.X[rows.y == k, index]
                ax.plot(seen, np.full(len(seen), -0.04 * (k + 1)), "|", color=f"C{k}")
        ax.set_ylabel(f"probability of {result.schema.target}", **AS_TYPED)
        class_legend(ax, curves)
    label_axis(ax.xaxis, result, index)
    return ax


@entry_point
def probabilities(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    columns: Sequence[int | str] = (0, 1),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """Class probabilities over two columns: each class has a colour, and paler is less sure.

    Args:
        result: A fit.
        X: Rows to show. Leave out X and y for the training rows.
        y: Their observed values.
        columns: The names or positions of the two columns.
        known: The likelihood's known quantities for these rows.
        ax: Axes to draw on, instead of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> a, b = np.random.default_rng(0).normal(size=(2, 30))
        >>> fit = autoconj.cavi(autoconj.GP(zoo.logistic()), {"a": a, "b": b}, a > b, learn=False)
        >>> autoconj.plots.probabilities(fit).get_ylabel()
        'b'
    """
    rows = _rows(result, X, y, known)
    if result.classes is None or result.schema.width < 2 or len(columns) != 2:
        raise ValueError("This plot needs a fit to labels, and two columns. Use plots.fit.")
    pair = [_position(result, column) for column in columns]
    mesh = np.meshgrid(*(_span(rows.X[:, index], 48) for index in pair))
    grid = np.tile(np.median(rows.X, axis=0), (mesh[0].size, 1))
    grid[:, pair] = np.column_stack([axis.ravel() for axis in mesh])
    surfaces = result.predict_proba(grid, known=rows.known).T.reshape(-1, *mesh[0].shape)
    ax = ax or new_axes()
    colours = require("matplotlib.colors", "plot")
    bands = np.linspace(0.5, 1 + 1e-9, 6)
    markers = []
    for k, surface in enumerate(surfaces):
        shades = [colours.to_rgba(f"C{k}", alpha) for alpha in np.linspace(0.08, 0.5, 5)]
        if surface.max() > bands[0]:
            ax.contourf(*mesh, surface, levels=bands, colors=shades)
        lines = [level for level in (0.5, 0.9) if surface.min() < level < surface.max()]
        if lines:
            ax.clabel(ax.contour(*mesh, surface, lines, colors="0.3", linewidths=0.6), fontsize=8)
        seen = rows.X[:0] if rows.y is None else rows.X[rows.y == k]
        style = {"s": 16, "color": f"C{k}", "edgecolors": "white", "lw": 0.4, "zorder": 3}
        markers.append(ax.scatter(*seen[:, pair].T, label=str(result.classes[k]), **style))
    label_axis(ax.xaxis, result, pair[0])
    label_axis(ax.yaxis, result, pair[1])
    class_legend(ax, markers, result.schema.target)
    return ax


@entry_point
def weights(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    column: int | str | None = None,
    known: Known = None,
    ax: Any = None,
) -> Any:
    """Each row's weight E[ω]. The three lightest rows are numbered.

    Args:
        result: A fit.
        X: Rows to show. Leave out X and y for the training rows.
        y: Their observed values.
        column: The name or position of a column to plot against, instead of the row number.
        known: The likelihood's known quantities for these rows.
        ax: Axes to draw on, instead of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = np.linspace(0, 6, 30)
        >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> y[7] += 3
        >>> fit = autoconj.cavi(autoconj.GP(zoo.student_t()), X, y)
        >>> autoconj.plots.weights(fit).texts[0].get_text()
        '7'
    """
    X, y, known, _ = evaluate_together(Block(X, y, known))
    rows = _rows(result, X, y, known, most=None)
    values = result.weights(X, y, known=known)
    index = None if column is None else _position(result, column)
    x = np.arange(len(values)) if index is None else rows.X[:, index]
    ax = ax or new_axes()
    ax.plot(x, values, ".")
    for row in np.argsort(values)[:3]:
        ax.annotate(str(row), (x[row], values[row]), xytext=(4, 2), textcoords="offset points")
    ax.set(xlabel="row", ylabel="weight E[ω]", yscale=axis_scale(values))
    if index is not None:
        label_axis(ax.xaxis, result, index)
    return ax


class _Rows(NamedTuple):
    """Encoded rows to show, with labels as class indices, and typical known quantities."""

    X: np.ndarray
    y: np.ndarray | None
    known: Known


def _rows(result: Any, X: Any, y: Any, known: Known, most: int | None = _MOST_POINTS) -> _Rows:
    if not isinstance(result, Fit):
        raise TypeError(f"This plot takes a fit, not {type(result).__name__}.")
    if (X is None) != (y is None):
        raise TypeError("Give the plot both X and y, or neither for the training rows.")
    if X is not None:
        result.schema.warn_if_omitted(known)
        data = Dataset.encode(result.schema, evaluate_together(Block(X, y, known)))
    elif result.data:
        data = result.data
    else:  # svi keeps no rows, but its inducing points span them
        return _Rows(np.asarray(cast(GaussianFit, result).posterior.inputs), None, known)
    typical = {
        name: np.quantile(data.obs[name], 0.5, method="lower") for name in result.schema.known
    }
    if X is None:
        typical |= known or {}
    shown = slice(None, None, -(-len(data.X) // (most or len(data.X))))
    return _Rows(data.X[shown], data.targets[shown], typical)


def _position(result: Fit, column: int | str) -> int:
    names = result.schema.columns or ()
    if column in names:
        return names.index(column)
    if isinstance(column, Integral) and 0 <= int(column) < result.schema.width:
        return int(column)
    raise ValueError(
        f"No column {column!r}. Choose from {list(names or range(result.schema.width))}."
    )


def _span(values: np.ndarray, count: int) -> np.ndarray:
    margin = 0.04 * np.ptp(values) or 1.0
    return np.linspace(values.min() - margin, values.max() + margin, count)
