"""GPflow's heteroskedastic SVGP: two latent functions, each with its kernel and inducing points."""

import math

import check_shapes
import gpflow
import numpy as np
import tensorflow_probability as tfp

from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task
from benchmarks.peers.run_gpflow import configure, train_naturally


def run(task: Task, recorder: Recorder) -> None:
    configure(task)
    X, y = task.X.astype(task.dtype), task.y[:, None].astype(task.dtype)
    # The log of the noise starts nearly constant: from a variance of 1, natural steps overflow.
    kernels = [gpflow.kernels.RBF(variance, task.lengthscale) for variance in (1.0, 0.1)]
    points = [gpflow.inducing_variables.InducingPoints(task.inducing) for _ in kernels]
    # GPflow's default of 20 nodes a latent takes 400 evaluations a row.
    quadrature = gpflow.quadrature.NDiagGHQuadrature(len(kernels), task.settings["nodes"])
    model = gpflow.models.SVGP(
        gpflow.kernels.SeparateIndependent(kernels),
        gpflow.likelihoods.HeteroskedasticTFPConditional(
            tfp.distributions.Normal, tfp.bijectors.Exp(), quadrature=quadrature
        ),
        gpflow.inducing_variables.SeparateIndependentInducingVariables(points),
        mean_function=gpflow.mean_functions.Constant(np.zeros(len(kernels))),
        num_latent_gps=len(kernels),
        num_data=len(y),
    )

    def predict() -> Prediction:
        mean, variance = model.predict_f(task.X_test.astype(task.dtype))
        return mean.numpy(), variance.numpy(), math.nan

    train_naturally(model, X, y, recorder, predict)


if __name__ == "__main__":
    check_shapes.set_enable_check_shapes(False)  # It slows tracing, as the manual warns.
    protocol.serve(run, f"GPflow {gpflow.__version__}")
