"""Weighted and censored rows against brute-force integration, and the weights that are refused."""

import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Censored, Param, kernels
from tests.sampling.oracle import assert_matches, exact_moments, rbf
from tests.sampling.test_gibbs import LABELS, REAL, RUN, X, log_normal

LOW, HIGH = np.array([0.4, 1.0, -1.5]), np.array([0.4, np.inf, 0.0])
PRIOR = 0.0, rbf(X, np.array([1.5]), np.array([1.2]))


def held(likelihood):
    return GP(likelihood, kernels.RBF(1.5, 1.2), "zero")


@pytest.mark.slow
def test_each_copy_of_a_censored_row_has_its_own_unseen_y():
    weights, (sigma, sigma_prior) = np.array([2.5, 3, 2]), log_normal(0.8, 0.4)
    variance, variance_prior = log_normal(1.5)
    kernel = kernels.RBF(variance, Param(1.2, fixed=True))
    model = GP(zoo.student_t(Param(3.0, fixed=True), sigma), kernel, "zero")

    def log_likelihood(values, f):
        law = stats.t(3, f, values["likelihood.sigma"][:, None])
        return weights * np.log(np.where(LOW < HIGH, law.sf(LOW) - law.sf(HIGH), law.pdf(LOW)))

    exact = exact_moments(
        {"kernel.variance": variance_prior, "likelihood.sigma": sigma_prior},
        lambda values: (0.0, values["kernel.variance"][:, None, None] * PRIOR[1] / 1.5),
        log_likelihood,
        (3,),
    )
    # Plain, so that no move on the intervals can make up for a fault in the exact draws.
    fit = autoconj.gibbs(model, X, Censored(LOW, HIGH), sample_weight=weights, plain=True, **RUN)
    assert_matches(fit.draws, exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", [autoconj.gibbs, autoconj.mcmc])
def test_a_weight_is_a_power_of_the_likelihood(method):
    weights = np.array([0.3, 4, 2.5])
    exact = exact_moments(
        {}, lambda _: PRIOR, lambda _, f: weights * special.log_expit(LABELS * f), (3,), 14
    )
    fit = method(held(zoo.logistic()), X, LABELS, sample_weight=weights, learn=False, **RUN)
    assert_matches(fit.draws, exact)


@pytest.mark.slow
def test_weighted_classes():
    weights, labels = np.array([0.5, 3, 2]), np.array([2, 0, 1])

    def log_likelihood(_, f):
        return weights * special.log_softmax(f, axis=-1)[:, np.arange(3), labels]

    options = RUN | {"sample_weight": weights, "learn": False, "plain": True}
    fit = autoconj.gibbs(held(zoo.softmax()), X, labels, **options)
    assert_matches(fit.draws, exact_moments({}, lambda _: PRIOR, log_likelihood, (3, 3)))


@pytest.mark.parametrize(
    ("likelihood", "y", "weights", "message"),
    [
        (zoo.contaminated_normal, REAL, [1, 0.5, 2], "0.5. A fractional power.*autoconj.mcmc"),
        (zoo.gaussian, Censored(LOW, HIGH), [1, 0.5, 2], "on censored rows.*autoconj.mcmc"),
        (zoo.gaussian, Censored(LOW, HIGH), [1, 1e9, 2], "that many unseen.*autoconj.mcmc"),
    ],
)
def test_gibbs_refuses_weights_that_it_cannot_draw_exactly(likelihood, y, weights, message):
    with pytest.raises(ValueError, match=message):
        autoconj.gibbs(GP(likelihood()), X, y, sample_weight=weights)


@pytest.mark.parametrize("method", [autoconj.gibbs, autoconj.mcmc])
def test_copies_of_a_row_cannot_share_white_noise(method):
    model = GP(zoo.gaussian(), kernels.RBF() + kernels.White())
    with pytest.raises(ValueError, match="sample_weight with kernels.White"):
        method(model, X, REAL, sample_weight=[1, 2, 1])


def test_gibbs_refuses_more_copies_than_it_can_draw_one_by_one():
    model = autoconj.GP(zoo.contaminated_normal())
    with pytest.raises(ValueError, match="one row has 10,000,000 copies. Use autoconj.mcmc"):
        autoconj.gibbs(model, [0, 1, 2], [0.0, 1.0, 0.5], sample_weight=[1, 1e7, 2])
