"""A table that reads well when printed or echoed, and whose cells can be looked up."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from itertools import product
from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.schema import Schema
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.parameters.limits import limits_reached
from autoconj.likelihood.observations import WEIGHT, censored_rows, is_censored

_FORMATS = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """`summary[row][column]` is a cell, and `pandas.DataFrame(summary.rows).T` a frame."""

    title: str
    rows: dict[str, dict[str, Any]]
    """The cells, by row and then by column."""
    notes: tuple[str, ...] = ()

    def __getitem__(self, row: str) -> dict[str, Any]:
        return self.rows[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def __repr__(self) -> str:
        columns = list(dict.fromkeys(column for row in self.rows.values() for column in row))
        cells = [["", *columns]] + [
            [name, *(_format(row.get(column, ""), column) for column in columns)]
            for name, row in self.rows.items()
        ]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        table = [
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
            for name, *rest in cells
        ]
        return "\n".join([self.title, "", *table, "", *self.notes]).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def describe_rows(data: Dataset) -> str:
    """Such as "137 rows (9 censored)"."""
    notes = []
    if is_censored(data.obs):
        notes.append(f"{censored_rows(data.obs).sum():,} censored")
    if WEIGHT in data.obs:
        notes.append(f"total weight {data.obs[WEIGHT].sum():,.10g}")
    return f"{len(data.X):,} rows" + (f" ({', '.join(notes)})" if notes else "")


def prior_parts(model: GP) -> dict[str, Any]:
    """Every mean and elementary kernel, by what the names of its parameters begin with."""
    parts: dict[str, Any] = {}
    for latent in model.latents:
        parts.update(elementary_parts(latent.kernel, f"{latent.prefix}kernel"))
        parts[f"{latent.prefix}mean"] = latent.mean
    return parts


def axis_labels(model: GP, schema: Schema, name: str) -> list[list[Any]]:
    """For each axis of a parameter, the columns or classes that its entries belong to."""
    columns = list(schema.columns or range(schema.width))
    classes = [] if schema.classes is None else schema.classes.tolist()
    owner, _, field = name.rpartition(".")
    if role_of(name) != "likelihood":
        selected = getattr(prior_parts(model)[owner], "columns", None)
        columns = columns if selected is None else [columns[i] for i in selected]
    meanings = [classes] if field == "constant" else [columns, classes]
    return [
        labels if len(labels) == size else list(range(size))
        for size, labels in zip(np.shape(model.params[name].value), meanings, strict=False)
    ]


def entry_labels(model: GP, schema: Schema, name: str) -> list[str]:
    """A label for each entry of a parameter, such as "kernel.lengthscale[age]", in C order."""
    entries = product(*axis_labels(model, schema, name))
    return [f"{name}[{', '.join(map(str, entry))}]" if entry else name for entry in entries]


def parameter_rows(model: GP, schema: Schema) -> dict[str, dict[str, Any]]:
    """A row for each entry of each parameter: its value, and whether it is fixed or on a limit."""
    states = {
        name: f"at its {limit}" for name, (_, limit) in limits_reached(model.likelihood).items()
    }
    states |= {name: "fixed" for name, param in model.params.items() if param.fixed}
    return {
        label: {"value": value} | ({"state": states.get(name, "")} if states else {})
        for name, param in model.params.items()
        for label, value in zip(
            entry_labels(model, schema, name), np.ravel(param.value), strict=True
        )
    }


def _format(value: Any, column: str) -> str:
    if isinstance(value, str):
        return value
    return format(value, _FORMATS.get(column, ".4g" if abs(value) < 1e4 else ".7g"))
