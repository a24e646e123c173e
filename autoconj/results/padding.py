"""Compiled functions of rows, called on a few fixed shapes so that new sizes compile nothing."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ROWS = 256


def in_blocks(function: Callable[[np.ndarray], Any], inputs: np.ndarray) -> Any:
    """Join `function`, whose results have the rows first, over equal blocks of `inputs`."""
    parts = [jax.device_get(function(block)) for block in _blocks(padded(inputs))]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(inputs)], *parts)


def padded(inputs: np.ndarray) -> np.ndarray:
    """`inputs` with its last row repeated, up to a whole number of blocks."""
    return np.concatenate([inputs, np.repeat(inputs[-1:], -len(inputs) % _ROWS, axis=0)])


def _blocks(inputs: np.ndarray) -> np.ndarray:
    return inputs.reshape(-1, _ROWS, inputs.shape[1])
