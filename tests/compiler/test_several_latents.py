"""Declarations with several latents, against SciPy's densities."""

import numpy as np
import pytest
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj import Likelihood

declare = Likelihood.from_log_density
TWO = {"latents": ["f", "s"]}
F = np.array([-1.2, 0.0, 0.4, 3.0, -7.0, 0.3])
S = np.array([0.5, 0.0, -2.0, 4.0, 1.0, -0.6])
REAL = np.array([-9.0, 0.3, 0.0, 25.0, 2.9, 0.3])
COUNTS = np.array([0.0, 1.0, 7.0, 0.0, 0.0, 5.0])
BOTH = np.column_stack([F, S])


def zero_inflated(law, y):
    return np.log(special.expit(S) * (y == 0) + special.expit(-S) * law.pmf(y))


# name: (likelihood, y, log density, whether each latent is super-Gaussian given the other)
CASES = {
    "gaussian": (
        zoo.heteroscedastic_gaussian,
        REAL,
        stats.norm(F, np.exp(S)).logpdf,
        [True, False],
    ),
    "student_t": (
        zoo.heteroscedastic_student_t,
        REAL,
        stats.t(4, F, np.exp(S)).logpdf,
        [True, True],
    ),
    "zero_inflated": (
        zoo.zero_inflated_negative_binomial,
        COUNTS,
        lambda y: zero_inflated(stats.nbinom(5, 5 / (5 + np.exp(F))), y),
        [False, False],
    ),
}
QUICK = ("gaussian", "student_t")
EVERY_CASE = [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]


@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_density_and_each_conditional_match_scipy(name):
    make, y, reference, augmented = CASES[name]
    likelihood = make().on_host()
    assert not likelihood.is_pseudo
    np.testing.assert_allclose(likelihood.log_density({"y": y}, BOTH), reference(y), rtol=1e-9)
    assert [c.is_super_gaussian for c in likelihood.conditionals] == augmented
    for k in range(2):
        conditional, obs = likelihood.given_others(k, {"y": y}, BOTH)
        f = BOTH[:, k]
        np.testing.assert_allclose(conditional.log_density(obs, f), reference(y), rtol=1e-9)
        if augmented[k]:  # With no variance the bound is tight, also in the last row, where y = f.
            bound = conditional.augmented_bound(obs, f, 0.0)
            np.testing.assert_allclose(bound, reference(y), rtol=1e-9)
