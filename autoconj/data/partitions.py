"""Dask collections, evaluated so that X, y and the known quantities stay paired row by row.

Dask keeps no row order through a shuffle, and its optimiser gives each column selection a shuffle
of its own. So the collections are taken unoptimised, when they share their tasks, and are
evaluated in one graph.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from autoconj.data.blocks import Block
from autoconj.data.tables import (
    Table,
    concatenate,
    is_instance,
    read_table,
    read_vector,
    shape_error,
)
from autoconj.runtime import warn

# The tasks that end a frame's shuffle or hash join, by each of Dask's methods.
_SHUFFLE = re.compile(r"(?:(?:disk|task|simple|p2p)shuffle|hashjoinp2p)-\w+")
# Tasks that only pick columns and rows from files. They give the same rows in the same order
# every time, so they can be optimised, which skips the columns that are not needed.
_FILE_SELECTION = re.compile(
    r"(?:read_parquet|read.csv|getitem|repartitiontofewer|dropna|[gl][te]|eq|ne|and_|or_)-\w+"
)
_PERSIST = "Call frame = frame.persist() after its last merge, sort or shuffle"


def is_dask(values: Any) -> bool:
    """Whether `values` is a Dask array, frame or column."""
    return is_instance(values, "dask.array", "Array") or is_instance(
        values, "dask.dataframe", "DataFrame", "Series", "Index"
    )


def evaluate_together(block: Block) -> Block:
    """`block` with each Dask collection in memory, all from one evaluation."""
    lazy = {name: values for name, values in _columns(block).items() if is_dask(values)}
    if not lazy:
        return block
    import dask

    _check_row_order(block)
    (computed,) = dask.compute({name: _whole(values) for name, values in lazy.items()})

    def filled(values: Any, name: str) -> Any:
        if isinstance(values, Mapping):
            return {key: computed.get(f"{name}[{key!r}]", own) for key, own in values.items()}
        return computed.get(name, values)

    return block.map(filled)


def partitions(block: Block) -> tuple[list[Any], list[int]]:
    """A delayed `Block` for each partition of a Dask X that has rows, and their lengths."""
    import dask

    _check_row_order(block)
    pieces, lengths = _pieces(block.X)
    edges = np.cumsum([0, *lengths]).tolist()
    shape = (edges[-1], *block.X.shape[1:])
    if not edges[-1]:
        raise ValueError(f"X has no rows: its shape is {shape}. Pass at least one.")
    kept = np.flatnonzero(lengths).tolist()
    spans = [(edges[i], edges[i + 1]) for i in kept]

    def cut_like_inputs(values: Any, name: str) -> list[Any]:
        if not is_dask(values):
            table = read_vector(values, name, shape)
            return [dask.delayed(table.take(slice(*span)), traverse=False) for span in spans]
        own_pieces, own_lengths = _pieces(values)
        if sum(own_lengths) != shape[0]:
            raise shape_error(name, (sum(own_lengths), *values.shape[1:]), shape)
        return _recut(own_pieces, own_lengths, spans, name)

    columns = block._replace(X=None).map(cut_like_inputs)
    blocks = []
    for place, index in enumerate(kept):
        own = columns.map(lambda cuts, _, place=place: cuts[place])  # type: ignore[misc]
        blocks.append(dask.delayed(Block)(pieces[index], own.y, own.known, edges[index]))
    return blocks, [lengths[i] for i in kept]


def is_shuffled(X: Any) -> bool:
    """Whether the order of X's rows can change from one evaluation to the next."""
    return any(map(_shuffles, _columns(Block(X)).values()))


def warn_if_shuffled(X: Any) -> None:
    """For results that have a row for each row of X, which the user will pair with something."""
    if is_shuffled(X):
        warn(
            "X comes from a Dask shuffle, whose row order can change each time it is computed, "
            f"so these rows may not line up with yours. {_PERSIST}.",
            UserWarning,
        )


def _columns(block: Block) -> dict[str, Any]:
    """Everything in `block` that has rows, by name. A dict of columns counts as its columns."""
    found: dict[str, Any] = {}

    def collect(values: Any, name: str) -> Any:
        if isinstance(values, Mapping):
            found.update({f"{name}[{key!r}]": own for key, own in values.items()})
        else:
            found[name] = values
        return values

    block.map(collect)
    return found


def _check_row_order(block: Block) -> None:
    """Refuse columns that did not pass through the very same shuffles."""
    shuffles = {name: _shuffles(values) for name, values in _columns(block).items()}
    for first, second in pairwise(shuffles):
        if shuffles[first] != shuffles[second]:
            raise ValueError(
                f"{first} and {second} do not come from the same Dask shuffle, and Dask keeps no "
                f"row order through one, so their rows cannot be paired. {_PERSIST}, and take "
                "every column from that frame."
            )


def _shuffles(values: Any) -> set[str]:
    return {match for name in _task_names(values) for match in _SHUFFLE.findall(name)}


def _task_names(values: Any) -> set[str]:
    if not is_dask(values):
        return set()
    return {str(key[0] if isinstance(key, tuple) else key) for key in values.__dask_graph__()}


def _to_delayed(values: Any) -> Any:
    return values.to_delayed(all(map(_FILE_SELECTION.fullmatch, _task_names(values))))


def _whole(values: Any) -> Any:
    """A Dask collection as one delayed value."""
    import dask

    if not hasattr(values, "chunks"):
        return _to_delayed(values.repartition(npartitions=1))[0]
    join, arguments = values.__dask_postcompute__()
    return dask.delayed(join)(_to_delayed(values).tolist(), *arguments)


def _pieces(values: Any) -> tuple[list[Any], list[int]]:
    """A Dask collection as delayed runs of whole rows, and their lengths."""
    import dask

    if hasattr(values, "chunks"):
        if any(len(sizes) > 1 for sizes in values.chunks[1:]):
            values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
        pieces = list(_to_delayed(values).ravel())
        if not np.isnan(values.shape[0]):
            return pieces, list(values.chunks[0])
    else:
        pieces = _to_delayed(values)
    return pieces, list(dask.compute(*map(dask.delayed(len), pieces)))


def _recut(
    pieces: list[Any], lengths: list[int], spans: list[tuple[int, int]], name: str
) -> list[Any]:
    """The rows of `pieces` as a delayed table for each (start, stop) of `spans`."""
    import dask

    edges = np.cumsum([0, *lengths]).tolist()

    def overlaps(start: int, stop: int) -> list[Any]:
        first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
        return [
            dask.delayed(_rows_of)(pieces[i], name, max(start - edges[i], 0), stop - edges[i])
            for i in range(first, last + 1)
            if lengths[i]
        ]

    return [dask.delayed(concatenate)(overlaps(*span)) for span in spans]


def _rows_of(piece: Any, name: str, start: int, stop: int) -> Table:
    return read_table(piece, name).take(slice(start, stop))
