from collections import deque

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

from autoconj.data.rows import map_rows
from autoconj.data.tables import read_table

X = np.arange(60.0).reshape(20, 3)
Y = np.arange(20.0)


def totals(X, y, known, first_row):
    X = read_table(X, "X")
    assert X.rows <= 4
    total = sum(map(X.column, range(3))) + y.column(0) + known["one"] + known["each"].column(0)
    return total, first_row + np.arange(X.rows)


@pytest.mark.parametrize(
    "inputs, targets",
    [
        (X, Y),
        (X.tolist(), da.from_array(Y, 6)),
        (pd.DataFrame(X, index=Y[::-1]), pd.Series(Y, index=Y[::-1])),
        (pl.DataFrame(X), pl.Series(Y)),
        (pl.DataFrame(X).cast(pl.Int128), pl.Series(Y).cast(pl.Int128)),
        (pa.table(list(X.T), names=list("abc")), pa.chunked_array([Y[:7], Y[7:]])),
        (pa.record_batch(list(X.T), names=list("abc")), pa.array(Y)),
        (dict(zip("abc", X.T, strict=True)), {"y": Y}),
        (sparse.coo_matrix(X), Y),
        (xr.DataArray(X), xr.DataArray(Y)),
        (xr.DataArray(X).chunk(7), xr.DataArray(Y).chunk(3)),
        (xr.Dataset({name: ("row", X[:, i]) for i, name in enumerate("abc")}), deque(Y)),
        (da.from_array(X, 7), pa.array(Y)),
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
