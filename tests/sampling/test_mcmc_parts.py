"""The algebra and the sites behind the classic schemes, against dense NumPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.gp.free import FreeParameters
from autoconj.gp.starting import start
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.options import McmcOptions
from autoconj.sampling.reference.position import ExpansionPoint, Position
from autoconj.sampling.reference.sampler import ReferenceSampler
from autoconj.sampling.reference.schemes.base import Context
from autoconj.sampling.reference.schemes.sufficient import conjugate_variance
from autoconj.sampling.reference.site_rules import Adapted, SitePosterior, Taylor
from autoconj.sampling.reference.whitening import Whitening
from tests.sampling.oracle import rbf
from tests.sampling.reference_cases import X

pytestmark = pytest.mark.usefixtures("float64")
EXPANSION = ExpansionPoint(np.zeros(0), np.array([0.2, -0.1, 0.5]), np.full(3, 0.4))


def posterior_for(likelihood, y, kernel=None, learn=False):
    data = prepare(likelihood, X, y)
    model = autoconj.GP(likelihood, kernel or kernels.RBF(2.0, 0.8), "zero")
    return Posterior(FreeParameters(start(model, data), learn), data.X, data.obs)


@jax.jit
def sites_of(rule, posterior):
    at, covariance = Position.at(posterior, np.zeros(0), np.zeros(3))
    return rule.choose_sites(posterior, at, covariance, EXPANSION).sites


def test_whitening_is_an_invertible_root_of_the_posterior_covariance():
    covariance = rbf(np.linspace(0, 3, 5), [2.0], [0.9])[0]
    factor, precision = np.linalg.cholesky(covariance), np.array([0, 1e-6, 0.5, 30, 1e8])
    readings, identity = np.linspace(-1, 2, 5)[:, None], np.eye(5)

    @jax.jit
    def maps():
        whitening = Whitening.of(covariance, precision)
        shifted = whitening.unwhitened(factor, identity, readings)
        back = whitening.whitened(factor, shifted, readings)
        return whitening.unwhitened(factor, identity), shifted, back, whitening.log_jacobian()

    root, shifted, back, log_jacobian = map(np.asarray, maps())
    posterior = np.linalg.inv(np.linalg.inv(covariance) + np.diag(precision))
    mean = posterior @ (np.sqrt(precision)[:, None] * readings)
    np.testing.assert_allclose(factor @ root @ root.T @ factor.T, posterior, rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(factor @ (shifted - root), mean + 0 * identity, atol=1e-9)
    np.testing.assert_allclose(back, identity, atol=1e-9)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(root)[1])


@pytest.mark.parametrize("rule", [Adapted(), SitePosterior(), Taylor()], ids=repr)
def test_every_rule_recovers_gaussian_noise(rule):
    y = np.array([-1.0, 0.5, 3.0])
    sites = sites_of(rule, posterior_for(zoo.gaussian(0.5), y))
    np.testing.assert_allclose(sites.precision, 4, rtol=1e-4)
    np.testing.assert_allclose(sites.shift, 4 * y, rtol=1e-4)


def test_taylor_sites_of_counts_are_flat_at_zero():
    y = np.array([0, 3, 5000])
    sites = sites_of(Taylor(), posterior_for(zoo.poisson(), y))
    np.testing.assert_allclose(sites.precision, y, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(sites.shift[1:] / sites.precision[1:], np.log(y[1:]), rtol=1e-6)


def test_site_noise_of_probit_matches_its_closed_form():
    sites = sites_of(SitePosterior(), posterior_for(zoo.probit(), [1, -1, 1]))
    variance = stats.skewnorm(np.sqrt(2), scale=np.sqrt(2)).var()
    np.testing.assert_allclose(sites.precision, 1 / variance - 1 / 2, rtol=1e-4)


CONJUGATE = Param(prior=priors.InverseGamma(2, 2))


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (kernels.Matern32(CONJUGATE), "kernel.variance"),
        (kernels.RBF(CONJUGATE) * kernels.Linear(), "kernel.0.variance"),
        (kernels.RBF(CONJUGATE) + kernels.White(), None),
        (kernels.RBF(Param(prior=priors.Gamma(2, 2))), None),
        (kernels.RBF(Param(prior=priors.InverseGamma(2, 2), bounds=(0.1, 5))), None),
        (kernels.RBF(Param(1.0, prior=priors.InverseGamma(2, 2), fixed=True)), None),
        (kernels.Linear(Param([1.0], prior=priors.InverseGamma(2, 2))), None),
    ],
)
def test_the_exact_variance_step_is_taken_only_where_it_is_exact(kernel, name):
    posterior = posterior_for(zoo.gaussian(), [0.0, 1.0, 3.0], kernel, learn=True)
    assert conjugate_variance(posterior) == name


@pytest.mark.slow
@pytest.mark.parametrize(
    "hyper",
    [
        "mh",
        "slice",
        "hmc",
        "smmala",
    ],
)
def test_nothing_adapts_after_warm_up(hyper):
    posterior = posterior_for(zoo.gaussian(Param(0.5, fixed=True)), [0.0, 1.0, 3.0], learn=True)
    options = McmcOptions("sa", "mh_v2", hyper)
    updates, latent = options.updates(posterior), options.latent_operator()
    sampler = ReferenceSampler(posterior, EXPANSION._replace(u=np.zeros(2)), updates, latent)

    def learned(state):
        tuning = state.tuning.updates["sa"]
        tuning = tuning._replace(momentum=None) if hyper == "hmc" else tuning
        return tuning, state.tuning.step, state.tuning.expansion

    @jax.jit
    def changed(iteration):
        first = sampler.init(jax.random.key(0))
        second, _ = sampler.step(jax.random.key(1), first, Clock(iteration, 100))
        return jax.tree.map(lambda a, b: (a != b).any(), learned(first), learned(second))

    assert all(any(jax.tree.leaves(part)) for part in changed(10))
    assert not any(jax.tree.leaves(changed(100)))


def test_the_gradient_of_the_sufficient_scheme_matches_differences_of_scipy():
    likelihood, f = zoo.gaussian(Param(0.5, fixed=True)), np.array([0.3, -1.0, 2.0])
    data = prepare(likelihood, X, f)
    free = FreeParameters(start(autoconj.GP(likelihood), data), True)
    posterior, u = Posterior(free, data.X, data.obs), np.array([0.2, -0.3, 0.4])
    (scheme,) = McmcOptions("sa", "mh_v2", "hmc").updates(posterior)

    @jax.jit
    def gradient():
        position, _ = Position.at(posterior, jax.numpy.asarray(u), f)
        conditional = scheme.conditional(None, Context(posterior, None, None), position)
        return conditional.with_gradient(u).gradient - jax.grad(free.log_prior)(u)

    def log_density(u):
        variance, lengthscale, mean = free.values(u).values()
        covariance = rbf(X, [variance], [lengthscale])[0]
        return stats.multivariate_normal.logpdf(f - mean, cov=covariance)

    np.testing.assert_allclose(gradient(), optimize.approx_fprime(u, log_density), rtol=1e-4)
