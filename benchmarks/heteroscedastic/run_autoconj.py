"""autoconj's heteroscedastic Gaussian with its defaults but for neighbours=0, on raw data."""

import math
from functools import partial

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj.results.gaussian import VariationalFit
from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task


def run(task: Task, recorder: Recorder) -> None:
    with recorder.setting_up():
        model = autoconj.GP(zoo.heteroscedastic_gaussian())
    steps = 0

    def predict(fit: VariationalFit) -> Prediction:
        mean, variance = np.stack([fit.predict_f(task.X_test, latent=name) for name in "fs"], -1)
        return mean, variance, math.nan

    def callback(step: int, fit: VariationalFit) -> bool:
        nonlocal steps
        steps = step
        recorder.record_if_due(step, partial(predict, fit))
        return recorder.elapsed > task.seconds

    fit = autoconj.svi(model, task.X, task.y, neighbours=0, seed=task.seed, callback=callback)
    recorder.record(steps, partial(predict, fit))


if __name__ == "__main__":
    protocol.serve(run, f"autoconj {autoconj.__version__}")
