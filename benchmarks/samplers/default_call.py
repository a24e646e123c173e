"""One timed default call of `gibbs`: `python default_call.py TASK.npz SEED OUTPUT.npz`.

It imports nothing of the benchmarks, so it runs on whichever release is on the path.
"""

import sys
import time

import numpy as np

import autoconj
import likelihood_zoo as zoo


def main(task: str, seed: str, output: str) -> None:
    with np.load(task) as arrays:
        X, y = arrays["X"], arrays["y"]
    sample, _ = autoconj.gibbs, autoconj.Likelihood  # imports are lazy, and are not timed
    began = time.perf_counter()
    likelihood = zoo.logistic() if len(np.unique(y)) == 2 else zoo.student_t()
    fit = sample(autoconj.GP(likelihood), X, y, seed=int(seed))
    seconds = time.perf_counter() - began
    np.savez(output, seconds=seconds, draws=np.dstack(list(fit.parameter_draws().values())))


if __name__ == "__main__":
    main(*sys.argv[1:])
