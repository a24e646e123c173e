"""Rows padded to a few fixed counts, so that most new sizes of data compile nothing."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

# Enough rows for a call's arithmetic to outweigh its dispatch.
_BLOCK_ROWS = 256


def padded_size(rows: int) -> int:
    """The size that is compiled for this many rows: 64, 96, 128 and so on.

    From 1,024 on there are 16 sizes to each doubling, so padding adds at most a sixteenth.
    """
    step = 2 ** max(int(rows).bit_length() - 5, 5)
    return max(-(-rows // step) * step, 64)


def repeat_last(rows: ArrayLike, size: int) -> NDArray:
    """`rows`, with the last one repeated until there are `size`."""
    rows = np.asarray(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], size - len(rows), axis=0)])


def pad_zeros(array: ArrayLike, *sizes: int | None) -> NDArray:
    """`array`, with zeros added to give its first axes these sizes. None leaves an axis alone."""
    array = np.asarray(array)
    shape = [size or own for size, own in zip(sizes, array.shape, strict=False)]
    result = np.zeros((*shape, *array.shape[len(sizes) :]), array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def whole_blocks(inputs: NDArray, block_rows: int = _BLOCK_ROWS) -> NDArray:
    """`inputs`, with its last row repeated up to a whole number of blocks."""
    return repeat_last(inputs, len(inputs) + -len(inputs) % block_rows)


def in_blocks(function: Callable[[NDArray], Any], inputs: NDArray) -> Any:
    """Join `function`, whose results have the rows first, over equal blocks of `inputs`."""
    blocks = whole_blocks(inputs).reshape(-1, _BLOCK_ROWS, inputs.shape[1])
    parts = jax.device_get([function(block) for block in blocks])
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(inputs)], *parts)
