"""Every solver, set up so that it is exact, against the textbook formulas."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from autoconj import GP, kernels, means
from autoconj.gp import solvers
from autoconj.likelihood.sites import Sites
from tests.small_fits import from_zoo

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(0, 4, (12, 2)), RNG.uniform(-1, 5, (5, 2))
PRECISION, READINGS = RNG.uniform(0.5, 20, (12, 3)), RNG.normal(1, 1, (12, 3))
LEVELS = np.array([0.7, -0.2, 1.5])

# Each solver, with a limit at which it makes no approximation.
SOLVERS = {
    "dense": lambda: solvers.Dense(X),
    "inducing": lambda: solvers.Inducing(X, np.concatenate([X, NEW])),
    "neighbours": lambda: solvers.Neighbours(X, NEW[:3], 12, solvers.Metric(np.ones(2))),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]()


def model_and_sites(columns=0, lengthscale=1.3):
    model = GP(from_zoo("gaussian"), kernels.Matern32(2.0, 1.3), means.Constant(LEVELS[columns]))
    precision = PRECISION[:, columns]
    model = model.with_values({"kernel.lengthscale": lengthscale})
    return model, Sites(precision, precision * READINGS[:, columns])


def conditioned(solver, columns=0, lengthscale=1.3):
    model, sites = model_and_sites(columns, lengthscale)
    return solver.condition(model.kernel, model.mean, sites)


def textbook(at, column=0, lengthscale=1.3):
    """The posterior mean and covariance at `at`, and the log evidence."""
    kernel, precision, readings = Matern(lengthscale), PRECISION[:, column], READINGS[:, column]
    total, cross = 2 * kernel(X) + np.diag(1 / precision), 2 * kernel(at, X)
    mean = LEVELS[column] + cross @ np.linalg.solve(total, readings - LEVELS[column])
    # A site is the density of its reading, divided by that density at f = 0.
    evidence = stats.multivariate_normal.logpdf(readings - LEVELS[column], cov=total)
    evidence -= stats.norm.logpdf(readings, scale=precision**-0.5).sum()
    return mean, 2 * kernel(at) - cross @ np.linalg.solve(total, cross.T), evidence


def test_marginals_and_evidence(solver):
    found, (mean, covariance, evidence) = conditioned(solver), textbook(X)
    np.testing.assert_allclose(found.marginals(), (mean, np.diag(covariance)), atol=1e-5)
    assert float(found.log_evidence) == pytest.approx(evidence, abs=1e-4)


# The neighbours solver works on the host, and its parameters are learned from dense patches.
@pytest.mark.parametrize("solver", sorted(set(SOLVERS) - {"neighbours"}), indirect=True)
def test_the_evidence_is_differentiable_in_the_parameters(solver):
    slope = jax.jit(jax.grad(lambda scale: conditioned(solver, 0, scale).log_evidence))(1.3)
    above, below = (textbook(X, 0, 1.3 + step)[2] for step in (1e-5, -1e-5))
    assert float(slope) == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_the_predictor_at_new_rows(solver):
    predictor, model = conditioned(solver).predictor(), model_and_sites()[0]
    mean, covariance, _ = textbook(NEW)
    found = predictor.marginals(model, NEW)
    np.testing.assert_allclose(found, (mean, np.diag(covariance)), atol=1e-5)
    for ours, theirs in zip(predictor.joint(model, NEW), (mean, covariance), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_latent_functions_that_share_a_kernel_are_independent(solver):
    found, model = conditioned(solver, slice(None)), model_and_sites(slice(None))[0]
    for at, ours in [(X, found.marginals()), (NEW, found.predictor().marginals(model, NEW))]:
        mean, covariance, evidence = zip(*(textbook(at, k) for k in range(3)), strict=True)
        theirs = np.transpose(mean), np.diagonal(covariance, axis1=1, axis2=2).T
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(found.predictor().joint(model, NEW)[1], covariance, atol=1e-5)
    assert float(found.log_evidence) == pytest.approx(sum(evidence), abs=3e-4)


def test_empty_sites_leave_the_prior(solver):
    model, nothing = model_and_sites()[0], Sites(np.zeros(12), np.zeros(12))
    found = solver.condition(model.kernel, model.mean, nothing)
    np.testing.assert_allclose(found.marginals(), np.outer([0.7, 2.0], np.ones(12)), atol=1e-5)
    assert float(found.log_evidence) == pytest.approx(0, abs=1e-4)
