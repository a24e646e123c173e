"""Text and categorical columns become one column of codes, however they arrive."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from autoconj.data.dataset import prepare
from autoconj.data.rows import map_rows
from tests.small_fits import from_zoo

CITIES = ["Oslo", "Lima", "Oslo", "Åre"]
COLUMNS = {"dose": [0.5, 1.0, 2.0, 4.0], "city": CITIES}
FORMS = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "pandas string": lambda: pd.DataFrame(COLUMNS).astype({"city": "string"}),
    "pandas category, one unused": lambda: pd.DataFrame(COLUMNS).astype(
        {"city": pd.CategoricalDtype(["Åre", "Bern", "Oslo", "Lima"], ordered=True)}
    ),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars categorical": lambda: pl.DataFrame(COLUMNS).cast({"city": pl.Categorical}),
    "polars enum": lambda: pl.DataFrame(COLUMNS).cast({"city": pl.Enum(["Åre", "Oslo", "Lima"])}),
    "arrow dictionary": lambda: pa.table(COLUMNS | {"city": pa.array(CITIES).dictionary_encode()}),
    "bytes": lambda: COLUMNS | {"city": np.char.encode(CITIES, "utf-8")},
    "lists": lambda: list(zip(*COLUMNS.values(), strict=True)),
    "dask": lambda: dd.from_pandas(pd.DataFrame(COLUMNS), 2),
}


def read(X, rows=4):
    return prepare(from_zoo("gaussian"), X, np.arange(float(rows)))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_codes_of_the_sorted_labels(form):
    data = read(FORMS[form]())
    np.testing.assert_array_equal(data.X, np.c_[COLUMNS["dose"], [1, 0, 1, 2]])
    assert data.schema.categories == (None, ("Lima", "Oslo", "Åre"))
    np.testing.assert_array_equal(read(COLUMNS).schema.encode_inputs(FORMS[form]()), data.X)


def test_unseen_labels_equal_only_themselves_in_every_block():
    schema, new = (
        read(COLUMNS).schema,
        {"dose": np.ones(4), "city": ["Bern", "Oslo", "Ayr", "Bern"]},
    )
    codes = map_rows(lambda X, *_: schema.encode_inputs(X)[:, 1], new, block_rows=1)
    assert codes[1] == 1 and codes[0] == codes[3] != codes[2] and max(codes[0], codes[2]) < 0
    np.testing.assert_array_equal(codes.astype(np.float32), codes)


@pytest.mark.parametrize("typed", ["oslo", "Oslo "])
def test_a_label_that_is_new_only_by_case_or_spaces_warns(typed):
    with pytest.warns(UserWarning, match="Did you mean 'Oslo'"):
        encoded = read(COLUMNS).schema.encode_inputs({"dose": [1.0], "city": [typed]})
    assert encoded[0, 1] < 0


def test_bins_are_categories_and_encoded_rows_decode():
    when = pd.date_range("2024-01-01 06:00", periods=4)
    data = read(pd.DataFrame({"age": pd.cut([5, 50, 7, 70], [0, 18, 99]), "when": when}))
    assert data.schema.categories[0] == ("(0, 18]", "(18, 99]")
    for rows in data.X, data.schema.decode_inputs(data.X):
        np.testing.assert_array_equal(data.schema.encode_inputs(rows), data.X)


def test_only_unordered_integer_categoricals_are_numbered_categories():
    codes = [7, 9, 7, 8]
    columns = {"site": pd.Categorical(codes), "grade": pd.Categorical(codes, ordered=True)}
    data = read(pd.DataFrame(columns | {"dose": pd.Categorical([0.5, 1, 2, 1]), "count": codes}))
    assert data.schema.numbered_categories == (0,)
    np.testing.assert_array_equal(data.X[:, 0], codes)


@pytest.mark.parametrize(
    ("labels", "doubt"),
    [
        (["1.5", "2.25", "n/a"] * 4, "looks like numbers or dates"),
        (["2024-01-01", "2024-01-02"] * 6, "looks like numbers or dates"),
        ([str(age) for age in range(30, 42)], "looks like numbers or dates"),
        ([f"patient {letter}" for letter in "abcdefghijkl"], "no two rows share a label"),
    ],
)
def test_text_that_is_unlikely_to_be_categories_warns_unless_declared(labels, doubt):
    with pytest.warns(UserWarning, match=f"'note' is read as .* {doubt}"):
        read(pd.DataFrame({"note": labels}), 12)
    read(pd.DataFrame({"note": labels}, dtype="category"), 12)


@pytest.mark.parametrize(
    ("trained", "new", "message"),
    [
        (CITIES, pd.DataFrame({"city": [1, 2]}), "holds numbers, but it held categories"),
        (CITIES, np.array([0.0, 0.5]), "number 0.5 at row 1.*such as 'Lima'"),
        (["1", "2", "1", "3"], np.array([1.0]), "number 1 at row 0.*such as '1'"),
        (CITIES, pd.DataFrame({"city": ["Oslo", None]}), "missing value .* at row 1"),
        ([1, 2, 3, 4], pd.DataFrame({"city": ["Oslo"]}), "holds text"),
    ],
)
def test_new_rows_of_another_type_are_refused(trained, new, message):
    with pytest.raises(ValueError, match=message):
        read({"city": trained}).schema.encode_inputs(new)
