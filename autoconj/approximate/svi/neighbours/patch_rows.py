"""Which rows make up the patches that parameters are learned from.

A patch is the rows nearest to a random one, among all rows or a random share of them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.gp.solvers import Metric, nearest, search_tree

# Rows in a step, as in a batch of the solver's blocks; and the least in a patch.
_STEP_ROWS, _SMALLEST_PATCH = 1024, 32
# One patch in this many is drawn from thinned rows. Only those see long lengthscales and periods.
_THINNED_ONE_IN, _THINNING = 4, 4


class PatchRows:
    """Draws `patches` a step, of twice `count` rows each. The last `thinned` are of thinned rows.

    `unit` holds each column's spread.
    """

    def __init__(self, X: NDArray, unit: Metric, count: int) -> None:
        self._X, self._unit = X, unit
        self.size = max(2 * count, _SMALLEST_PATCH)
        self.patches = max(_STEP_ROWS // self.size, _THINNED_ONE_IN)
        self.thinned = self.patches // _THINNED_ONE_IN
        self._latest: tuple[NDArray, Any] = np.zeros(0), None

    def draw(self, scales: NDArray, steps: int, rng: np.random.Generator) -> NDArray:
        """Row numbers (steps, patches, size), near in the metric of `scales`. −1 pads.

        Each call thins the rows anew, or the same few would decide the long lengthscales.
        """
        if not np.array_equal(self._latest[0], scales):
            self._latest = scales, search_tree(self._unit._replace(scales=scales).points(self._X))
        whole, count = self._latest[1], len(self._X)
        sizes = [count]
        while sizes[-1] > _THINNING * self.size:
            sizes.append(sizes[-1] // _THINNING)
        levels = np.zeros((steps, self.patches), int)
        thinned = 1 + _systematic_sample(len(sizes), steps * self.thinned, rng)
        levels[:, -self.thinned :] = thinned.reshape(steps, -1)
        found = np.full((*levels.shape, self.size), -1)
        for level, size in enumerate(sizes):
            kept = rng.choice(count, size, replace=False) if level else np.arange(count)
            tree = search_tree(whole.data[kept]) if level else whole
            # Centres that are evenly spaced in a tree's order are evenly spread over the rows.
            centres = whole.indices[_systematic_sample(count, int(np.sum(levels == level)), rng)]
            near = nearest(tree, whole.data[centres], self.size, slack=0.5)
            found[levels == level] = np.where(near < 0, -1, kept[near])
        # The last level is rows from anywhere.
        for place in np.argwhere(levels == len(sizes)):
            found[*place, :count] = rng.choice(count, min(count, self.size), replace=False)
        return found


def _systematic_sample(count: int, draws: int, rng: np.random.Generator) -> NDArray:
    """Evenly spaced numbers below `count`, from a random start and in random order."""
    return (rng.integers(count) + count * rng.permutation(draws)) // max(draws, 1)
