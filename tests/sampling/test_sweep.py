"""Which moves a sweep has, how they share the time, and what is tuned when."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Param, kernels
from autoconj.data.dataset import prepare
from autoconj.results.storage.checkpoint import named
from autoconj.sampling import chains, resuming
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.gibbs.collapsed import CollapsedWalk, SketchedHamiltonian
from autoconj.sampling.gibbs.plan import plan_sweep
from autoconj.sampling.gibbs.rivals import Record, periods
from autoconj.sampling.origin import sampled_parameters

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning"),
]
X = np.random.default_rng(0).normal(size=(12, 2))
Y = X[:, 0] + 0.3 * np.random.default_rng(1).normal(size=12)


def sweep_for(model, y=Y, learn=True, plain=False):
    data = prepare(model.likelihood, X, y)
    return plan_sweep(sampled_parameters(model, data, learn), data, plain)


@pytest.mark.parametrize(
    ("likelihood", "y", "options", "names"),
    [
        (zoo.student_t, Y, {}, "omega theta latents ancillary"),
        (zoo.student_t, Y, {"learn": False}, "conjugate f"),
        (zoo.student_t, Y, {"learn": False, "plain": True}, "omega latents"),
        (zoo.logistic, Y > 0, {}, "omega theta latents f whitened ancillary"),
        (zoo.logistic, Y > 0, {"plain": True}, "omega theta latents"),
        (zoo.softmax, np.arange(12) % 3, {"learn": False}, "latent f"),
    ],
)
def test_the_moves_of_a_sweep(likelihood, y, options, names):
    assert [move.name for move in sweep_for(GP(likelihood()), y, **options).moves] == names.split()


def test_a_parameter_of_phi_never_moves_given_omega():
    posterior = sweep_for(GP(zoo.student_t())).posterior
    outside = set(range(posterior.free.size)) - set(posterior.theta_indices)
    assert outside == set(posterior.free.indices("likelihood.nu"))


def test_summary_lists_the_moves_whatever_the_warm_up(tmp_path):
    model = GP(zoo.gaussian(0.3), kernels.RBF(1.0, 1.0))
    fits = [autoconj.gibbs(model, X, Y, learn=False, draws=8, warmup=n) for n in (0, 99, 100)]
    for fit in fits:
        exact, hamiltonian = fit.moves
        assert exact.startswith("ω given f") and "Hamiltonian" in hamiltonian
        assert exact in fit.summary() and hamiltonian in fit.summary()
    fits[-1].save(tmp_path / "fit")
    assert autoconj.load(tmp_path / "fit").moves == fits[-1].moves


def record(squared_jump, cost, acceptance=0.7):
    return Record(*(np.array(value, float) for value in (50, squared_jump, cost, acceptance)))


@pytest.mark.parametrize(
    ("rival", "iteration", "expected"),
    [
        (record([1, 1], 1), 99, (1, 1)),
        (record([1, 1], 2), 99, (1, 8)),  # half as efficient: a quarter of the time
        (record([0, 0], 0.5), 99, (1, 16)),  # useless, and still run
        (record([0, 0], 10), 99, (1, 32)),
        (record([0, 0], 10), 50, (1, 8)),
        (record([0, 0], 10), 5, (1, 1)),
        (record([9, 0.01], 1), 99, (1, 32)),  # the slowest coordinate decides
        (record([9, 9], 1), 99, (32, 1)),
        (record([9, 9], 1, acceptance=0.4), 99, (1, 32)),  # it sticks somewhere
    ],
)
def test_rivals_share_the_time_by_their_efficiency(rival, iteration, expected):
    rivals, records = [CollapsedWalk(1), SketchedHamiltonian(None)], {"theta": record([1, 1], 1)}
    found = periods(rivals, records | {"sketch": rival}, Clock(iteration, 100))
    assert (found["theta"], found["sketch"]) == expected


def test_the_approximation_is_the_variational_one():
    model = GP(zoo.logistic(), kernels.White(4.0), "zero")
    gaussian = sweep_for(model, Y > 0, learn=False).moves[1].gaussian
    row = np.argmax(Y)
    q = stats.norm(gaussian.mean[row], gaussian.covariance[row, row] ** 0.5)

    def expected(function):
        return integrate.quad(lambda f: q.pdf(f) * function(f), -20, 20)[0]

    assert q.mean() / 4 == pytest.approx(expected(lambda f: special.expit(-f)), rel=0.01)
    assert 1 / q.var() - 1 / 4 == pytest.approx(expected(stats.logistic.pdf), rel=0.01)


@pytest.mark.slow
def test_everything_is_tuned_in_warm_up_and_nothing_after_it():
    sweep = jax.device_put(sweep_for(GP(zoo.logistic()), Y > 0))
    first = chains.first_state(sweep, 0, 0)

    def changed(iteration):
        clock = Clock(*np.array([iteration, 100]))
        second, _ = chains.advance(sweep, first, 0, 0, np.int64(0), clock, np.int64(3))
        return jax.tree.map(lambda a, b: bool((a != b).any()), first.tuning, second.tuning)

    during = changed(10)
    assert all(jax.tree.leaves((during.moves, during.theta_moments, during.records)))
    assert not any(jax.tree.leaves(changed(100)))


def test_the_names_in_a_checkpoint_belong_to_its_version():
    model = GP(zoo.logistic(), kernels.RBF(Param(1.0, fixed=True)), "zero")
    state = jax.eval_shape(sweep_for(model, Y > 0).init, jax.random.key(0))
    each = ["acceptance/{}", "tuning/moves/{}", "tuning/periods/{}"]
    each += [
        f"tuning/records/{{}}/{field}" for field in ("runs", "squared_jump", "cost", "acceptance")
    ]
    names = {name.format(move) for name in each for move in ("theta", "whitened")}
    names |= {
        f"tuning/theta_moments/{name}" for name in ("mean", "covariance", "factor", "warmup_seen")
    }
    assert (resuming.STATE_VERSION, set(named(state))) == (3, names | {"u", "f", "tuning/moves/f"})
