"""The plot of P(y > value), beside the Kaplan-Meier estimate from the same rows."""

from typing import Any

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.dataset import Dataset, rows_of
from autoconj.data.partitions import evaluate_together
from autoconj.results.fit import Fit
from autoconj.results.plots.axes import (
    AS_TYPED,
    column_name,
    legend_as_typed,
    new_axes,
    value_labels,
)
from autoconj.results.plots.rows import (
    column_position,
    commonest,
    ends_of_y,
    is_category,
    plotted_rows,
    row_weights,
    thinned,
)
from autoconj.runtime import entry_point

# Matplotlib has ten colours.
_MOST_CURVES = 10
# Curves differ by at most about 0.3 between rows, so a mean over this many is good to 0.015.
_MOST_AVERAGED = 400
_POINTS = 80


@entry_point
def survival(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    column: int | str | None = None,
    values: Any = None,
    known: Known = None,
    ax: Any = None,
) -> Any:
    """Survival curves: the probability that y exceeds each value.

    A curve is the mean prediction over a group of rows. If each of their y is exact or censored on
    the right, the group's Kaplan-Meier estimate is dashed beside it, with ticks at censored rows.

    Args:
        result: A fit.
        X: Rows to use instead of the training rows. Given with no y and no `column`, each of up
            to ten rows has a curve of its own.
        y: Their observed values.
        column: The name or position of a column to group the rows by: its ten commonest
            categories, its values if there are up to five, or else its thirds.
        values: The values of y along the axis. The default spans the data.
        known: The likelihood's known quantities for the rows X.
        ax: Axes to draw on, instead of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = {"arm": ["drug", "placebo"] * 15}
        >>> time = np.random.default_rng(0).exponential([4.0, 2.0] * 15)
        >>> y = autoconj.Censored(np.minimum(time, 5), np.where(time < 5, time, np.inf))
        >>> fit = autoconj.cavi(autoconj.GP(zoo.weibull()), X, y)
        >>> autoconj.plots.survival(fit, column="arm").get_legend().texts[0].get_text()
        'drug'
    """
    rows = _rows(result, X, y, known)
    index = None if column is None else column_position(result, column)
    groups = _groups(result, rows, index)
    values = _spanning(result, rows) if values is None else np.sort(np.atleast_1d(values))
    is_count = result.schema.support == "count"
    ax, curves, estimates = ax or new_axes(), [], []
    for k, (label, group) in enumerate(groups.items()):
        some = thinned(group, _MOST_AVERAGED)
        inputs, given = _arguments(some)
        each = result.predict_survival(inputs, values, known=given)
        curve = np.average(each, axis=0, weights=row_weights(some))
        style = "steps-post" if is_count else "default"
        curves += ax.plot(values, curve, color=f"C{k}", label=label, drawstyle=style)
        if "y" in group.obs and _only_right_censored(rows):
            estimates += _draw_kaplan_meier(ax, group, values[0], f"C{k}")
    if estimates:
        curves += ax.plot([], [], "--", color="0.4", lw=0.8, label="Kaplan-Meier")
    ax.set(ylim=(-0.02, 1.02), ylabel="probability of exceeding")
    if values[0] < values[-1]:
        ax.set_xlim(values[0], values[-1])
    ax.set_xlabel(result.schema.target, **AS_TYPED)
    legend_as_typed(ax, curves, None if index is None else column_name(result.schema, index))
    return ax


def _rows(result: Any, X: Any, y: Any, known: Known) -> Dataset:
    if isinstance(result, Fit) and result.classes is not None:
        raise ValueError("Labels have no survival curve. Use plots.fit.")
    if isinstance(result, Fit) and X is not None and y is None:
        X, _, known, _ = evaluate_together(Block(X, None, known))
        inputs = result.encode_inputs(X)
        result.schema.warn_if_omitted(known)
        return Dataset(inputs, result.schema.encode_known(known, len(inputs)), result.schema)
    rows = plotted_rows(result, X, y, known)
    if "y" not in rows.obs:
        raise ValueError("This fit does not keep its training rows. Give the plot X, or X and y.")
    if X is None and known is not None:
        raise TypeError("The training rows have their own known quantities. Give X as well.")
    return rows


def _groups(result: Fit, rows: Dataset, index: int | None) -> dict[str, Dataset]:
    """The rows of each curve, by its label."""
    if index is None:
        if "y" in rows.obs:
            return {"prediction": rows}
        if len(rows.X) > _MOST_CURVES:
            raise ValueError(
                f"X has {len(rows.X):,} rows, and at most {_MOST_CURVES} get a curve each. Group "
                "them with column=, or use predict_survival."
            )
        return {f"row {row}": rows_of(rows, np.array([row])) for row in range(len(rows.X))}
    x = rows.X[:, index]
    if is_category(result, index) or len(np.unique(x)) <= _MOST_CURVES // 2:
        shown = commonest(rows, index, _MOST_CURVES)
        labels = value_labels(rows.schema, index, shown)
        return {
            k: rows_of(rows, np.flatnonzero(x == v)) for k, v in zip(labels, shown, strict=True)
        }
    cuts = np.quantile(x, [1 / 3, 2 / 3], weights=row_weights(rows), method="inverted_cdf")
    third, groups = np.searchsorted(cuts, x), {}
    for own in np.unique(third):
        members = np.flatnonzero(third == own)
        ends = value_labels(rows.schema, index, np.quantile(x[members], [0, 1]))
        groups[" to ".join(ends)] = rows_of(rows, members)
    return groups


def _arguments(rows: Dataset) -> tuple[Any, dict[str, np.ndarray]]:
    """X and `known`, as predictions take them."""
    return rows.schema.decode_inputs(rows.X), {name: rows.obs[name] for name in rows.schema.known}


def _spanning(result: Fit, rows: Dataset) -> np.ndarray:
    """Values that cover the rows' y, or else most of what is predicted for them."""
    if "y" in rows.obs:
        ends = np.concatenate([rows.obs["y"], *ends_of_y(rows)])
    else:
        inputs, known = _arguments(thinned(rows, _MOST_CURVES))
        ends = np.concatenate(result.predict_interval(inputs, 0.9, known=known))
    ends, lowest = ends[np.isfinite(ends)], result.schema.support_ends[0]
    values = np.linspace(lowest if np.isfinite(lowest) else ends.min(), ends.max(), _POINTS)
    return np.unique(values.round()) if result.schema.support == "count" else values


def _only_right_censored(rows: Dataset) -> bool:
    lower, upper = ends_of_y(rows)
    return bool(np.all((lower == upper) | (upper == np.inf)))


def _draw_kaplan_meier(ax: Any, rows: Dataset, start: float, colour: str) -> list[Any]:
    """SciPy's estimator takes no weights."""
    lower, upper = ends_of_y(rows)
    exact, weights = lower == upper, row_weights(rows)
    # A count censored at c may equal c, so it is only known to exceed c − 1.
    last_seen = np.where(exact, lower, lower - (rows.schema.support == "count"))
    times, place = np.unique(last_seen, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
    estimate = np.cumprod(1 - np.bincount(place, weights * exact) / at_risk)
    steps = [min(start, times[0]), *times], [1.0, *estimate]
    ax.plot(last_seen[~exact], estimate[place[~exact]], "|", color=colour)
    return ax.plot(*steps, "--", color=colour, lw=0.8, drawstyle="steps-post")
