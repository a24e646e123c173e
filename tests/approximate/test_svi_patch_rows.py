"""The patches that parameters are learned from, against brute force and equal shares."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from autoconj.approximate.svi.neighbours.patch_rows import PatchRows
from autoconj.gp.solvers import Metric

X = np.random.default_rng(0).uniform(size=(2000, 2))
UNIT = Metric(np.ones(2))


def rounds(rows, count):
    return np.concatenate(
        [rows.draw(UNIT.scales, 25, np.random.default_rng(seed)) for seed in range(count)]
    )


def test_no_fixed_set_of_rows_fills_the_thinned_patches():
    rows = PatchRows(X, UNIT, 8)
    uses = np.bincount(rounds(rows, 40)[:, -rows.thinned :].ravel(), minlength=len(X))
    # The most thinned rows are 125 of the 2,000. If they never changed, they would have over 40%.
    assert np.sort(uses)[-125:].sum() < 0.15 * uses.sum()


def test_centres_are_spread_more_evenly_than_by_chance():
    rows = PatchRows(X, UNIT, 8)
    centres = X[rounds(rows, 1)[:, : -rows.thinned, 0].ravel()]
    found, expected = (np.histogram2d(*points.T, 4, [[0, 1]] * 2)[0] for points in (centres, X))
    expected *= len(centres) / len(X)
    assert np.mean((found - expected) ** 2 / expected) < 0.3  # independent centres give 1


def test_a_dense_patch_is_near_its_centre_in_the_metric():
    rows, scales = PatchRows(X, UNIT, 16), np.array([1.0, 0.05])
    for patch in rows.draw(scales, 1, np.random.default_rng(0))[0, : -rows.thinned]:
        distances = cdist(X[patch[:1]] / scales, X / scales)[0]
        assert distances[patch].max() <= 1.5 * np.sort(distances)[rows.size - 1]


@pytest.mark.parametrize("count", [1, 20])
def test_with_fewer_rows_than_a_patch_each_is_used_once(count):
    for patch in np.concatenate(rounds(PatchRows(X[:count], UNIT, 8), 1)):
        assert sorted(patch[patch >= 0]) == list(range(count))
