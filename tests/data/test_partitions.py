"""Columns of a Dask frame stay paired, whatever was done to the frame."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import autoconj
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import prepare
from autoconj.data.rows import map_rows
from autoconj.estimators import GPRegressor
from tests.approximate.test_svi_cluster import two_workers
from tests.small_fits import from_zoo, regression

ROWS = 400
X = np.arange(1.0, ROWS + 1)
FRAME = pd.DataFrame({"x": X, "y": 2 * X, "exposure": 3 * X, "k": np.arange(ROWS) % 7})
KEYS = pd.DataFrame({"k": np.arange(7), "other": 1.0})
REORDERINGS = {
    "merge": lambda d: d.merge(dd.from_pandas(KEYS, 4), on="k"),
    "shuffle": lambda d: d.shuffle("k"),
    "set_index": lambda d: d.set_index("k"),
    "sort_values": lambda d: d.sort_values("k"),
    "unseeded": lambda d: d.map_partitions(lambda part: part.sample(frac=1)),
}


def reordered(how, frame=FRAME):
    return REORDERINGS[how](dd.from_pandas(frame, 4))


def assert_paired(data):
    x = data.X[:, 0]
    np.testing.assert_array_equal(np.sort(x), X)
    np.testing.assert_array_equal(data.obs["y"], 2 * x)
    np.testing.assert_array_equal(data.obs["exposure"], 3 * x)


@pytest.fixture(scope="module")
def client():
    with two_workers(processes=False) as client:
        yield client


@pytest.mark.parametrize("how", REORDERINGS)
def test_training_and_scoring_take_one_evaluation(how):
    d = reordered(how)
    known = {"exposure": d["exposure"]}
    assert_paired(prepare(from_zoo("poisson"), d[["x"]], d["y"], known))
    assert_paired(prepare(from_zoo("poisson"), {"x": d["x"]}, d["y"], known))

    def gap(X, y, known, first_row):
        return X["x"].to_numpy() + y.column(0) - known["exposure"].column(0)

    gaps = map_rows(gap, d[["x"]], d["y"].repartition(npartitions=3), known)
    np.testing.assert_array_equal(gaps, np.zeros(ROWS))


def test_columns_of_different_evaluations_are_refused_until_the_frame_is_persisted():
    d = reordered("merge")
    likelihood = from_zoo("poisson")
    for inputs, targets in [
        (d[["x"]].to_dask_array(lengths=True), d["y"].to_dask_array(lengths=True)),
        (d[["x"]], d["y"].compute()),
        (d[["x"]].compute(), d["y"]),
    ]:
        with pytest.raises(ValueError, match="X and y do not come from the same Dask shuffle"):
            prepare(likelihood, inputs, targets)
    d = d.persist()
    assert_paired(prepare(likelihood, d[["x"]], d["y"].compute(), {"exposure": d["exposure"]}))


@pytest.mark.slow
def test_comparisons_and_estimators_pair_rows_and_predictions_warn():
    frame, fit = FRAME.assign(x=X / 4, y=np.sin(X / 100)), regression("cavi")
    d = reordered("shuffle", frame)
    table = autoconj.compare({"a": fit, "b": fit}, d[["x", "k"]], d["y"])
    assert table["b"]["difference_se"] == 0
    expected = fit.log_density(frame[["x", "k"]], frame["y"])
    np.testing.assert_allclose(np.sort(table.pointwise["a"]), np.sort(expected))
    with pytest.warns(UserWarning, match="row order can change"):
        fit.predict(d[["x", "k"]])
    d = reordered("shuffle", frame[::10])
    regressor = GPRegressor().fit(d[["x", "k"]], d["y"])
    assert regressor.score(d[["x", "k"]], d["y"]) > 0.99
    spoilt = d["y"].where(d["k"] > 2, 100.0)
    assert regressor.score(d[["x", "k"]], spoilt, d["k"] > 2) > 0.99


def test_a_selection_from_parquet_reads_only_its_columns(tmp_path):
    dd.from_pandas(FRAME, 2).to_parquet(tmp_path)
    d, seen = dd.read_parquet(tmp_path), set()
    d = d[d["x"] > 0]

    def note_columns(key, result, *state):
        seen.update(getattr(result, "columns", ()))

    with dask.callbacks.Callback(posttask=note_columns):
        assert_paired(prepare(from_zoo("poisson"), d[["x"]], d["y"], {"exposure": d["exposure"]}))
    assert "x" in seen and "k" not in seen


@pytest.mark.parametrize("levels", [[3, 2, 1], ["low", "mid", "high"]])
def test_an_order_of_labels_survives_arrow(levels):
    y = pd.Series(pd.Categorical.from_codes(np.arange(ROWS) % 3, levels, ordered=True))
    arrow = pa.array(y)
    for form in arrow, pa.table({"y": arrow}), pd.Series(arrow, dtype=pd.ArrowDtype(arrow.type)):
        assert (
            prepare(from_zoo("ordinal_probit", levels=3), X, form).schema.classes.tolist() == levels
        )


@pytest.mark.parametrize("how", ["merge", pytest.param("set_index", marks=pytest.mark.slow)])
def test_workers_hold_paired_rows(client, how, tmp_path):
    dd.from_pandas(FRAME, 4).to_parquet(tmp_path)
    d = REORDERINGS[how](dd.read_parquet(tmp_path))
    rows = ClusterRows(client, from_zoo("poisson"), d[["x"]], d["y"], {"exposure": d["exposure"]})
    assert_paired(rows.apply(lambda data: data, np.arange(ROWS)))
    assert rows.schema.supplied == ("exposure",)


@pytest.mark.parametrize("levels", [[3, 2, 1], ["low", "mid", "high"]])
def test_an_order_of_labels_survives_other_partitions(client, levels):
    y = pd.Series(pd.Categorical.from_codes(np.arange(ROWS) // 140, levels, ordered=True))
    inputs, likelihood = dd.from_pandas(FRAME[["x"]], 3), from_zoo("ordinal_probit", levels=3)
    for targets in dd.from_pandas(y, 5), y:
        rows = ClusterRows(client, likelihood, inputs, targets, None)
        assert rows.schema.classes.tolist() == levels
        codes = rows.apply(lambda data: data.obs["y"], np.arange(ROWS))
        np.testing.assert_array_equal(codes, y.cat.codes)
