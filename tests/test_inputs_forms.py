"""The fit does not depend on containers, on how labels are spelt, on units or on row order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.small_fits import (
    IS_HIGH,
    NEW,
    ROWS,
    SAMPLERS,
    X,
    Y,
    assert_same_belief,
    classification,
    classify,
    every_fit,
    every_method,
    fit,
    regression,
    tolerance,
    truth,
)

CONTAINERS = {
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "integers and a column": lambda X, y: (X.astype(int), y[:, None]),
    "float32": lambda X, y: (X.astype(np.float32), y.astype(np.float32)),
    "pandas": lambda X, y: (pd.DataFrame(X, columns=["a", "b"]), pd.Series(y)),
    "polars": lambda X, y: (pl.DataFrame(X, schema=["a", "b"]), pl.Series(y)),
}
SPELLINGS = [(0, 1), (-1, 1), (1, 2), (False, True), ("no", "yes")]


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_gives_the_same_fit(method, container):
    given, clean = (
        fit(method, *CONTAINERS[container](X, Y), brief=True),
        regression(method, brief=True),
    )
    new, y = CONTAINERS[container](NEW, Y[: len(NEW)])
    np.testing.assert_array_equal(given.predict_f(new), clean.predict_f(NEW))
    np.testing.assert_array_equal(given.log_density(new, y), clean.log_density(NEW, Y[: len(NEW)]))


@every_fit
def test_frame_columns_are_matched_by_name(method):
    result = fit(method, pd.DataFrame(X, columns=["age", "dose"]), Y, brief=True)
    later = pl.DataFrame({"dose": NEW[:, 1], "age": NEW[:, 0]})
    np.testing.assert_array_equal(
        result.predict(later), regression(method, brief=True).predict(NEW)
    )
    assert "dose" in str(result.summary())


@every_fit
def test_a_datetime_column_is_time_in_days(method):
    def dated(X, zone, unit):
        times = pd.to_datetime(X[:, 0].astype(int), unit="D", utc=True)
        return pd.DataFrame({"when": times.tz_convert(zone).as_unit(unit), "dose": X[:, 1]})

    result = fit(method, dated(X, "Europe/Oslo", "s"), Y, brief=True)
    later = dated(NEW, "Asia/Tokyo", "ns")
    np.testing.assert_array_equal(
        result.predict(later), regression(method, brief=True).predict(NEW)
    )


def random_spelling(rng):
    numbers = rng.normal(0, 100, size=2)
    words = ["".join(rng.choice(list("aZ 1-é"), size=size)) for size in (2, 3)]
    return sorted([numbers.tolist(), words][rng.integers(2)])


@pytest.mark.slow
@every_method
def test_labels_of_any_spelling_give_the_same_fit(method):
    rng, clean = np.random.default_rng(1), classification(method, brief=True)
    probabilities = clean.predict_proba(NEW)
    containers = [np.array, list, pd.Categorical, pl.Series, pd.Series]
    for index, labels in enumerate([*SPELLINGS, *(random_spelling(rng) for _ in range(3))]):
        y = containers[index % len(containers)]([labels[high] for high in IS_HIGH.tolist()])
        result = classify(method, X, y, brief=True)
        np.testing.assert_array_equal(result.predict_proba(NEW), probabilities)
        expected = [labels[column] for column in probabilities.argmax(axis=1)]
        assert repr(result.predict(NEW).tolist()) == repr(expected)
        np.testing.assert_array_equal(result.log_density(X, y), clean.log_density(X, IS_HIGH))


@every_fit
def test_swapping_the_classes_gives_one_minus_p(method):
    swapped, clean = classify(method, X, ~IS_HIGH), classification(method)
    np.testing.assert_allclose(
        swapped.predict_proba(NEW), 1 - clean.predict_proba(NEW), atol=tolerance(method) / 10
    )


def random_units(seed):
    """A scale for each column and for y, and offsets of up to a million of those units."""
    rng = np.random.default_rng(seed)
    scales = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-8, 8, 3)
    offsets = scales * rng.normal(size=3) * 10 ** rng.uniform(0, 6, 3)
    return scales[:2], offsets[:2], abs(scales[2]), offsets[2]


UNITS = {
    "X*1e4": (1e4, 0, 1, 0),
    "X+1.7e9": (1, 1.7e9, 1, 0),
    "unlike columns": (np.array([1e-6, 1e6]), 0, 1, 0),
    "y*1e6": (1, 0, 1e6, 0),
    "y*1e-6": (1, 0, 1e-6, 0),
    "y+1e6": (1, 0, 1, 1e6),
    **{f"seed {seed}": random_units(seed) for seed in range(4)},
}


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("units", UNITS)
def test_other_units_give_the_same_predictions_in_those_units(method, units):
    x_scale, x_offset, scale, offset = UNITS[units]
    result, clean = fit(method, X * x_scale + x_offset, Y * scale + offset), regression(method)
    new, within = NEW * x_scale + x_offset, tolerance(method)
    mean, variance = result.predict_f(new)
    assert_same_belief(((mean - offset) / scale, variance / scale**2), clean.predict_f(NEW), within)
    np.testing.assert_allclose(
        result.log_density(new, truth(NEW) * scale + offset) + np.log(scale),
        clean.log_density(NEW, truth(NEW)),
        atol=within,
    )


@every_fit
@pytest.mark.parametrize("seed", range(2))
def test_a_classifier_ignores_the_units_of_X(method, seed):
    scale, offset, *_ = random_units(seed)
    belief = classify(method, X * scale + offset, IS_HIGH).predict_f(NEW * scale + offset)
    assert_same_belief(belief, classification(method).predict_f(NEW), tolerance(method))


@every_fit
def test_sorted_rows_fit_as_well_as_shuffled_ones(method):
    # Minibatches are where order could matter.
    options = {"batch_size": ROWS // 5} if method == "svi" else {}
    within = 0.25 if method == "svi" else tolerance(method)
    by_class, by_date = np.argsort(IS_HIGH), np.argsort(X[:, 0])
    # 40 labels leave the kernel's variance a long tail, which a short chain visits by chance.
    long = {"draws": 2000} if method in SAMPLERS else {}
    result = classify(method, X[by_class], IS_HIGH[by_class], **options, **long)
    shuffled = classify(method, X, IS_HIGH, **long)
    assert_same_belief(result.predict_f(NEW), shuffled.predict_f(NEW), within)
    result = fit(method, X[by_date], Y[by_date], **options)
    assert_same_belief(result.predict_f(NEW), regression(method).predict_f(NEW), within)
