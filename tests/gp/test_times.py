"""Dates and durations as the values of parameters."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from autoconj import GP, Param, kernels, means, priors
from autoconj.data.dataset import prepare
from autoconj.gp.starting import start
from tests.small_fits import from_zoo

HOURS = np.arange("2024-01-01", "2024-01-03", dtype="datetime64[h]")


@pytest.mark.parametrize(
    "duration",
    [
        np.timedelta64(36, "h"),
        np.timedelta64(36 * 3600 * 10**9, "ns"),
        np.array([2160], "timedelta64[m]"),
        dt.timedelta(hours=36),
        pd.Timedelta("36h"),
        pd.to_timedelta(["36h"]),
        pd.offsets.Hour(36),
        pl.Series([dt.timedelta(hours=36)]),
        pa.scalar(dt.timedelta(hours=36)),
        [np.timedelta64(36, "h"), 1.5],
        Param(pd.Timedelta("36h"), fixed=True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_duration_is_read_in_days(duration):
    np.testing.assert_array_equal(kernels.Periodic(period=duration).period.value, 1.5)
    np.testing.assert_array_equal(kernels.Matern32(lengthscale=duration).lengthscale.value, 1.5)


def test_years_dates_bounds_and_priors_are_read_in_days():
    assert kernels.Periodic(period=np.timedelta64(1, "Y")).period.value == pytest.approx(365.2425)
    assert kernels.Linear(origin=dt.date(1970, 2, 1)).origin.value == 31
    assert means.Linear(origin=pd.Timestamp("1970-01-02 12:00")).origin.value == 1.5
    assert Param(bounds=(pd.Timedelta("12h"), np.timedelta64(1, "W"))).bounds == (0.5, 7)
    assert priors.Uniform(np.timedelta64(6, "h"), dt.timedelta(2)).support() == (0.25, 2)


def test_a_period_of_24_hours_repeats_each_day():
    model = GP(from_zoo("gaussian"), kernels.Periodic(1.0, 1.0, np.timedelta64(24, "h")))
    kernel = start(model, prepare(model.likelihood, HOURS, np.arange(48.0))).kernel
    np.testing.assert_allclose(kernel(HOURS[:1], HOURS[[12, 24]]), [[np.exp(-2), 1]], atol=1e-9)


def without_unit(count):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # from NumPy 2.5
        return np.timedelta64(count)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: kernels.RBF(variance=np.timedelta64(1, "h")), "variance must be a number, not"),
        (lambda: kernels.Periodic(lengthscale=pd.Timedelta("1h")), "not a duration"),
        (lambda: kernels.RBF(lengthscale=dt.date(2024, 1, 1)), "not a time"),
        (lambda: kernels.Periodic(period=without_unit(24)), "no unit"),
        (lambda: kernels.Periodic(period=pd.offsets.MonthEnd()), "no fixed length"),
        (lambda: priors.LogNormal(np.timedelta64(24, "h"), 1), "must be a number"),
    ],
)
def test_a_time_is_refused_where_it_has_no_meaning(build, cause):
    with pytest.raises(TypeError, match=cause):
        build()


def test_a_duration_is_refused_for_a_column_of_numbers():
    model = GP(from_zoo("gaussian"), kernels.Periodic(period=pd.Timedelta("24h")))
    with pytest.raises(ValueError, match="kernel.period is given as a duration"):
        start(model, prepare(model.likelihood, np.arange(48), np.arange(48.0)))
