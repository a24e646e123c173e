"""What the plots share: new axes, a column of X as an axis, legends and scales."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from autoconj.data.categories import to_labels
from autoconj.data.dataset import Dataset
from autoconj.data.schema import Schema
from autoconj.data.values import TIME
from autoconj.results.extras import require
from autoconj.results.fit import Fit
from autoconj.results.plots.rows import column_position, commonest, is_category

# For the user's own names, in which matplotlib would read "$...$" as mathematics.
AS_TYPED = {"parse_math": False, "usetex": False}
# Each category owns a strip of width 1, and fills this much on either side of its middle.
_HALF_STRIP = 0.4
# Tick labels with more characters than this in all would collide, and are slanted.
_ROOM_FOR_LABELS = 60


@dataclass(frozen=True, eq=False)
class ColumnAxis:
    """A column of X along an axis: `values` to predict at, and the `places` to draw them."""

    schema: Schema
    index: int
    values: np.ndarray
    places: np.ndarray
    categories: np.ndarray | None = None  # the codes that are shown, in order

    @classmethod
    def of(cls, result: Fit, rows: Dataset, column: int | str, points: int) -> Self:
        """`points` values across the rows' range, or one strip for each common category."""
        index = column_position(result, column)
        if is_category(result, index):
            shown = commonest(rows, index)
            # The NaN breaks lines and bands, so that nothing is drawn between categories.
            places = np.arange(len(shown))[:, None] + np.array([-1, 1, np.nan]) * _HALF_STRIP
            return cls(rows.schema, index, np.repeat(shown, 3), places.ravel(), shown)
        low, high = rows.X[:, index].min(), rows.X[:, index].max()
        margin = 0.04 * (high - low) or 1.0
        values = np.linspace(low - margin, high + margin, points)
        return cls(rows.schema, index, values, values)

    def locate(self, X: np.ndarray) -> np.ndarray:
        """Where rows go: scattered within their category's strip, or NaN if it is not shown."""
        values = X[:, self.index]
        if self.categories is None:
            return values
        scatter = np.random.default_rng([0, self.index]).uniform(-0.8, 0.8, len(X)) * _HALF_STRIP
        strips = np.searchsorted(self.categories, values)
        return np.where(np.isin(values, self.categories), strips + scatter, np.nan)

    def label(self, axis: Any) -> None:
        """Give a matplotlib axis the column's name, and ticks that suit its kind."""
        name = column_name(self.schema, self.index)
        if self.categories is not None:
            labels = value_labels(self.schema, self.index, self.categories)
            crowded = axis.axis_name == "x" and sum(map(len, labels)) > _ROOM_FOR_LABELS
            slant = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
            axis.set_ticks(range(len(labels)), labels, **slant, **AS_TYPED)
            if len(labels) < (total := len(self.schema.categories[self.index] or ())):
                name += f" ({len(labels)} of {total:,} categories)"
        elif self.schema.kinds[self.index] == TIME:  # days since 1970, as matplotlib's dates are
            dates = require("matplotlib.dates", "plot")
            axis.set_major_locator(locator := dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axis.set_label_text(name, **AS_TYPED)


def column_name(schema: Schema, index: int) -> str:
    return schema.columns[index] if schema.columns else f"X column {index}"


def value_labels(schema: Schema, index: int, values: np.ndarray) -> list[str]:
    """Encoded values of a column, as a reader knows them."""
    if (labels := schema.categories[index]) is not None:
        return to_labels(values, labels).tolist()
    if schema.kinds[index] == TIME:
        return [
            str(np.datetime64(round(86_400 * days), "s")).removesuffix("T00:00:00")
            for days in values
        ]
    return [f"{value:.0f}" if value.is_integer() else f"{value:.4g}" for value in values]


def legend_as_typed(ax: Any, artists: list[Any], title: str | None = None) -> None:
    """The labels go in afterwards, since matplotlib drops those that start with an underscore."""
    legend = ax.legend(artists, ["label"] * len(artists), title=title)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **AS_TYPED)
    legend.get_title().set(**AS_TYPED)


def axis_scale(values: np.ndarray) -> str:
    return "log" if 0 < 200 * np.nanmin(values) < np.nanmax(values) else "linear"


def new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4), sharex: bool = False
) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")[1]
