"""X of every type is read as the same float64 matrix, or refused by column and row."""

import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import dask.array as da
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import likelihood_zoo as zoo
from autoconj.data.dataset import prepare

CLEAN = np.array([[1.0, 0.0], [2.0, 5.0], [4.0, 3.0]])
NAMED = {"age": [1, 2, 4], "dose": [0, 5, 3]}
Y = np.array([0.5, 1.5, -1.0])


def read(X, y=Y):
    return prepare(zoo.gaussian(), X, y)


UNNAMED_FORMS = {
    "list": CLEAN.tolist,
    "int8": lambda: CLEAN.astype(np.int8),
    "float16": lambda: CLEAN.astype(np.float16),
    "big-endian": lambda: CLEAN.astype(">f8"),
    "fortran": lambda: np.asfortranarray(CLEAN),
    "object": lambda: CLEAN.astype(object),
    "decimal": lambda: [[Decimal(value) for value in row] for row in CLEAN],
    "masked, with no gap": lambda: np.ma.array(CLEAN, mask=False),
    "sparse": lambda: scipy.sparse.csr_array(CLEAN),
    "sparse matrix": lambda: scipy.sparse.coo_matrix(CLEAN),
    "jax": lambda: jnp.asarray(CLEAN),
    "dask": lambda: da.from_array(CLEAN, chunks=2),
}
NAMED_FORMS = {
    "pandas": pd.DataFrame,
    "pandas nullable": lambda columns: pd.DataFrame(columns, dtype="Int64"),
    "pandas arrow": lambda columns: pd.DataFrame(columns, dtype="int32[pyarrow]"),
    "pandas category": lambda columns: pd.DataFrame(columns, dtype="category"),
    "pandas index": lambda columns: pd.DataFrame(columns, index=[9, 3, 3]),
    "polars": pl.DataFrame,
    "polars decimal": lambda columns: pl.DataFrame(columns).cast(pl.Decimal(10, 2)),
    "arrow": pa.table,
    "dict": dict,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


@pytest.mark.parametrize("form", UNNAMED_FORMS)
def test_arrays_of_any_type_are_the_same_matrix(form):
    data = read(UNNAMED_FORMS[form]())
    np.testing.assert_array_equal(data.X, CLEAN, strict=True)
    assert type(data.X) is np.ndarray and data.schema.columns is None


@pytest.mark.parametrize("form", NAMED_FORMS)
def test_frames_keep_their_names_and_are_matched_by_them(form):
    data = read(NAMED_FORMS[form](NAMED))
    np.testing.assert_array_equal(data.X, CLEAN, strict=True)
    assert data.schema.columns == ("age", "dose")
    later = NAMED_FORMS[form]({"dose": NAMED["dose"], "extra": [7, 7, 7], "age": NAMED["age"]})
    np.testing.assert_array_equal(data.schema.encode_inputs(later), CLEAN)


def test_columns_named_by_numbers_are_matched_too():
    frame = pd.DataFrame(CLEAN)
    np.testing.assert_array_equal(read(frame).schema.encode_inputs(frame[[1, 0]]), CLEAN)


def test_a_column_that_was_not_fitted_is_not_checked():
    later = pd.DataFrame({**NAMED, "note": ["a", None, "c"]})
    np.testing.assert_array_equal(read(NAMED).schema.encode_inputs(later), CLEAN)


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pl.Series, pd.Index])
def test_a_vector_is_one_column(form):
    np.testing.assert_array_equal(read(form([1, 2, 4])).X, CLEAN[:, :1])


def test_the_result_does_not_follow_later_changes_to_the_arrays():
    X, y = CLEAN.copy(), Y.copy()
    data = read(X, y)
    X[:], y[:] = 0, 0
    np.testing.assert_array_equal(data.X, CLEAN)
    np.testing.assert_array_equal(data.obs["y"], Y)


MOMENTS = [datetime(1969, 12, 31, 18), datetime(1970, 1, 2), datetime(2024, 3, 31, 1, 30)]
DAYS = [-0.25, 1.0, 19813.0625]
TIME_FORMS = {
    "python": lambda: MOMENTS,
    "python, with a zone": lambda: [moment.replace(tzinfo=UTC) for moment in MOMENTS],
    "minutes": lambda: np.array(MOMENTS, dtype="datetime64[m]"),
    "nanoseconds": lambda: np.array(MOMENTS, dtype="datetime64[ns]"),
    "numpy scalars": lambda: np.fromiter(map(np.datetime64, MOMENTS), dtype=object),
    "pandas": lambda: pd.Series(MOMENTS).dt.as_unit("s"),
    "pandas, Paris": lambda: pd.DatetimeIndex(MOMENTS, tz="UTC").tz_convert("Europe/Paris"),
    "pandas arrow": lambda: pd.Series(MOMENTS, dtype="timestamp[ms][pyarrow]"),
    "pandas period": lambda: pd.Series(MOMENTS).dt.to_period("min"),
    "polars": lambda: pl.Series(MOMENTS).dt.cast_time_unit("ms"),
    "polars, Tokyo": lambda: pl.Series(MOMENTS).dt.convert_time_zone("Asia/Tokyo"),
}


@pytest.mark.parametrize("form", TIME_FORMS)
def test_times_are_days_since_1970_at_any_resolution_or_zone(form):
    np.testing.assert_array_equal(read(TIME_FORMS[form]()).X[:, 0], DAYS)
    later = read(MOMENTS).schema.encode_inputs(TIME_FORMS[form]())
    np.testing.assert_array_equal(later[:, 0], DAYS)


@pytest.mark.parametrize(
    "column",
    [
        [date(1500, 1, 1), date(1970, 1, 1), date(1970, 2, 1)],
        pl.Series([date(1500, 1, 1), date(1970, 1, 1), date(1970, 2, 1)]),
        np.array(["1500-01", "1970-01", "1970-02"], dtype="datetime64[M]"),
        [timedelta(-171664), timedelta(0), timedelta(31)],
        np.array([-171664 * 24, 0, 31 * 24], dtype="timedelta64[h]"),
    ],
)
def test_dates_and_durations_are_days(column):
    np.testing.assert_array_equal(read(column).X[:, 0], [-171664, 0, 31])


def test_numbers_of_an_unknown_unit_are_not_taken_for_times():
    data = read(pd.DataFrame({"when": MOMENTS}))
    for later in [pd.DataFrame({"when": [1.7e9]}), np.array([1_700_000_000])]:
        with pytest.raises(ValueError, match="'when' holds numbers, but it held times"):
            data.schema.encode_inputs(later)
    np.testing.assert_array_equal(data.schema.encode_inputs(data.X), data.X)
    with pytest.raises(ValueError, match="'when' holds times, but it held numbers"):
        read({"when": [1, 2, 3]}).schema.encode_inputs({"when": MOMENTS})


def with_dose(dose, frame=pd.DataFrame):
    return frame({"age": [1, 2, 4], "dose": dose})


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (with_dose([0, np.nan, np.nan]), r"'dose' has a missing value \(NaN\) at row 1"),
        (with_dose([0, 1, -np.inf]), "'dose' has -inf at row 2"),
        (with_dose([0, 1e200, 1]), r"'dose' has 1e\+200 at row 1"),
        (with_dose(pd.array([0, pd.NA, 1], dtype="Int64")), "'dose' has a missing .* row 1"),
        (with_dose(pd.array([True, pd.NA, True], dtype="boolean")), "'dose' has a miss.* row 1"),
        (with_dose([0, None, 1], pl.DataFrame), "'dose' has a missing .* row 1"),
        (with_dose([MOMENTS[0], pd.NaT, pd.NaT]), r"'dose' has a missing value \(NaT\) at row 1"),
        (with_dose(["a", 2, 3]), "'dose' starts with text but has 2 at row 1"),
        (with_dose(pd.Categorical(["a", None, "a"])), "'dose' has a missing .* row 1"),
        (with_dose([None, "b", "a"], pl.DataFrame), "'dose' has a missing .* row 0"),
        (with_dose([1, 2, "n/a"]), r"'dose' holds text \('n/a' at row 2"),
        (with_dose([[1], [2], [3]]), "'dose' holds list objects"),
        (with_dose([1, MOMENTS[0], 2]), "'dose' starts with a number but has the time"),
        ([[1, 0], [2, None], [4, 3]], r"column 1 has a missing value \(None\) at row 1"),
        ([[1, 0], [2, 5], [4, "x"]], r"column 1 holds text \('x' at row 2"),
        ([[1, 0], [2, 10**400], [4, 3]], "column 1 has inf at row 1"),
        (np.ma.masked_equal(CLEAN, 5), "column 1 has a missing .* row 1"),
        (CLEAN + 1j, "column 0 holds complex"),
        ([[1, 0], [2], [4, 3]], "rows of X differ in length"),
        (np.zeros((3, 2, 1)), r"shape \(3, 2, 1\)"),
        (np.zeros((3, 0)), r"shape \(3, 0\)"),
        ({"age": [1, 2, 3], "dose": [1]}, "columns of one length"),
        (pd.DataFrame(CLEAN, columns=["a", "a"]), "more than one column named 'a'"),
        (scipy.sparse.csr_array((3, 10**10)), "sparse X, made dense, would need 240.0 GB"),
    ],
)
def test_bad_inputs_are_named(X, message):
    with pytest.raises(ValueError, match=message):
        read(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (None, "not NoneType"),
        ("data.csv", "not str"),
        (iter(CLEAN), "not iterator"),
        (pl.LazyFrame(NAMED), "collect"),
    ],
)
def test_what_is_no_table_is_refused(X, message):
    with pytest.raises(TypeError, match=message):
        read(X)


def test_a_block_reports_rows_of_the_whole():
    with pytest.raises(ValueError, match="'dose' .* at row 1001"):
        read(NAMED).schema.encode_inputs(np.array([[1, 1], [1, np.nan]]), first_row=1000)


@pytest.mark.parametrize("later", [np.zeros(2), np.zeros((3, 3)), np.zeros((0, 2))])
def test_another_width_or_no_rows_is_refused_at_prediction(later):
    with pytest.raises(ValueError, match=rf"X has shape \({len(later)},"):
        read(NAMED).schema.encode_inputs(later)


def test_reading_arrays_imports_no_frame_library():
    script = """
import sys
from autoconj.data.tables import read_table
from autoconj.data.values import to_numbers
assert to_numbers(read_table([[1, 10**30]], "X").column(1), "X")[0] == 1e30
assert not {"pandas", "polars", "pyarrow", "dask"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
