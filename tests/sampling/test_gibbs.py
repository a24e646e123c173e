"""`gibbs` against brute-force integration on two or three rows."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.gp import free as free_module
from autoconj.gp.parameters import replaced
from autoconj.sampling.gibbs import fit as entry
from autoconj.sampling.gibbs import plan
from autoconj.sampling.in_turn import InTurn
from tests.sampling.oracle import assert_matches, exact_moments, rbf

X = np.array([[0.0], [0.8], [2.0]])
REAL, LABELS, COUNTS = np.array([0.4, 2.5, -0.7]), np.array([1.0, 1.0, -1.0]), np.array([0, 4, 2])
RUN = {"draws": 10_000, "warmup": 500, "chains": 2}
ENTRIES = {
    "gaussian": ({"sigma": 0.8}, REAL),
    "student_t": ({"nu": 3.0, "sigma": 0.6}, REAL),
    "logistic": ({}, LABELS),
    "laplace": ({"beta": 0.7}, REAL),
    "bayesian_svm": ({}, LABELS),
    "matern32": ({"rho": 0.9}, REAL),
    "cauchy": ({"sigma": 0.6}, REAL),
    "matern52": ({"rho": 0.9}, REAL),
    "exponential_power": ({"shape": 1.3, "sigma": 0.8}, REAL),
    "hyperbolic": ({"delta": 0.7, "sigma": 0.6}, REAL),
    "logistic_noise": ({"sigma": 0.5}, REAL),
    "hyperbolic_secant": ({"sigma": 0.5}, REAL),
    "contaminated_normal": ({"epsilon": 0.2, "inflation": 4.0, "sigma": 0.5}, REAL),
    "quantile": ({"tau": 0.8, "sigma": 0.4}, REAL),
    "binomial": ({"trials": 5}, COUNTS),
    "negative_binomial": ({"shape": 1.7}, COUNTS),
}


def log_normal(median, spread=0.6):
    """A parameter with a log-normal prior, and that prior in SciPy."""
    return Param(median, prior=priors.LogNormal(np.log(median), spread)), stats.lognorm(
        spread, scale=median
    )


def learned_prior(inputs):
    return lambda values: (
        values["mean.constant"][:, None],
        rbf(inputs, values["kernel.variance"], values["kernel.lengthscale"]),
    )


def learned_model(likelihood, lengthscale=1.0, variance=1.5):
    """A model whose kernel and mean are sampled, and its priors in SciPy."""
    amplitude, amplitude_prior = log_normal(variance, 1.0)
    length, length_prior = log_normal(1.0)
    kernel = kernels.RBF(amplitude, Param(lengthscale, prior=length.prior))
    model = autoconj.GP(likelihood, kernel, Param(0.0, prior=priors.Normal(0.5, 1.0)))
    return model, {
        "kernel.variance": amplitude_prior,
        "kernel.lengthscale": [length_prior] * len(lengthscale)
        if np.ndim(lengthscale)
        else length_prior,
        "mean.constant": stats.norm(0.5, 1.0),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_every_zoo_entry_with_parameters_fixed(name):
    arguments, y = ENTRIES[name]
    likelihood = getattr(zoo, name)(**arguments)

    def log_likelihood(_, f):
        if name == "bayesian_svm":  # the posterior uses the unnormalised hinge
            return -2 * np.maximum(0, 1 - y * f)
        return likelihood.log_prob(y, f)

    prior = 0.3, rbf(X, np.array([1.5]), np.array([1.2]))
    exact = exact_moments({}, lambda _: prior, log_likelihood, (3,), log2_points=14)
    model = autoconj.GP(likelihood, kernels.RBF(1.5, 1.2), mean=0.3)
    assert_matches(autoconj.gibbs(model, X, y, learn=False, **RUN).draws, exact)


def logistic_case():
    model, reference = learned_model(zoo.logistic(), variance=5.0)
    exact = exact_moments(
        reference, learned_prior(X), lambda _, f: special.log_expit(LABELS * f), (3,)
    )
    return model, exact


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("plain", [False, True])
def test_classification_with_every_parameter_sampled(plain):
    model, exact = logistic_case()
    assert_matches(autoconj.gibbs(model, X, LABELS, plain=plain, **RUN).draws, exact)


@pytest.mark.slow
def test_the_check_fails_without_the_jacobian(monkeypatch):
    model, exact = logistic_case()
    monkeypatch.setattr(free_module, "log_jacobian", lambda real, bounds: 0 * real)
    jax.clear_caches()
    try:
        draws = autoconj.gibbs(model, X, LABELS, **RUN).draws
    finally:
        jax.clear_caches()
    with pytest.raises(AssertionError, match="standard errors out"):
        assert_matches(draws, exact)


@pytest.mark.parametrize(
    "columns", [1, pytest.param(5, marks=pytest.mark.slow)], ids=["few", "gradients"]
)
def test_robust_regression_with_every_parameter_sampled(columns):
    inputs = X if columns == 1 else 0.4 * np.random.default_rng(0).normal(size=(3, columns))
    (nu, nu_prior), (sigma, sigma_prior) = log_normal(3.0), log_normal(0.8, 0.4)
    model, reference = learned_model(zoo.student_t(nu, sigma), np.ones(columns))

    def log_likelihood(values, f):
        nu, sigma = values["likelihood.nu"][:, None], values["likelihood.sigma"][:, None]
        return stats.t.logpdf(REAL, nu, f, sigma)

    reference |= {"likelihood.nu": nu_prior, "likelihood.sigma": sigma_prior}
    exact = exact_moments(reference, learned_prior(inputs), log_likelihood, (3,))
    assert_matches(autoconj.gibbs(model, inputs, REAL, **RUN).draws, exact)


@pytest.mark.slow
def test_gradients_estimated_from_one_probe_leave_the_chain_exact(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_WALKED_DIMENSIONS", 0)
    monkeypatch.setattr(plan, "probe_pattern", lambda *_: np.ones((len(X), 1), bool))
    model, exact = logistic_case()
    assert_matches(autoconj.gibbs(model, X, LABELS, plain=True, **RUN).draws, exact)


@pytest.mark.slow
def test_the_general_route_follows_a_parameter_of_phi():
    power = Param(1.0, prior=priors.Uniform(0.6, 1.9))
    model, reference = learned_model(zoo.exponential_power(power, Param(1.0, fixed=True)))

    def log_likelihood(values, f):
        return stats.gennorm.logpdf(REAL, values["likelihood.shape"][:, None], f)

    reference["likelihood.shape"] = stats.uniform(0.6, 1.3)
    exact = exact_moments(reference, learned_prior(X), log_likelihood, (3,))
    assert_matches(autoconj.gibbs(model, X, REAL, **RUN).draws, exact)


@pytest.mark.slow
def test_counts_with_their_dispersion_sampled():
    shape, shape_prior = log_normal(2.0)
    model, reference = learned_model(zoo.negative_binomial(shape))

    def log_likelihood(values, f):
        shape = values["likelihood.shape"][:, None]
        return stats.nbinom.logpmf(COUNTS, shape, shape / (shape + np.exp(f)))

    reference["likelihood.shape"] = shape_prior
    exact = exact_moments(reference, learned_prior(X), log_likelihood, (3,))
    assert_matches(autoconj.gibbs(model, X, COUNTS, **RUN).draws, exact)


def leave_out(monkeypatch, name):
    """Drop a move, so that it cannot make up for a fault in another."""

    def planned(*arguments):
        (sweep,) = plan.plan_sweep(*arguments).blocks
        moves = tuple(move for move in sweep.moves if move.name != name)
        assert len(moves) == len(sweep.moves) - 1
        return InTurn((replaced(sweep, moves=moves),))

    monkeypatch.setattr(entry, "plan_sweep", planned)


@pytest.mark.slow
@pytest.mark.parametrize("walked", [6, 0], ids=["every sweep", "some sweeps"])
def test_the_whitened_move_alone(walked, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_WALKED_DIMENSIONS", walked)
    leave_out(monkeypatch, "theta")
    model, exact = logistic_case()
    assert_matches(autoconj.gibbs(model, X, LABELS, **RUN).draws, exact)


def test_a_law_that_inversion_blurs_is_never_sampled_in_silence():
    lattice = autoconj.Likelihood("exp(exp(-r) - 1)", "1 - y*f", support="binary", pseudo=True)
    with pytest.raises(autoconj.ConvergenceWarning, match="gibbs is not exact"):
        autoconj.gibbs(autoconj.GP(lattice), X, LABELS)
    with pytest.raises(autoconj.ConvergenceWarning, match="draws are not exact"):
        lattice.tilted(1.0).sample(5)


@pytest.mark.parametrize("likelihood", [zoo.poisson, zoo.zero_inflated_negative_binomial])
def test_a_likelihood_with_no_augmentation_is_sent_to_mcmc(likelihood):
    with pytest.raises(ValueError, match="autoconj.mcmc"):
        autoconj.gibbs(autoconj.GP(likelihood()), X, COUNTS)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [False, True])
def test_three_classes(learn):
    labels = np.array([2, 0, 1])
    variance, variance_prior = log_normal(2.0)
    kernel = kernels.RBF(variance, Param(1.2, fixed=True))

    def prior_of_f(values):
        amplitude = values.get("kernel.variance", np.array([2.0]))
        return 0.0, rbf(X, amplitude, np.full(len(amplitude), 1.2))

    def log_likelihood(_, f):
        return special.log_softmax(f, axis=-1)[:, np.arange(3), labels]

    reference = {"kernel.variance": variance_prior} if learn else {}
    exact = exact_moments(reference, prior_of_f, log_likelihood, (3, 3))
    model = autoconj.GP(zoo.softmax(), kernel, "zero")
    assert_matches(autoconj.gibbs(model, X, labels, learn=learn, **RUN).draws, exact)
