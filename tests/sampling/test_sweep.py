"""Which moves a sweep has, and what is tuned when."""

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
from autoconj.sampling.gibbs import plan
from autoconj.sampling.gibbs.plan import plan_sweep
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
        (zoo.student_t, Y, {"learn": False}, "f"),
        (zoo.student_t, Y, {"learn": False, "plain": True}, "omega latents"),
        (zoo.logistic, Y > 0, {}, "omega theta latents f whitened ancillary"),
        (zoo.logistic, Y > 0, {"plain": True}, "omega theta latents"),
        (zoo.softmax, np.arange(12) % 3, {"learn": False}, "latent f"),
    ],
)
def test_the_moves_of_a_sweep(likelihood, y, options, names):
    (sweep,) = sweep_for(GP(likelihood()), y, **options).blocks
    assert [move.name for move in sweep.moves] == names.split()


def test_a_parameter_of_phi_never_moves_given_omega():
    posterior = sweep_for(GP(zoo.student_t())).blocks[0].posterior
    outside = set(range(posterior.free.size)) - set(posterior.theta_indices)
    assert outside == set(posterior.free.indices("likelihood.nu"))


def test_summary_lists_the_moves_whatever_the_warm_up(tmp_path):
    model = GP(zoo.gaussian(0.3), kernels.RBF(1.0, 1.0))
    fits = [autoconj.gibbs(model, X, Y, learn=False, draws=8, warmup=n) for n in (0, 99, 100)]
    for fit in fits:
        (move,) = fit.moves
        assert "exactly" in move and "Hamiltonian" in move and move in fit.summary()
    fits[-1].save(tmp_path / "fit")
    assert autoconj.load(tmp_path / "fit").moves == fits[-1].moves


def test_the_approximation_is_the_variational_one():
    model = GP(zoo.logistic(), kernels.White(4.0), "zero")
    gaussian = sweep_for(model, Y > 0, learn=False).blocks[0].moves[0].gaussian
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
        second, _ = jax.jit(chains.advance)(sweep, first, 0, 0, np.int64(0), clock, np.int64(3))
        return jax.tree.map(lambda a, b: bool((a != b).any()), first.tunings, second.tunings)

    assert all(jax.tree.leaves(changed(10)))
    assert not any(jax.tree.leaves(changed(100)))


@pytest.mark.slow
def test_of_a_long_theta_only_the_momentum_changes_after_warm_up(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_WALKED_DIMENSIONS", 0)
    sweep = jax.device_put(sweep_for(GP(zoo.gaussian()), plain=True))
    first, clock = chains.first_state(sweep, 0, 0), Clock(*np.array([100, 100]))
    second, _ = jax.jit(chains.advance)(sweep, first, 0, 0, np.int64(0), clock, np.int64(3))
    before, after = named(first.tunings), named(second.tunings)
    changed = {name for name in before if (before[name] != after[name]).any()}
    assert changed == {"0/moves/theta/momentum"}


def test_the_names_in_a_checkpoint_belong_to_its_version():
    model = GP(zoo.logistic(), kernels.RBF(Param(1.0, fixed=True)), "zero")
    state = jax.eval_shape(sweep_for(model, Y > 0).init, jax.random.key(0))
    names = {f"moves/{move}" for move in ("theta", "f", "whitened")}
    names |= {f"theta_moments/{name}" for name in ("mean", "covariance", "factor", "warmup_seen")}
    names = {"u", "latents/0", *(f"tunings/0/{name}" for name in names)}
    assert (resuming.STATE_VERSION, set(named(state))) == (5, names)
