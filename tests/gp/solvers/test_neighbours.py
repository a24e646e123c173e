"""The neighbours solver on many blocks, against the dense formulas and scikit-learn's kernels."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.gaussian_process.kernels import RBF, Matern

from autoconj import GP, kernels, means
from autoconj.gp import solvers
from autoconj.gp.kernels.local import Local, WithLocal
from autoconj.likelihood.sites import Sites
from tests.small_fits import from_zoo

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
X, NEW, INDUCING = (RNG.uniform(0, 10, (rows, 2)) for rows in (500, 40, 10))
KERNEL, PRECISION = Matern(1.0, nu=0.5), RNG.uniform(1, 20, 500)
TOTAL = KERNEL(X) + np.diag(1 / PRECISION)
READINGS = np.linalg.cholesky(TOTAL) @ RNG.normal(size=500)
UNIT = solvers.Metric(np.ones(2))


def model_of(kernel=None):
    return GP(from_zoo("gaussian"), kernel or kernels.Matern12(1.0, 1.0), means.Zero())


def conditioned(count, X=X, precision=PRECISION, readings=READINGS, kernel=None):
    model, solver = model_of(kernel), solvers.Neighbours(X, INDUCING, count, UNIT)
    return solver.condition(model.kernel, model.mean, Sites(precision, precision * readings))


def exact(at):
    cross = KERNEL(at, X)
    solved = np.linalg.solve(TOTAL, cross.T)
    return READINGS @ solved, KERNEL(at) - cross @ solved


def test_errors_shrink_as_neighbours_grow():
    evidence = stats.multivariate_normal.logpdf(READINGS, cov=TOTAL)
    evidence -= stats.norm.logpdf(READINGS, scale=PRECISION**-0.5).sum()
    (mean, covariance), (new_mean, new_covariance), errors = exact(X), exact(NEW), []
    for count in (8, 64):
        found = conditioned(count)
        joint = found.predictor().joint(model_of(), NEW)
        ours = *found.marginals(), *joint, found.log_evidence
        theirs = mean, np.diag(covariance), new_mean, new_covariance, evidence
        errors.append([np.abs(a - b).max() for a, b in zip(ours, theirs, strict=True)])
    assert np.all(np.array(errors[1]) < np.array(errors[0]) / 3)
    assert np.all(np.array(errors[1]) < [0.08, 0.002, 0.01, 0.002, 2.0])


@pytest.mark.slow
def test_principal_directions_are_few_beside_a_rough_term_and_still_reach_beyond_neighbours():
    model = model_of(kernels.RBF(4.0, 6.0) + kernels.Matern12(0.05, 0.02))
    kernel, rng = 4 * RBF(6.0) + 0.05 * Matern(0.02, nu=0.5), np.random.default_rng(1)
    total = kernel(X) + np.eye(len(X))
    readings, solved = rng.multivariate_normal(0 * X[:, 0], total), np.linalg.inv(total)
    cross = kernel(NEW, X)
    expected = cross @ solved @ readings, np.diag(kernel(NEW) - cross @ solved @ cross.T)
    points, none = rng.uniform(0, 10, (100, 2)), np.zeros(0)
    kept = solvers.SplitPrior(model.kernel, model.mean, points, none).principal_directions(X)
    assert len(kept) < 30

    def errors(directions):
        prior = solvers.SplitPrior(model.kernel, model.mean, points, none, directions)
        solver = solvers.Neighbours(X, points, 8, UNIT)
        found = solver.sweep([prior], Sites(np.ones((1, len(X))), readings[None]))
        (predictor,) = solver.predictors(found, [prior])
        marginals = predictor.marginals(model, NEW)
        np.testing.assert_allclose(predictor.traceable(model)(NEW), marginals, rtol=1e-6)
        return np.abs(np.subtract(marginals, expected)).mean(axis=1)

    assert np.all(errors(kept) < 1.1 * errors(None))
    assert np.all(errors(kept) < errors(kept[-1:]) / 10)


def test_a_smooth_kernel_that_the_points_only_partly_follow_keeps_every_direction():
    model = model_of(kernels.RBF(1.0, 2.0))
    prior = solvers.SplitPrior(model.kernel, model.mean, INDUCING, np.zeros(0))
    assert len(prior.principal_directions(X)) == len(INDUCING)


def test_joint_moments_agree_with_marginals_and_repeated_rows_move_together():
    predictor, at = conditioned(8).predictor(), np.concatenate([NEW, NEW[:1]])
    (mean, variance), joint = predictor.marginals(model_of(), at), predictor.joint(model_of(), at)
    np.testing.assert_allclose((joint[0], np.diag(joint[1])), (mean, variance), atol=1e-10)
    assert joint[1][0, -1] == pytest.approx(variance[0], rel=1e-6)
    assert np.linalg.eigvalsh(joint[1]).min() > -1e-10


@pytest.mark.slow
def test_the_jax_function_gives_the_marginals_and_their_slopes():
    predictor, at = replace(conditioned(8).predictor(), widening=3.0), NEW[:5]
    function, marginals = predictor.traceable(model_of()), predictor.marginals(model_of(), at)
    one_row = jax.vmap(jax.jacrev(lambda x: (function(x[None]),) * 2, has_aux=True))
    slopes, values = jax.jit(one_row)(np.vstack([at, X[:1]]))
    np.testing.assert_allclose(np.array(values)[:, :5, 0], marginals, rtol=1e-7)
    np.testing.assert_allclose(np.diag(predictor.joint(model_of(), at)[1]), marginals[1])
    step = np.array([1e-6, 0])
    up, down = (np.array(predictor.marginals(model_of(), at + way * step)) for way in (1, -1))
    np.testing.assert_allclose(np.array(slopes)[:, :5, 0, 0], (up - down) / 2e-6, atol=1e-5)
    assert np.isfinite(slopes).all()


def test_a_thousand_categories_are_all_about_as_far_apart():
    codes = np.arange(-3.0, 1000)[:, None]
    distances = pdist(solvers.Metric(np.array([0.5]), categories=(0,)).points(codes))
    assert distances.min() > 0.5 and distances.max() < 3
    assert np.median(distances) == pytest.approx(2, rel=0.05)


def test_cavities_are_the_predictions_without_each_row():
    inverse = np.linalg.inv(TOTAL)
    left_out = 1 / np.diag(inverse)
    mean, variance = conditioned(64).predictor().at_training_rows(model_of())[2:]
    assert np.std(mean - (READINGS - left_out * (inverse @ READINGS))) < 0.02
    np.testing.assert_allclose(variance, left_out - 1 / PRECISION, rtol=0.03)


def test_copies_of_a_row_take_the_place_of_one_neighbour():
    copies = conditioned(
        64, np.repeat(X, 8, 0), np.repeat(PRECISION / 8, 8), np.repeat(READINGS, 8)
    )
    mean, covariance = exact(NEW)
    found = copies.predictor().marginals(model_of(), NEW)
    np.testing.assert_allclose(found, (mean, np.diag(covariance)), atol=0.05)


def test_the_metric_follows_a_sum_s_shortest_scales():
    kernel = kernels.RBF(1.0, [30.0, 30.0]) + kernels.Matern32(1.0, [0.5, 4.0]) + kernels.White(1.0)
    groups = RNG.uniform(0, 2, (2, 32, 2))
    scales = solvers.kernel_scales(lambda g: np.stack([kernel(own) for own in g]), groups, UNIT)
    assert scales[1] / scales[0] == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(("roughness", "nu", "stretch"), [(0.0, 1.5, 3**0.5), (1.0, 0.5, 1.0)])
def test_the_local_kernel_runs_between_two_materns(roughness, nu, stretch):
    expected = 2 * Matern(1.5 * stretch, nu=nu)(NEW)
    np.testing.assert_allclose(Local(2.0, 1.5, roughness)(NEW), expected, rtol=2e-3)


def test_a_local_term_leaves_the_kernel_s_names_alone():
    model = model_of(WithLocal(kernels.RBF(2.0, 3.0), Local(0.5, 0.1, 0.3)))
    names = ["kernel.variance", "kernel.lengthscale", "local.variance", "local.lengthscale"]
    assert list(model.params)[:5] == [*names, "local.roughness"]
    assert model.with_values({"kernel.variance": np.array(7.0)}).kernel.variance.value == 7
