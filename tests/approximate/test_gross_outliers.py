"""One y so far out that its log density's rounding hides all other rows.

Laplace noise pulls on f equally from any distance, so an outlier of 1,000 gives the right answer.
"""

import numpy as np
import pytest

import likelihood_zoo as zoo
from autoconj import GP, ConvergenceWarning, Param, cavi, ep, kernels, svi

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
MODEL = GP(zoo.laplace(Param(0.2, fixed=True)), kernels.RBF(1.0, 1.0), "zero")
GRID = np.linspace(0, 10, 21)


def with_outlier(value):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 60))
    y = np.sin(x) + 0.2 * rng.standard_t(3, 60)
    y[30] = value
    return x, y


def test_cavi_keeps_its_refinement_however_the_bound_rounds():
    expected = cavi(MODEL, *with_outlier(1e3), learn=False).predict_f(GRID)
    for value in 10.0 ** np.arange(14, 37):
        with pytest.warns(ConvergenceWarning, match="rounding hides"):
            fit = cavi(MODEL, *with_outlier(value), learn=False)
        np.testing.assert_allclose(fit.predict_f(GRID), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "value"), [(cavi, 1e20), (ep, 2e10), (svi, 1e20)])
def test_a_search_that_rounding_blinds_is_reported(method, value):
    with pytest.warns(ConvergenceWarning, match="code for missing values"):
        method(MODEL, *with_outlier(value))


@pytest.mark.filterwarnings("error")
def test_large_weights_on_ordinary_rows_are_not():
    fit = cavi(MODEL, *with_outlier(0.0), learn=False, sample_weight=np.full(60, 1e10))
    assert abs(fit.elbo) > 1e10
