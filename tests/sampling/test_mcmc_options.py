"""What `mcmc` refuses, and what it reports."""

import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from tests.sampling.reference_cases import X, sample


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("student", {"scheme": "nuts"}, "scheme must be one of 'sa'"),
        ("student", {"latent": ["hmc"]}, "latent must be one of 'elliptical'"),
        ("student", {"hyper": "elliptical"}, "hyper must be one of 'mh'"),
        ("student", {"scheme": "khr", "hyper": "slice"}, "no fixed density"),
        ("student", {"scheme": "aa", "noise": "site"}, "noise has no effect"),
        ("student", {"approximation": "ep"}, "approximation has no effect"),
        ("student", {"scheme": "khr", "importance_samples": 4}, "importance_samples has no effect"),
        ("student", {"scheme": "pm", "importance_samples": 0}, "at least 1"),
        ("student", {"scheme": "pm", "importance_samples": 10**12}, "memory"),
        ("student", {"hyper": "mh", "persistence": 0.5}, "persistence has no effect"),
        ("student", {"hyper": "hmc", "persistence": 1}, "never refreshed"),
        ("student", {"latent": "elliptical", "leapfrog_steps": 3}, "leapfrog_steps has no effect"),
        ("softmax", {"scheme": "pm"}, "one latent value a row"),
        ("softmax", {"scheme": "khr"}, "one latent value a row"),
        ("probit", {"noise": "taylor"}, "no maximum"),
        ("held", {"noise": "taylor"}, "kink"),
    ],
)
def test_refusals_give_the_reason(case, options, message):
    with pytest.raises(ValueError, match=message):
        sample(case, **options)


@pytest.mark.slow
def test_rates_and_cubic_operations_are_reported():
    fit = sample("student", draws=4000, warmup=1000, scheme="asis", latent="elliptical", hyper="mh")
    rates = {name: values.mean() for name, values in fit.stats.items()}
    assert rates == {
        "accept_variance": 1,
        "accept_sa": pytest.approx(0.335, abs=0.1),
        "accept_aa": pytest.approx(0.30, abs=0.1),
        "accept_likelihood": 1,
        "accept_latent": 1,
        "cubic_ops": 2,  # one factorisation for each of the two proposals
    }


def test_the_seed_decides_the_draws():
    first, again, other = (sample("student", draws=20, seed=s).draws["f"] for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_sharp_noise_in_any_units_gives_the_exact_regression(unit):
    y = unit * (1e6 + np.array([-0.8, 0.4, 2.6]))
    kernel = autoconj.kernels.RBF(unit**2, 0.8)
    model = autoconj.GP(zoo.gaussian(1e-3 * unit), kernel, 1e6 * unit)
    fit = autoconj.mcmc(model, X, y, learn=False)
    scaled = (fit.draws["f"] - y).reshape(-1, 3) / (1e-3 * unit)
    np.testing.assert_allclose(scaled.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(scaled.std(axis=0), 1, atol=0.1)
    assert fit.stats["cubic_ops"].sum() == 0
