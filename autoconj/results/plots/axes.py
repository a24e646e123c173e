"""What the plots share: new axes, labels, legends and scales."""

from typing import Any

import numpy as np

from autoconj.results.extras import require
from autoconj.results.fit import Fit

# For the user's own names, in which matplotlib would read "$...$" as mathematics.
AS_TYPED = {"parse_math": False, "usetex": False}


def label_axis(axis: Any, result: Fit, index: int) -> None:
    schema = result.schema
    name = schema.columns[index] if schema.columns else f"X column {index}"
    axis.set_label_text(name, **AS_TYPED)
    if schema.kinds[index] == "time":  # held as days since 1970, as matplotlib's dates are
        dates = require("matplotlib.dates", "plot")
        axis.set_major_locator(locator := dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def class_legend(ax: Any, artists: list[Any], title: str | None = None) -> None:
    """The labels go in afterwards, since matplotlib drops those that start with an underscore."""
    legend = ax.legend(artists, ["class"] * len(artists), title=title)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **AS_TYPED)
    legend.get_title().set(**AS_TYPED)


def axis_scale(values: np.ndarray) -> str:
    return "log" if 0 < 200 * values.min() < values.max() else "linear"


def new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4), sharex: bool = False
) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")[1]
