"""autoconj with its defaults but for neighbours=0, on raw data."""

import math
from functools import partial

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Param, cavi, svi
from autoconj.results.gaussian import VariationalFit
from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task

# The peers are sparse GPs with as many inducing points, so ours keeps to those too.
METHODS = {"cavi": cavi, "svi": partial(svi, neighbours=0)}


def run(task: Task, recorder: Recorder) -> None:
    # A peer's likelihood comes ready made, so the time to derive ours is reported apart.
    with recorder.setting_up():
        nu = Param(protocol.DEGREES_OF_FREEDOM, fixed=True)
        likelihood = zoo.logistic() if task.binary else zoo.student_t(nu=nu)
    steps = 0

    def predict(fit: VariationalFit) -> Prediction:
        scale = math.nan if task.binary else fit.params["likelihood.sigma"]
        return *fit.predict_f(task.X_test), scale

    def callback(step: int, fit: VariationalFit) -> bool:
        nonlocal steps
        steps = step
        recorder.record_if_due(step, lambda: predict(fit))
        return recorder.elapsed > task.seconds

    method = METHODS[task.settings["method"]]
    fit = method(GP(likelihood), task.X, task.y, seed=task.seed, callback=callback)
    recorder.record(steps, lambda: predict(fit))


if __name__ == "__main__":
    protocol.serve(run, f"autoconj {autoconj.__version__}")
