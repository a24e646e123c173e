"""Plots of a fit beside its rows: predictions, class probabilities and weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from autoconj.data.blocks import Block, Known
from autoconj.data.dataset import Dataset
from autoconj.data.partitions import evaluate_together
from autoconj.likelihood.observations import WEIGHT
from autoconj.results.extras import require
from autoconj.results.fit import Fit
from autoconj.results.plots.axes import AS_TYPED, ColumnAxis, axis_scale, legend_as_typed, new_axes
from autoconj.results.plots.rows import (
    ends_of_y,
    plotted_rows,
    thinned,
    typical_known,
    typical_row,
)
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
    latent: str | None = None,
    known: Known = None,
    ax: Any = None,
) -> Any:
    """The prediction along one column, with intervals for y or the probability of each class.

    Other columns and known quantities are held at their medians, or their commonest category.
    Censored rows are triangles that point to their open end, or lines between their two ends.

    Args:
        result: A fit.
        X: Rows to show. Leave out X and y for the training rows.
        y: Their observed values.
        column: The name or position of the column.
        levels: The probabilities of the intervals.
        latent: The name of a latent function to show instead of y. Its intervals are those of a
            normal law with the posterior's mean and variance.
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
    rows = plotted_rows(result, X, y, known)
    axis = ColumnAxis.of(result, rows, column, 160)
    grid, given = _grid(result, rows, axis), typical_known(rows, known if X is None else None)
    rows, ax = thinned(rows, _MOST_POINTS), ax or new_axes()
    if latent is not None:
        _draw_latent(ax, result, latent, axis.places, grid, levels)
    elif result.classes is None:
        for level in sorted(levels, reverse=True):
            ends = result.predict_interval(grid, level, known=given)
            _draw_band(ax, axis.places, ends, level, "C0", label=f"{level:.0%} of y")
        ax.plot(axis.places, result.predict(grid, known=given), color="C0", label="prediction")
        if "y" in rows.obs:
            _draw_outcomes(ax, axis.locate(rows.X), rows)
        ax.set_ylabel(result.schema.target, **AS_TYPED)
        ax.legend()
    else:
        curves = []
        for k, curve in enumerate(result.predict_proba(grid, known=given).T):
            curves += ax.plot(axis.places, curve, color=f"C{k}", label=str(result.classes[k]))
            if "y" in rows.obs:
                seen = axis.locate(rows.X)[rows.targets == k]
                ax.plot(seen, np.full(len(seen), -0.04 * (k + 1)), "|", color=f"C{k}")
        ax.set_ylabel(f"probability of {result.schema.target}", **AS_TYPED)
        legend_as_typed(ax, curves)
    axis.label(ax.xaxis)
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
    rows = plotted_rows(result, X, y, known)
    if result.classes is None or result.schema.width < 2 or len(columns) != 2:
        raise ValueError("This plot needs a fit to labels, and two columns. Use plots.fit.")
    across, up = (ColumnAxis.of(result, rows, column, 48) for column in columns)
    grid, given = _grid(result, rows, across, up), typical_known(rows, known if X is None else None)
    mesh = np.meshgrid(across.places, up.places)
    surfaces = result.predict_proba(grid, known=given).T.reshape(-1, *mesh[0].shape)
    surfaces = np.ma.masked_where(np.isnan(surfaces + mesh[0] + mesh[1]), surfaces)
    rows = thinned(rows, _MOST_POINTS)
    points = np.column_stack([across.locate(rows.X), up.locate(rows.X)])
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
        seen = points[rows.targets == k] if "y" in rows.obs else points[:0]
        style = {"s": 16, "color": f"C{k}", "edgecolors": "white", "lw": 0.4, "zorder": 3}
        markers.append(ax.scatter(*seen.T, label=str(result.classes[k]), **style))
    across.label(ax.xaxis)
    up.label(ax.yaxis)
    legend_as_typed(ax, markers, result.schema.target)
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
    """Each row's weight E[ω]. The three lightest rows are numbered; censored rows have none.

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
    rows = plotted_rows(result, X, y, known)
    values = result.weights(X, y, known=known)
    if np.isnan(values).all():
        raise ValueError("Every row is censored, so none has a weight to show.")
    axis = None if column is None else ColumnAxis.of(result, rows, column, 2)
    x = np.arange(len(values)) if axis is None else axis.locate(rows.X)
    ax = ax or new_axes()
    ax.plot(x, values, ".")
    for row in [row for row in np.argsort(values) if np.isfinite(x[row] + values[row])][:3]:
        ax.annotate(str(row), (x[row], values[row]), xytext=(4, 2), textcoords="offset points")
    ax.set(xlabel="row", ylabel="weight E[ω]", yscale=axis_scale(values))
    if axis is not None:
        axis.label(ax.xaxis)
    return ax


def _grid(result: Fit, rows: Dataset, *axes: ColumnAxis) -> Any:
    """The typical row at every combination of the axes' values, as predictions take it."""
    mesh = np.meshgrid(*(axis.values for axis in axes))
    grid = np.tile(typical_row(result, rows), (mesh[0].size, 1))
    grid[:, [axis.index for axis in axes]] = np.column_stack([own.ravel() for own in mesh])
    return result.schema.decode_inputs(grid)


def _draw_band(ax: Any, x: np.ndarray, ends: Any, level: float, colour: str, label: str) -> Any:
    return ax.fill_between(x, *ends, color=colour, alpha=0.45 - 0.3 * level, lw=0, label=label)


def _draw_latent(
    ax: Any, result: Fit, name: str, x: np.ndarray, grid: Any, levels: Sequence[float]
) -> None:
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1, such as [0.9], not {levels!r}.")
    means, variances = (
        moment.reshape(len(x), -1).T for moment in result.predict_f(grid, latent=name)
    )
    labels: Any = result.classes if len(means) > 1 else ["posterior mean"]
    curves, bands = [], []
    for k, (mean, variance) in enumerate(zip(means, variances, strict=True)):
        for level in sorted(levels, reverse=True):
            ends = mean + np.array([[-1], [1]]) * ndtri((1 + level) / 2) * np.sqrt(variance)
            bands.append(_draw_band(ax, x, ends, level, f"C{k}", f"{level:.0%} of {name}"))
        curves += ax.plot(x, mean, color=f"C{k}", label=str(labels[k]))
    ax.set_ylabel(name, **AS_TYPED)
    legend_as_typed(ax, curves if len(curves) > 1 else bands + curves)


def _draw_outcomes(ax: Any, x: np.ndarray, rows: Dataset) -> None:
    """Each row's y. The area of an exact row's dot shows its sample weight."""
    lower, upper = ends_of_y(rows)
    exact, has_lower, has_upper = lower == upper, np.isfinite(lower), np.isfinite(upper)
    if WEIGHT in rows.obs:
        areas = 8 * rows.obs[WEIGHT] / rows.obs[WEIGHT].mean()
        ax.scatter(x[exact], lower[exact], areas[exact], color="0.2", lw=0, label="data")
    elif exact.any():
        ax.plot(x[exact], lower[exact], ".", color="0.2", ms=4, label="data")
    style = {"color": "C3", "ms": 5, "markerfacecolor": "none"}
    if (above := has_lower & ~has_upper).any():
        ax.plot(x[above], lower[above], "^", label="at least this", **style)
    if (below := has_upper & ~has_lower).any():
        ax.plot(x[below], upper[below], "v", label="at most this", **style)
    if (within := has_lower & has_upper & ~exact).any():
        ax.vlines(x[within], lower[within], upper[within], "C3", lw=1, label="within this")
