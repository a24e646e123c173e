"""Inducing points in category columns."""

import numpy as np
import pandas as pd
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels

pytestmark = pytest.mark.slow
MODEL = autoconj.GP(zoo.gaussian(), kernels.RBF(columns="x") + kernels.Categorical(columns="group"))


def grouped(groups, rows=6000):
    """A frame whose last group is rare, y, and each group's effect."""
    rng = np.random.default_rng(0)
    codes = np.append(rng.integers(0, groups - 1, rows - 8), np.full(8, groups - 1))
    x, effects = rng.uniform(-2, 2, rows), rng.normal(size=groups)
    frame = pd.DataFrame({"x": x, "group": [f"g{code:04}" for code in codes]})
    return frame, np.sin(1.5 * x) + effects[codes] + 0.2 * rng.normal(size=rows), effects


@pytest.mark.parametrize("model", [MODEL, autoconj.GP(zoo.gaussian())])
def test_points_keep_valid_codes_and_serve_every_category(model):
    frame, y, effects = grouped(12)
    fit = autoconj.svi(model, frame, y, inducing=64, batch_size=256)
    assert set(fit.posterior.inputs[:, 1]) == set(range(12))
    each = pd.DataFrame({"x": 0.0, "group": sorted(set(frame["group"]))})
    mean, variance = fit.predict_f(each)
    assert np.all(np.abs(mean - effects) < 4 * np.sqrt(variance)) and variance.max() < 0.15**2
    assert fit.params["likelihood.sigma"] == pytest.approx(0.2, rel=0.05)


def test_too_few_points_for_the_categories_warn():
    frame, y, _ = grouped(1000)
    with pytest.warns(autoconj.MissingStructureWarning) as caught:
        autoconj.svi(MODEL, frame, y, inducing=64, batch_size=256)
    assert any("categories in X" in str(warning.message) for warning in caught)
