"""y, labels and known quantities are encoded as the likelihood expects, or refused by row."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj.data.dataset import prepare

X = np.arange(8.0).reshape(4, 2)
GRADES = ["low", "mid", "high"]


def read(likelihood, y, **known):
    return prepare(likelihood, X, y, known or None)


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        ([1, 0, 0, 1], [0, 1]),
        (np.array([1.0, -1, -1, 1]), [-1.0, 1.0]),
        ([10, 9, 9, 10], [9, 10]),
        ([2**63 + 1, 2**63, 2**63, 2**63 + 1], [2**63, 2**63 + 1]),
        ([True, False, False, True], [False, True]),
        (pd.array([True, False, False, True], dtype="boolean"), [False, True]),
        (["yes", "no", "no", "yes"], ["no", "yes"]),
        (np.array(["yes", "no", "no", "yes"], dtype=np.dtypes.StringDType()), ["no", "yes"]),
        (np.array([b"y", b"n", b"n", b"y"]), [b"n", b"y"]),
        (["other", 1, 1, "other"], [1, "other"]),
        (pd.Categorical(["b", "a", "a", "b"], categories=["c", "b", "a"]), ["a", "b"]),
        (pd.DataFrame({"sick": ["é", "e", "e", "é"]}), ["e", "é"]),
        (pl.Series(["b", "a", "a", "b"], dtype=pl.Categorical), ["a", "b"]),
    ],
)
def test_the_last_of_two_sorted_labels_is_plus_one(y, classes):
    data = read(zoo.logistic(), y)
    np.testing.assert_array_equal(data.obs["y"], [1.0, -1.0, -1.0, 1.0], strict=True)
    decoded = data.schema.decode_labels([0, 1]).tolist()
    assert decoded == classes and list(map(type, decoded)) == list(map(type, classes))


def test_later_labels_may_be_one_class_of_another_numeric_type():
    schema = read(zoo.logistic(), [1, 0, 0, 1]).schema
    np.testing.assert_array_equal(schema.encode_obs([0.0, 0.0], None, 2)["y"], [-1, -1])


@pytest.mark.parametrize(
    ("y", "classes", "codes"),
    [
        (pd.Categorical(["high", "low", "mid", "low"], GRADES, True), GRADES, [2, 0, 1, 0]),
        (pd.Categorical(["high", "low", "high", "low"], GRADES, True), GRADES, [2, 0, 2, 0]),
        (pl.Series(["high", "low", "mid", "low"], dtype=pl.Enum(GRADES)), GRADES, [2, 0, 1, 0]),
        (pd.Categorical([1, 3, 2, 3], [3, 2, 1], True), [3, 2, 1], [2, 0, 1, 0]),
        ([100, 5, 20, 5], [5, 20, 100], [2, 0, 1, 0]),
        ([7, 5, 7, 5], [5, 6, 7], [2, 0, 2, 0]),
        ([1, 0, 1, 0], [0, 1, 2], [1, 0, 1, 0]),
        ([3, 2, 3, 2], [1, 2, 3], [2, 1, 2, 1]),
    ],
)
def test_ordinal_labels_keep_their_order(y, classes, codes):
    data = read(zoo.ordinal_probit(3), y)
    assert data.schema.classes.tolist() == classes
    np.testing.assert_array_equal(data.obs["y"], codes)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["high", "low", "mid", "low"], "no stated order"),
        (pd.Categorical(["high", "low", "mid", "low"]), "no stated order"),
        ([1, 2, 1, 2], "not clear which"),
        ([1, 2, 3, 4], r"4 labels \(1, 2, 3, 4\).*takes 3"),
    ],
)
def test_an_order_is_never_guessed(y, message):
    with pytest.raises(ValueError, match=message):
        read(zoo.ordinal_probit(3), y)


def test_softmax_counts_the_classes_unless_they_are_declared():
    data = read(autoconj.Softmax(), ["c", "a", "b", "a"])
    np.testing.assert_array_equal(data.obs["y"], [2, 0, 1, 0])
    sparse = read(autoconj.Softmax(3), pd.Categorical(["c", "a", "c", "a"], ["a", "b", "c"]))
    np.testing.assert_array_equal(sparse.obs["y"], [2, 0, 2, 0])
    with pytest.raises(ValueError, match="looks continuous"):
        read(autoconj.Softmax(), [0.1, 0.7, 1.2, 0.3])


@pytest.mark.parametrize(
    "y",
    [
        ["a", np.nan, "b", "a"],
        ["a", None, "b", "a"],
        [0, np.nan, 1, 0],
        [0, np.inf, 0, 0],
        pd.Categorical(["a", None, "b", "a"]),
        pd.array(["a", pd.NA, "b", "a"], dtype="string"),
        pl.Series([True, None, False, True]),
        np.ma.masked_equal([0, 9, 1, 0], 9),
    ],
)
def test_a_gap_is_no_label(y):
    with pytest.raises(ValueError, match="y has .* at row 1"):
        read(zoo.logistic(), y)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.Series(["1", "2", "3", "4"], name="price"), r"y \(column 'price'\) holds text"),
        (pd.date_range("2020", periods=4), "y holds times"),
        (np.ones(4) * 1j, "y holds complex"),
    ],
)
def test_real_y_must_be_real_numbers(y, message):
    with pytest.raises(ValueError, match=message):
        read(zoo.gaussian(), y)


@pytest.mark.parametrize("trials", [5, np.array(5), [5] * 4, pd.Series([5] * 4), [[5]] * 4])
def test_a_known_quantity_is_a_number_or_one_for_each_row(trials):
    obs = read(zoo.binomial(), [0, 5, 2, 3], trials=trials).obs
    np.testing.assert_array_equal(obs["trials"], np.full(4, 5.0), strict=True)


def test_a_known_quantity_may_have_a_default():
    np.testing.assert_array_equal(read(zoo.poisson(), [0, 5, 2, 3]).obs["exposure"], np.ones(4))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({}, "needs 'trials'"),
        ({"trials": 5, "trails": 5}, "no known quantity 'trails'; it has 'trials'"),
        ({"trials": [5]}, r"X has shape \(4, 2\) and known\['trials'\] has shape \(1,\)"),
        ({"trials": [5, 5, np.nan, 5]}, r"known\['trials'\] has a missing .* row 2"),
        ({"trials": [5, 5, 5, -3]}, r"known\['trials'\] is -3.0 at row 3"),
        ({"trials": [5, 4, 1, 5]}, r"row 1 \(y = 5, trials = 4\)"),
    ],
)
def test_bad_known_quantities_are_named(known, message):
    with pytest.raises(ValueError, match=message):
        read(zoo.binomial(), [0, 5, 2, 3], **known)


def test_an_impossible_row_is_found_in_a_later_block():
    y = np.zeros(9000)
    y[8500] = 2
    with pytest.raises(ValueError, match="row 8500"):
        prepare(zoo.binomial(), np.zeros(9000), y, {"trials": 1})
