"""GPJax's sparse variational GP: natural gradients for q(u), Adam for the rest.

The step is that of `gpjax.fit_natgrads`, which cannot be paused for scoring without losing
Adam's state and compiling again.
"""

import math

import equinox as eqx
import gpjax as gpx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import optax
import paramax
from gpjax.natural_gradients import natural_gradient_step, partition_variational
from gpjax.parameters import val

from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task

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
    jax.config.update("jax_enable_x64", task.dtype == np.float64)
    X, y = task.X.astype(task.dtype), task.y.astype(task.dtype)
    family, bound = FAMILIES[task.settings["family"]]
    mean, jitter = gpx.mean_functions.Constant(), protocol.JITTER[task.dtype.name]
    prior = gpx.gps.Prior(mean_function=mean, kernel=rbf(task), jitter=jitter)
    model = prior * (Logistic() if task.binary else student_t())
    variational, hyper = partition_variational(family(model, jnp.asarray(task.inducing)))
    adam = optax.adam(1.0)
    state = variational, hyper, adam.init(eqx.filter(hyper, eqx.is_array))
    batches = task.batches()

    def loss(q: eqx.Module, batch: gpx.Dataset) -> jax.Array:
        return -bound(q, batch)

    @eqx.filter_jit
    def update(state: tuple, X: jax.Array, y: jax.Array, sizes: jax.Array) -> tuple:
        variational, hyper, moments = state
        batch = gpx.Dataset(X, y[:, None], n_total=len(task.y))
        variational, _ = natural_gradient_step(variational, hyper, batch, loss, sizes[0])
        gradient = eqx.filter_grad(lambda h: loss(eqx.combine(variational, h), batch))(hyper)
        updates, moments = adam.update(gradient, moments)
        updates = jax.tree.map(lambda change: sizes[1] * change, updates)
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
        sizes = np.array(task.step_sizes(step, recorder.elapsed), task.dtype)
        state = update(state, X[rows], y[rows], sizes)
        jax.block_until_ready(state)

    def predict() -> Prediction:
        return jax.device_get(marginals(state))

    recorder.train(advance, predict)


if __name__ == "__main__":
    protocol.serve(run, f"GPJax {gpx.__version__}")
