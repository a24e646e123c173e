"""Refits with a new number of rows share their compilations, and padding changes no result."""

import jax
import numpy as np
import pytest

import autoconj
from tests.approximate.sparse_cases import GRID, noisy
from tests.small_fits import from_zoo


def compiles(caplog, function):
    caplog.clear()
    with jax.log_compiles():
        function()
    return "Compiling" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("given", [False, True])
def test_a_few_more_rows_compile_nothing_though_each_is_an_inducing_point(given, caplog):
    def refit(rows):
        X, y = noisy(rows)
        fit = autoconj.svi(autoconj.GP(from_zoo("gaussian")), X, y, inducing=X if given else 200)
        np.testing.assert_array_equal(fit.posterior.inputs, X)
        fit.predict_f(GRID)

    refit(20)
    assert not compiles(caplog, lambda: [refit(rows) for rows in (21, 47)])


@pytest.mark.slow
def test_nine_in_ten_refits_compile_nothing(caplog):
    model, (X, y) = autoconj.GP(from_zoo("gaussian")), noisy(120)

    def first_round(rows):
        return lambda: autoconj.svi(model, X[:rows], y[:rows], steps=1, callback=lambda *_: True)

    assert np.mean([compiles(caplog, first_round(rows)) for rows in range(20, 120)]) < 0.1


@pytest.mark.slow
def test_padded_inducing_points_change_nothing():
    model, (X, y) = autoconj.GP(from_zoo("gaussian")), noisy(60)
    options = {"learn": False, "learn_inducing": False}
    plain = autoconj.svi(model, X, y, inducing=7, **options)
    padded = autoconj.svi(model, X, y, inducing=plain.posterior.inputs, **options)
    np.testing.assert_allclose(padded.elbo_trace[:25], plain.elbo_trace[:25], rtol=1e-9)
    np.testing.assert_allclose(padded.predict_f(GRID), plain.predict_f(GRID), atol=1e-8)
