"""GPJax's sparse variational GP: natural gradients for q(u), Adam for the rest.

The step is that of `gpjax.fit_natgrads`, which cannot be paused for scoring without losing
Adam's state and compiling again.
"""

import math

import jax

jax.config.update("jax_enable_x64", True)

import equinox as eqx  # noqa: E402
import gpjax as gpx  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro.distributions  # noqa: E402
import optax  # noqa: E402
import paramax  # noqa: E402
from gpjax.natural_gradients import natural_gradient_step, partition_variational  # noqa: E402
from gpjax.parameters import val  # noqa: E402

from benchmarks.peers import protocol  # noqa: E402
from benchmarks.peers.protocol import Prediction, Recorder, Task  # noqa: E402

FAMILIES = {
    "whitened": (gpx.variational_families.WhitenedVariationalGaussian, gpx.objectives.elbo),
    "dual": (gpx.variational_families.DualVariationalGaussian, gpx.objectives.dual_elbo),
}


class Logistic(gpx.likelihoods.Bernoulli):
    """GPJax's own Bernoulli likelihood has the probit link."""

    def link_function(self, f: jax.Array) -> numpyro.distributions.Distribution:
        return numpyro.distributions.BernoulliLogits(f)


class ByMatrixProduct(gpx.kernels.computations.DenseKernelComputation):
    """RBF covariances from one matrix product: GPJax's pairwise default is slower."""

    def _cross_covariance(self, kernel: gpx.kernels.RBF, x: jax.Array, y: jax.Array) -> jax.Array:
        x, y = x / val(kernel.lengthscale), y / val(kernel.lengthscale)
        squared = jnp.sum(x**2, axis=1)[:, None] + jnp.sum(y**2, axis=1) - 2 * x @ y.T
        return val(kernel.variance) * jnp.exp(-0.5 * squared)


def rbf(task: Task) -> gpx.kernels.RBF:
    """On the log scale: under the default softplus, Adam moves large values slowly."""
    kernel = gpx.kernels.RBF(
        lengthscale=jnp.asarray(task.lengthscale), compute_engine=ByMatrixProduct()
    )
    return eqx.tree_at(
        lambda k: (k.lengthscale, k.variance),
        kernel,
        replace_fn=lambda value: paramax.Parameterize(jnp.exp, jnp.log(val(value))),
    )


def student_t() -> gpx.likelihoods.StudentT:
    likelihood = gpx.likelihoods.StudentT(
        protocol.DEGREES_OF_FREEDOM, protocol.STARTING_NOISE_SCALE
    )
    return eqx.tree_at(lambda t: t.degrees_of_freedom, likelihood, replace_fn=paramax.non_trainable)


def run(task: Task, recorder: Recorder) -> None:
    family, bound = FAMILIES[task.settings["family"]]
    prior = gpx.gps.Prior(mean_function=gpx.mean_functions.Constant(), kernel=rbf(task))
    model = prior * (Logistic() if task.binary else student_t())
    variational, hyper = partition_variational(family(model, jnp.asarray(task.inducing)))
    adam = optax.adam(task.settings["adam"])
    state = variational, hyper, adam.init(eqx.filter(hyper, eqx.is_array))
    batches = task.batches()

    def loss(q: eqx.Module, batch: gpx.Dataset) -> jax.Array:
        return -bound(q, batch)

    @eqx.filter_jit
    def update(state: tuple, X: jax.Array, y: jax.Array, rate: jax.Array) -> tuple:
        variational, hyper, moments = state
        batch = gpx.Dataset(X, y[:, None], n_total=len(task.y))
        variational, _ = natural_gradient_step(variational, hyper, batch, loss, rate)
        gradient = eqx.filter_grad(lambda h: loss(eqx.combine(variational, h), batch))(hyper)
        updates, moments = adam.update(gradient, moments)
        return variational, eqx.apply_updates(hyper, updates), moments

    @eqx.filter_jit
    def marginals(state: tuple) -> tuple:
        q = eqx.combine(*state[:2])
        f = q.condition(None)(jnp.asarray(task.X_test), covariance="diagonal")
        return f.mean, f.variance, math.nan if task.binary else val(q.model.likelihood.scale)

    # Weakly typed starting values would make the second step compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype) if eqx.is_array(x) else x, state)

    def advance(step: int) -> None:
        nonlocal state
        rows = next(batches)
        state = update(state, task.X[rows], task.y[rows], np.asarray(task.natural_step(step)))
        jax.block_until_ready(state)

    def predict() -> Prediction:
        return jax.device_get(marginals(state))

    recorder.train(advance, predict)


if __name__ == "__main__":
    protocol.serve(run, f"GPJax {gpx.__version__}")
