import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from autoconj.data.rows import map_rows

X = np.arange(60.0).reshape(20, 3)
Y = np.arange(20.0)


def totals(X, y, known, first_row):
    assert len(X) <= 4
    total = np.asarray(X).sum(axis=1) + np.asarray(y) + known["one"] + np.asarray(known["each"])
    return total, first_row + np.arange(len(X))


@pytest.mark.parametrize(
    "inputs, targets",
    [
        (X, Y),
        (X.tolist(), da.from_array(Y, 6)),
        (pd.DataFrame(X, index=Y[::-1]), pd.Series(Y, index=Y[::-1])),
        (pl.DataFrame(X), pl.Series(Y)),
        (da.from_array(X, (7, 2)), da.from_array(Y, 3)),
        (da.from_array(X, ((7, 0, 13), 3)), da.from_array(Y, 20)),
        (da.from_array(X, (7, 3))[da.ones(20, dtype=bool, chunks=7)], Y),
        (dd.from_pandas(pd.DataFrame(X), 3), dd.from_pandas(pd.Series(Y), 5)),
    ],
)
def test_blocks_stay_aligned_and_know_their_place(inputs, targets):
    total, row = map_rows(totals, inputs, targets, {"one": 1.0, "each": list(Y)}, block_rows=4)
    np.testing.assert_array_equal(total, X.sum(axis=1) + 2 * Y + 1)
    np.testing.assert_array_equal(row, np.arange(20))


@pytest.mark.parametrize("inputs", [X, da.from_array(X, 7)])
def test_lengths_that_differ_give_both_shapes(inputs):
    with pytest.raises(ValueError, match=r"\(20, 3\).*\(1, 20\)"):
        map_rows(totals, inputs, Y[None], block_rows=4)


def test_a_dask_collection_with_no_rows():
    with pytest.raises(ValueError, match="no rows"):
        map_rows(totals, da.zeros((0, 3)))
