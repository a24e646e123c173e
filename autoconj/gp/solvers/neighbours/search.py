"""Which points are near each other: compact blocks, and their neighbours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from autoconj.runtime import cores

# Rows that share one factorisation. More would leave each too few of the shared neighbours.
BLOCK_ROWS = 32
# Blocks in one batch: enough to hide the cost of a call, and few enough to stay in the cache.
BATCH_BLOCKS = 32
BATCH_SHAPE = BATCH_BLOCKS, BLOCK_ROWS
# Each row brings up to this many of its own nearest rows to its block's neighbours.
_OWN_NEAREST = 6
# A row found may be 1 + this times as far as the true one. In many columns that is far quicker.
_SLACK = 1.0
# Blocks in one search: enough to share between threads, in a few megabytes.
_SEARCHED_BLOCKS = 1024


class Blocks(NamedTuple):
    """Row numbers, in the order in which blocks are conditioned. −1 pads."""

    rows: NDArray  # (blocks, T)
    neighbours: NDArray  # (blocks, H): those of earlier blocks come first
    earlier: NDArray  # (blocks, H): whether each neighbour is of an earlier block


def search_tree(points: NDArray) -> KDTree:
    """Midpoint splits build faster than medians, and cope better with indicator columns."""
    return KDTree(points, leafsize=16, balanced_tree=False)


def nearest(tree: KDTree, points: NDArray, count: int, slack: float = _SLACK) -> NDArray:
    """The numbers (..., count) of the tree's rows nearest to each point, padded with −1."""
    found = tree.query(points, k=range(1, count + 1), eps=slack, workers=cores())[1]
    return np.where(found < tree.n, found, -1)


def make_blocks(points: NDArray, count: int) -> Blocks:
    """Split the points into compact blocks, and find `count` neighbours for each."""
    leaves = _compact_blocks(points)
    batches = -(-len(leaves) // BATCH_BLOCKS)
    # Adjacent blocks go to different batches, so that each sees the other's newest sites.
    leaves = np.concatenate([leaves, np.full((-len(leaves) % BATCH_BLOCKS, BLOCK_ROWS), -1)])
    rows = leaves.reshape(BATCH_BLOCKS, batches, BLOCK_ROWS).swapaxes(0, 1).reshape(leaves.shape)
    block_of = np.empty(len(points) + 1, int)
    block_of[rows] = np.arange(len(rows))[:, None]
    block_of[-1] = len(rows)
    tree, neighbours = search_tree(points), np.full((len(rows), count), -1)
    for first in range(0, len(rows), _SEARCHED_BLOCKS):
        batch = rows[first : first + _SEARCHED_BLOCKS]
        members = points[np.where(batch < 0, batch[:, :1], batch)]
        by_rank = nearest(tree, members, _OWN_NEAREST).mT.reshape(len(batch), -1)
        around_centre = nearest(tree, members.mean(axis=1), BLOCK_ROWS + count)
        for block, candidates in enumerate(np.hstack([by_rank, around_centre]), start=first):
            outside = candidates[(block_of[candidates] != block) & (candidates >= 0)]
            chosen = outside[np.sort(np.unique(outside, return_index=True)[1])[:count]]
            neighbours[block, : len(chosen)] = chosen[np.argsort(block_of[chosen], kind="stable")]
    return Blocks(rows, neighbours, block_of[neighbours] < np.arange(len(rows))[:, None])


def _compact_blocks(points: NDArray) -> NDArray:
    """Halve the rows along their widest column until each part is one block."""
    order, spans = np.arange(len(points)), [(0, len(points))]
    while spans:
        first, last = spans.pop()
        if last - first > BLOCK_ROWS:
            rows = order[first:last]
            widest = points[rows[:: 1 + len(rows) // 256]].var(axis=0).argmax()
            half = -(-len(rows) // BLOCK_ROWS) // 2 * BLOCK_ROWS
            order[first:last] = rows[np.argpartition(points[rows, widest], half)]
            spans += [(first, first + half), (first + half, last)]
    return np.concatenate([order, np.full(-len(order) % BLOCK_ROWS, -1)]).reshape(-1, BLOCK_ROWS)
