"""Apply a function to blocks of rows from memory, a memory map or Dask, in bounded memory."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.partitions import evaluate_together, is_dask, partitions, warn_if_shuffled


def map_rows(
    function: Callable[..., Any],
    X: Any,
    y: Any = None,
    known: Known = None,
    *,
    block_rows: int = 4096,  # enough to outweigh a call's overhead
) -> Any:
    """Join `function(X, y, known, first_row)` over blocks of at most `block_rows` raw rows.

    `function` returns an array, or a tuple of arrays, with the rows along the first axis. When X
    is a Dask collection it runs on the workers, so it must pickle and enter `numerics` itself.
    """
    apply, whole = partial(_map_block, function, block_rows), Block(X, y, known)
    if y is None:
        warn_if_shuffled(X)
    if not is_dask(X):
        return apply(evaluate_together(whole))
    import dask

    parts, _ = partitions(whole)
    shared = dask.delayed(apply, traverse=False)
    return _join(dask.compute(*(dask.delayed(operator.call)(shared, part) for part in parts)))


def _map_block(function: Callable[..., Any], block_rows: int, block: Block) -> Any:
    return _join([function(*part) for part in block.sliceable().split(block_rows)])


def _join(results: Any) -> Any:
    if isinstance(results[0], tuple):
        return tuple(np.concatenate(column) for column in zip(*results, strict=True))
    return np.concatenate(results)
