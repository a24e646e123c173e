"""Blocks of raw rows from memory, a memory map or Dask, so that memory stays bounded."""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

BLOCK_ROWS = 4096


class Block(NamedTuple):
    """Consecutive rows as the user gave them, and the position of the first in the whole."""

    X: Any
    y: Any
    known: Mapping[str, Any] | None
    first_row: int


def is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def map_rows(
    function: Callable[..., Any],
    X: Any,
    y: Any = None,
    known: Mapping[str, Any] | None = None,
    *,
    block_rows: int = BLOCK_ROWS,
) -> Any:
    """Join `function(X, y, known, first_row)` over blocks of at most `block_rows` raw rows.

    `function` returns an array, or a tuple of arrays, with the rows along the first axis. When X
    is a Dask collection it runs on the workers, so it must pickle and enter `numerics` itself.
    """
    apply = partial(_map_block, function, block_rows)
    if not is_dask(X):
        return apply(in_memory(X, y, known))
    import dask

    parts, _ = partitions(X, y, known)
    shared = dask.delayed(apply, traverse=False)
    return _join(dask.compute(*(dask.delayed(operator.call)(shared, part) for part in parts)))


def in_memory(X: Any, y: Any, known: Mapping[str, Any] | None) -> Block:
    """All rows as one block, with any Dask collection beside X computed."""

    def computed(values: Any) -> Any:
        return values.compute() if is_dask(values) else values

    return Block(X, computed(y), _map_known(computed, known), 0)


def split(block: Block, block_rows: int) -> Iterator[Block]:
    """Views of at most `block_rows` rows. What has no rows passes whole, to be refused later."""
    rows = count_rows(block.X)
    if rows is None or rows <= block_rows:
        yield block
        return
    _check_lengths(block, rows)
    for first in range(0, rows, block_rows):
        yield select(block, slice(first, first + block_rows))._replace(
            first_row=block.first_row + first
        )


def select(block: Block, rows: slice | np.ndarray) -> Block:
    cut = partial(_take, rows=rows)
    return Block(cut(block.X), cut(block.y), _map_known(cut, block.known), block.first_row)


def count_rows(values: Any) -> int | None:
    """The number of rows, or None for a scalar or anything else that cannot be cut into rows."""
    if hasattr(values, "shape"):
        return values.shape[0] if len(values.shape) and hasattr(values, "__getitem__") else None
    return len(values) if isinstance(values, list | tuple | range) else None


def partitions(X: Any, y: Any, known: Mapping[str, Any] | None) -> tuple[list[Any], list[int]]:
    """A delayed `Block` for each partition of a Dask X that has rows, and their lengths."""
    import dask

    pieces, lengths = _pieces(X)
    if not sum(lengths):
        raise ValueError(f"X has no rows: its shape is {(0, *X.shape[1:])}. Pass at least one.")
    edges = np.cumsum([0, *lengths]).tolist()

    def aligned(values: Any, name: str) -> list[Any]:
        if not is_dask(values) and count_rows(values) is None:
            return [values] * len(pieces)
        own_pieces, own_lengths = _pieces(values) if is_dask(values) else ([], [len(values)])
        if sum(own_lengths) != edges[-1]:
            raise _mismatch(name, (edges[-1], *X.shape[1:]), sum(own_lengths), values)
        if own_pieces:
            return own_pieces if own_lengths == lengths else _recut(own_pieces, own_lengths, edges)
        cuts = (_take(values, slice(*span)) for span in pairwise(edges))
        return [dask.delayed(cut, traverse=False) for cut in cuts]

    targets = aligned(y, "y")
    extras = {name: aligned(values, name) for name, values in (known or {}).items()}
    blocks = [
        dask.delayed(Block)(
            pieces[i], targets[i], {name: extras[name][i] for name in extras} or None, edges[i]
        )
        for i in np.flatnonzero(lengths)
    ]
    return blocks, [length for length in lengths if length]


def _pieces(values: Any) -> tuple[list[Any], list[int]]:
    """A Dask collection as delayed runs of whole rows, and their lengths."""
    import dask

    if hasattr(values, "chunks"):
        if any(len(sizes) > 1 for sizes in values.chunks[1:]):
            values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
        pieces = list(values.to_delayed().ravel())
        if not np.isnan(values.shape[0]):
            return pieces, list(values.chunks[0])
    else:
        pieces = values.to_delayed()
    return pieces, list(dask.compute(*map(dask.delayed(len), pieces)))


def _recut(pieces: list[Any], lengths: list[int], edges: list[int]) -> list[Any]:
    """The same rows, cut at `edges`."""
    import dask

    spans = list(pairwise(np.cumsum([0, *lengths]).tolist()))
    return [
        dask.delayed(np.concatenate)(
            [
                dask.delayed(_take)(piece, slice(max(low - first, 0), high - first))
                for piece, (first, last) in zip(pieces, spans, strict=True)
                if first < high and low < last
            ]
        )
        for low, high in pairwise(edges)
    ]


def _take(values: Any, rows: slice | np.ndarray) -> Any:
    if count_rows(values) is None:
        return values
    if isinstance(values, list | tuple | range) and not isinstance(rows, slice):
        return [values[row] for row in rows]
    return getattr(values, "iloc", values)[rows]


def _map_known(function: Callable[[Any], Any], known: Any) -> Any:
    if not isinstance(known, Mapping):
        return known
    return {name: function(values) for name, values in known.items()}


def _check_lengths(block: Block, rows: int) -> None:
    known = block.known if isinstance(block.known, Mapping) else {}
    for name, values in [("y", block.y), *known.items()]:
        length = count_rows(values)
        if length not in (None, rows):
            raise _mismatch(name, np.shape(block.X), length, values)


def _mismatch(
    name: str, inputs_shape: tuple[int, ...], length: int | None, values: Any
) -> Exception:
    shape = (length, *getattr(values, "shape", ())[1:])
    return ValueError(
        f"X has shape {inputs_shape} but {name} has shape {shape}. "
        f"Give {name} one value for each row of X."
    )


def _map_block(function: Callable[..., Any], block_rows: int, block: Block) -> Any:
    return _join([function(*part) for part in split(block, block_rows)])


def _join(results: Any) -> Any:
    if isinstance(results[0], tuple):
        return tuple(np.concatenate(column) for column in zip(*results, strict=True))
    return np.concatenate(results)
