"""Every inference and prediction call refuses bad data, and names the cause."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import autoconj
import likelihood_zoo as zoo
from tests.small_fits import (
    IS_HIGH,
    METHODS,
    NEW,
    ROWS,
    X,
    Y,
    classification,
    classify,
    every_fit,
    every_method,
    fit,
    regression,
)

COLUMNS = ["age", "dose"]


def spoilt(values, bad):
    """`values` as a list, with `bad` at rows 7 and 20."""
    return [bad if row in (7, 20) else value for row, value in enumerate(values.tolist())]


@every_method
@pytest.mark.parametrize(
    ("X", "y"),
    [(X, Y[None]), (X, np.c_[Y, Y]), (X, Y[:-1]), (X, Y[:1]), (X[:1], Y), (X[:0], Y[:0])],
    ids=["row", "two columns", "short", "one y", "one x", "empty"],
)
def test_shapes_that_differ_are_both_given(method, X, y):
    with pytest.raises(ValueError, match=re.escape(f"X has shape {X.shape}")) as refusal:
        fit(method, X, y)
    assert f"y has shape {y.shape}" in str(refusal.value)


@every_method
def test_the_wrong_number_of_labels_lists_them(method):
    with pytest.raises(ValueError, match="3 labels .'a', 'b', 'c'.*Softmax"):
        classify(method, X, np.resize(["a", "b", "c"], ROWS))
    with pytest.raises(ValueError, match="only one class, the label 'a'"):
        classify(method, X, ["a"] * ROWS)


@every_fit
def test_an_unseen_label_lists_the_known_ones(method):
    with pytest.raises(ValueError, match=r"label -1 at row 7.*labels are 0\.0, 1\.0"):
        classification(method, brief=True).log_density(X, spoilt(IS_HIGH.astype(int), -1))


def log_normal():
    return autoconj.Likelihood("exp(-r/2)", "log(y) - f", C="1/(y*sqrt(2*pi))", support="positive")


@every_method
@pytest.mark.parametrize(
    ("likelihood", "bad"),
    [(zoo.negative_binomial, -1), (zoo.negative_binomial, 2.5), (log_normal, 0), (log_normal, -3)],
)
def test_y_outside_the_support_names_the_first_row(method, likelihood, bad):
    with pytest.raises(ValueError, match=f"y is {float(bad)} at row 7"):
        fit(method, X, spoilt(np.ones(ROWS), bad), likelihood)


@every_method
def test_more_successes_than_trials_names_the_first_row(method):
    with pytest.raises(ValueError, match=r"row 7 \(y = 6, trials = 5\)"):
        fit(method, X, spoilt(np.ones(ROWS), 6), zoo.binomial, known={"trials": 5})


@every_method
@pytest.mark.parametrize("gap", [np.nan, np.inf, None, pd.NA], ids=str)
def test_a_gap_names_the_column_and_first_row(method, gap):
    with pytest.raises(ValueError, match="X column 'dose' has .* at row 7"):
        fit(method, pd.DataFrame({"age": X[:, 0], "dose": spoilt(X[:, 1], gap)}), Y)
    with pytest.raises(ValueError, match=r"y \(column 'price'\) has .* at row 7"):
        fit(method, X, pd.Series(spoilt(Y, gap), name="price"))


@every_method
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_gap_in_a_text_column_is_named(method, frame):
    with pytest.raises(ValueError, match="X column 'city' has a missing value .* at row 1"):
        fit(method, frame({"age": X[:, 0], "city": ["Oslo", None] * (ROWS // 2)}), Y)


@every_fit
def test_every_prediction_checks_its_inputs(method):
    columns = pd.DataFrame(X, columns=COLUMNS)
    numbers = fit(method, columns, Y, brief=True)
    labels = classify(method, columns, IS_HIGH, brief=True)
    calls = [
        *(numbers.predict, numbers.predict_f, numbers.predict_interval, numbers.sample_f),
        *(labels.predict, labels.predict_proba),
        lambda X: numbers.log_density(X, Y),
        lambda X: numbers.weights(X, Y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="lacks the column 'dose'"):
            call(columns[["age"]])
        with pytest.raises(ValueError, match="'dose' has a missing value .* at row 7"):
            call(columns.assign(dose=spoilt(X[:, 1], np.nan)))
        with pytest.raises(ValueError, match=r"shape \(40, 3\)"):
            call(np.c_[X, Y])


@every_fit
def test_held_out_y_is_not_broadcast(method):
    with pytest.raises(ValueError, match=r"X has shape \(8, 2\) .* y has shape \(1,\)"):
        regression(method, brief=True).log_density(NEW, [0.5])


@pytest.mark.parametrize("method", [name for name in METHODS if name != "svi"])
def test_dense_methods_refuse_200_000_rows(method):
    with pytest.raises(ValueError, match=r"200,000 rows would need about [\d,.]+ GB.*svi"):
        fit(method, np.resize(X, (200_000, 2)), np.resize(Y, 200_000))


@pytest.mark.parametrize("method", ["gibbs", "mcmc"])
def test_samplers_refuse_draws_that_would_not_fit_in_memory(method):
    with pytest.raises(ValueError, match=r"would need [\d,.]+ GB.*thin"):
        fit(method, X, Y, draws=10**9)
