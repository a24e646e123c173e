"""GPflow: SVGP as the 2020 paper set it up, and VGP on the full data."""

import math

import check_shapes
import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task


def parts(task: Task) -> dict[str, gpflow.Module]:
    if task.binary:
        likelihood = gpflow.likelihoods.Bernoulli(invlink=tf.sigmoid)
    else:
        likelihood = gpflow.likelihoods.StudentT(
            scale=protocol.STARTING_NOISE_SCALE, df=protocol.DEGREES_OF_FREEDOM
        )
    return {
        "kernel": gpflow.kernels.SquaredExponential(lengthscales=task.lengthscale),
        "likelihood": likelihood,
        "mean_function": gpflow.mean_functions.Constant(),
    }


def run(task: Task, recorder: Recorder) -> None:
    X, y = task.X, task.y[:, None]
    if task.settings["sparse"]:
        model = gpflow.models.SVGP(inducing_variable=task.inducing, num_data=len(y), **parts(task))
        gpflow.set_trainable(model.inducing_variable, False)
    else:
        model = gpflow.models.VGP((X, y), **parts(task))

    def predict() -> Prediction:
        mean, variance = model.predict_f(task.X_test)
        scale = math.nan if task.binary else model.likelihood.scale.numpy()
        return mean.numpy(), variance.numpy(), scale

    if "natural" not in task.settings:
        return _lbfgs(model, recorder, predict)

    gpflow.set_trainable([model.q_mu, model.q_sqrt], False)
    rate = tf.Variable(0.0, dtype=tf.float64, trainable=False)
    natural = gpflow.optimizers.NaturalGradient(rate)
    adam = tf_keras.optimizers.Adam(task.settings["adam"], jit_compile=False)
    batches = task.batches()

    @tf.function
    def update(size: tf.Tensor, *batch: tf.Tensor) -> None:
        rate.assign(size)
        loss = (lambda: model.training_loss(batch)) if batch else model.training_loss
        natural.minimize(loss, [(model.q_mu, model.q_sqrt)])
        adam.minimize(loss, model.trainable_variables)

    def advance(step: int) -> None:
        size = np.asarray(task.natural_step(step))
        if task.settings["sparse"]:
            rows = next(batches)
            update(size, X[rows], y[rows])
        else:
            update(size)

    return recorder.train(advance, predict, (tf.errors.InvalidArgumentError,))


def _lbfgs(model: gpflow.models.VGP, recorder: Recorder, predict: protocol.Predictor) -> None:
    """L-BFGS on all parameters at once, as GPflow's manual fits VGP."""
    steps = 0

    def after_step(*_: object) -> None:
        nonlocal steps
        steps += 1
        recorder.record_if_due(steps, predict)
        if recorder.elapsed > recorder.task.seconds or steps >= recorder.task.max_steps:
            raise StopIteration

    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, callback=after_step
    )
    recorder.record(steps, predict)


if __name__ == "__main__":
    check_shapes.set_enable_check_shapes(False)  # It slows tracing, as the manual warns.
    protocol.serve(run, f"GPflow {gpflow.__version__}")
