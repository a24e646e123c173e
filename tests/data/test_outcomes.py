"""Censoring intervals and sample weights, read from memory, a memory map and a cluster."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import train_test_split

from autoconj import Censored
from autoconj.data import stream
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import prepare
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT
from tests.approximate.test_svi_cluster import two_workers
from tests.small_fits import from_zoo

INF = np.inf
X = np.arange(4.0)


@pytest.fixture(scope="module")
def likelihoods():
    named = {"times": "weibull", "share": "beta", "zeros": "zero_inflated_negative_binomial"}
    plain = {name: name for name in ("gaussian", "poisson", "logistic")}
    return {name: from_zoo(entry) for name, entry in (named | plain).items()}


@pytest.mark.parametrize(
    ("name", "lower", "upper", "expected"),
    [
        (
            "gaussian",
            [1, 2, -INF, -INF],
            [1, 4, 0, INF],
            [[1, 2, -INF, -INF], [1, 3, 0, 1], [1, 4, 0, INF]],
        ),
        (
            "times",
            [0, 2, -1, 3],
            [2, 2, 5, INF],
            [[-INF, 2, -INF, 3], [2, 2, 5, 3], [2, 2, 5, INF]],
        ),
        ("poisson", [-INF, 0, 2, 9], [0, 3, 2, INF], [[0, 0, 2, 9], [0, 1, 2, 9], [0, 3, 2, INF]]),
        ("zeros", X, INF, [X, X, [INF] * 4]),
        ("share", X / 4, 1, [[-INF, 0.25, 0.5, 0.75], [0.5, 0.25, 0.5, 0.75], [INF] * 4]),
        ("gaussian", X, INF, [X, X, [INF] * 4]),
    ],
)
def test_intervals_are_cut_to_the_support_and_hold_their_stand_in(
    likelihoods, name, lower, upper, expected
):
    obs = prepare(likelihoods[name], X, Censored(lower, upper)).obs
    np.testing.assert_array_equal([obs[LOWER], obs["y"], obs[UPPER]], expected)


def test_equal_ends_and_weights_of_one_are_plain_data(likelihoods):
    obs = prepare(likelihoods["gaussian"], X, Censored(X, X), sample_weight=1).obs
    assert list(obs) == ["y"] and obs["y"].tolist() == X.tolist()


@pytest.mark.parametrize(
    ("name", "y", "weight", "message"),
    [
        ("gaussian", Censored([0, 3, 0, 0], 2), None, "y.lower is 3.0 at row 1, which is above"),
        ("gaussian", Censored(0, [1, 1, np.nan, 1]), None, "y.upper has a missing .* row 2"),
        ("gaussian", Censored([0, INF, 0, 0], INF), None, "y.lower is inf at row 1, so no value"),
        ("gaussian", Censored([0, 1], INF), None, r"y.lower has shape \(2,\)"),
        ("times", Censored(X, X), None, "y.upper is 0.0 at row 0, so no value"),
        ("poisson", Censored(X / 2, INF), None, "y.lower is 0.5 at row 1, .* whole numbers"),
        ("share", X / 4, None, "y is 0.0 at row 0, .* strictly between 0 and 1.*Censored"),
        ("logistic", Censored(X, X), None, "Censored is for continuous values and counts"),
        ("gaussian", X, [1, -1, 1, 1], "sample_weight is -1.0 at row 1"),
        ("gaussian", X, [1, 1, INF, 1], "sample_weight has inf at row 2"),
        ("gaussian", X, [1, 1], r"sample_weight has shape \(2,\)"),
        ("gaussian", X, np.zeros(4), "Every sample_weight is zero"),
        ("gaussian", [np.nan, 1, np.nan, np.nan], [0, 1, 0, 1], "missing value .* at row 3"),
        ("logistic", [0, 1, 0, 1], [1, 0, 1, 0], "only one class"),
    ],
)
def test_bad_input_names_its_row(likelihoods, name, y, weight, message):
    with pytest.raises(ValueError, match=message):
        prepare(likelihoods[name], X, y, sample_weight=weight)


def test_a_row_of_weight_zero_leaves_no_trace(likelihoods):
    frame = pd.DataFrame({"x": [np.nan, 1, 2, 3, 4], "kind": ["a", "b", None, "c", "d"]})
    labels = ["maybe", "no", None, "yes", "perhaps"]
    data = prepare(likelihoods["logistic"], frame, labels, sample_weight=[0, 2, 0, 0.5, 0])
    assert data.X.tolist() == [[1, 0], [3, 1]] and data.schema.categories[1] == ("b", "c")
    assert data.obs["y"].tolist() == [-1, 1] and data.obs[WEIGHT].tolist() == [2, 0.5]


def test_censored_values_are_indexed_by_position_and_are_not_numbers():
    y = Censored(pd.Series(X, index=[9, 8, 7, 6]), INF)
    X_train, _, y_train, y_test = train_test_split(X, y, test_size=1, random_state=0)
    assert y_train.lower.tolist() == X_train.tolist() and len(y_test) == 1
    assert y[pd.Series(X > 1)].lower.tolist() == [2, 3] and y[-1].lower.tolist() == [3]
    with pytest.raises(TypeError, match="intervals, not numbers"):
        np.mean(y)


def test_streams_hold_the_rows_that_memory_does(likelihoods, tmp_path, monkeypatch):
    x, likelihood = np.arange(1.0, 41), likelihoods["times"]
    weight = np.where((x > 10) & (x <= 20), 0, x % 3)
    columns = {"x": x, "site": np.repeat(list("dcba"), 10), "end": np.where(x > 30, INF, x)}
    frame = pd.DataFrame(columns | {"weight": weight})

    def arguments(frame, inputs):
        return likelihood, inputs, Censored(frame["x"], frame["end"]), None, frame["weight"]

    def assert_same(rows, expected):
        found = rows.apply(lambda data: data, np.arange(rows.count))
        np.testing.assert_equal((found.X, found.obs), (expected.X, expected.obs))
        np.testing.assert_array_equal(rows.weights(), weight[weight > 0])
        assert found.X[:, 0].tolist() == x[weight > 0].tolist()

    np.save(tmp_path / "x.npy", x)
    monkeypatch.setattr(stream, "_SCAN_NUMBERS", 10)
    mapped = stream.local_rows(*arguments(frame, np.load(tmp_path / "x.npy", mmap_mode="r")))
    assert_same(mapped, prepare(*arguments(frame, x)))
    lazy, expected = dd.from_pandas(frame, 4), prepare(*arguments(frame, frame[["x", "site"]]))
    with two_workers(processes=False) as client:
        assert_same(ClusterRows(client, *arguments(lazy, lazy[["x", "site"]])), expected)
