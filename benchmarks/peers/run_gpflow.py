"""GPflow: SVGP with natural gradients for q(u) and Adam for the rest, and VGP on the full data."""

import math

import check_shapes
import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task


def configure(task: Task) -> None:
    """Set the precision, and the log scale: under softplus, Adam moves large values slowly."""
    gpflow.config.set_default_float(task.dtype.type)
    gpflow.config.set_default_jitter(protocol.JITTER[task.dtype.name])
    if "natural" in task.settings:
        gpflow.config.set_default_positive_bijector("exp")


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
    configure(task)
    X, y = task.X.astype(task.dtype), task.y[:, None].astype(task.dtype)
    if task.settings["sparse"]:
        model = gpflow.models.SVGP(inducing_variable=task.inducing, num_data=len(y), **parts(task))
    else:
        model = gpflow.models.VGP((X, y), **parts(task))

    def predict() -> Prediction:
        mean, variance = model.predict_f(task.X_test.astype(task.dtype))
        scale = math.nan if task.binary else model.likelihood.scale.numpy()
        return mean.numpy(), variance.numpy(), scale

    if "natural" not in task.settings:
        return _lbfgs(model, recorder, predict)

    return train_naturally(model, X, y, recorder, predict)


def train_naturally(
    model: gpflow.models.GPModel,
    X: np.ndarray,
    y: np.ndarray,
    recorder: Recorder,
    predict: protocol.Predictor,
) -> None:
    """Natural gradients for q and Adam for the rest, both from one gradient a step."""
    task, q = recorder.task, (model.q_mu, model.q_sqrt)
    gpflow.set_trainable(q, False)
    rate = tf.Variable(0.0, dtype=task.dtype, trainable=False)
    natural = gpflow.optimizers.NaturalGradient(rate)
    adam = tf_keras.optimizers.Adam(jit_compile=False)
    batches = task.batches()

    @tf.function
    def update(sizes: tf.Tensor, *batch: tf.Tensor) -> None:
        rate.assign(sizes[0])
        adam.learning_rate.assign(tf.cast(sizes[1], adam.learning_rate.dtype))
        variational = [part.unconstrained_variable for part in q]
        with tf.GradientTape() as tape:
            tape.watch(variational)
            loss = model.training_loss(batch) if batch else model.training_loss()
        of_q, of_rest = tape.gradient(loss, [variational, model.trainable_variables])
        natural._natgrad_apply_gradients(*of_q, *q)  # `minimize` would take a second gradient
        adam.apply_gradients(zip(of_rest, model.trainable_variables, strict=True))

    def advance(step: int) -> None:
        sizes = np.array(task.step_sizes(step, recorder.elapsed), task.dtype)
        if task.settings["sparse"]:
            rows = next(batches)
            update(sizes, X[rows], y[rows])
        else:
            update(sizes)

    recorder.train(advance, predict, (tf.errors.InvalidArgumentError,))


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
