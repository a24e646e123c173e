"""One timed fit and prediction: `python contenders.py METHOD SEED TASK.npz RESULT.json`.

It imports nothing of the benchmarks, so it runs in the peers' environment and on any release.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.9
# Intervals are not timed, and this many rows give their coverage to half a percent.
_INTERVAL_ROWS = 4000


class Predictions(NamedTuple):
    point: np.ndarray  # the mean of y, or the probability of the label 1
    log_density: np.ndarray
    interval: Callable[[np.ndarray], Any] | None  # at these held-out rows
    note: str = ""


def autoconj_run(task: dict[str, Any], noise: str = "student_t") -> Callable[[], Predictions]:
    """Each of these prepares, untimed, the call that is timed."""
    import likelihood_zoo as zoo
    from autoconj import GP, svi

    # A peer's likelihood comes ready made, so deriving ours is not counted.
    likelihood = getattr(zoo, "logistic" if task["is_binary"] else noise)()
    model, new = GP(likelihood, mean="linear" if task["is_spatial"] else "constant"), task["X_test"]

    def run() -> Predictions:
        fit = svi(model, task["X"], task["y"], seed=task["seed"])
        note = "inducing points" if fit.data is None else "neighbours"
        if task["is_binary"]:
            return _of_labels(fit.predict_proba(new)[:, 1], task)._replace(note=note)
        point, log_density = fit.predict(new), fit.log_density(new, task["y_test"])
        return Predictions(point, log_density, lambda i: fit.predict_interval(new[i], LEVEL), note)

    return run


def lightgbm_run(task: dict[str, Any]) -> Callable[[], Predictions]:
    import lightgbm

    def run() -> Predictions:
        X, y = task["X"], task["y"]
        check = np.random.default_rng(task["seed"]).random(len(y)) < 0.1
        objective = "binary" if task["is_binary"] else "regression"
        booster = lightgbm.train(
            {"objective": objective, "num_leaves": 127, "verbose": -1},
            lightgbm.Dataset(X[~check], y[~check]),
            num_boost_round=5000,
            valid_sets=[lightgbm.Dataset(X[check], y[check])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        point = booster.predict(task["X_test"])
        if task["is_binary"]:
            return _of_labels(point, task)
        residuals = y[check] - booster.predict(X[check])
        return _with_errors(point, 1.0, stats.t(*stats.t.fit(residuals)), task)

    return run


def gpboost_run(task: dict[str, Any]) -> Callable[[], Predictions]:
    import gpboost

    def run() -> Predictions:
        X, new, is_spatial = task["X"], task["X_test"], bool(task["is_spatial"])
        if not is_spatial:
            X, new = ((rows - X.mean(axis=0)) / X.std(axis=0) for rows in (X, new))
        trend, new_trend = (
            np.column_stack([np.ones(len(rows)), *(rows.T if is_spatial else [])])
            for rows in (X, new)
        )
        model = gpboost.GPModel(
            gp_coords=X,
            cov_function="matern" if is_spatial or X.shape[1] == 1 else "matern_ard",
            cov_fct_shape=0.5 if is_spatial else 1.5,
            gp_approx="vecchia",
            num_parallel_threads=os.cpu_count(),
            seed=task["seed"],
        )
        model.fit(task["y"], X=trend)
        found = model.predict(gp_coords_pred=new, X_pred=new_trend, predict_var=True)
        return _with_errors(found["mu"], np.sqrt(found["var"]), stats.norm(), task)

    return run


def _of_labels(chance: np.ndarray, task: dict[str, Any]) -> Predictions:
    return Predictions(chance, np.log(np.where(task["y_test"] > 0, chance, 1 - chance)), None)


def _with_errors(point: np.ndarray, scale: Any, errors: Any, task: dict[str, Any]) -> Predictions:
    """y is `point` + `scale` times a draw from `errors`."""
    log_density = errors.logpdf((task["y_test"] - point) / scale) - np.log(scale)
    ends = np.array([point + scale * end for end in errors.interval(LEVEL)])
    return Predictions(point, log_density, lambda rows: ends[:, rows])


RUNS = {
    "ours": autoconj_run,
    "ours-gaussian": partial(autoconj_run, noise="gaussian"),
    "release": autoconj_run,
    "lightgbm": lightgbm_run,
    "gpboost": gpboost_run,
}


def measure(method: str, task: dict[str, Any]) -> dict[str, Any]:
    run, y = RUNS[method](task), task["y_test"]
    began = time.perf_counter()
    found = run()
    record = {"seconds": time.perf_counter() - began, "note": found.note}
    seen = set(map(bytes, np.column_stack([task["X"], task["y"]])))
    is_new = np.array([bytes(row) not in seen for row in np.column_stack([task["X_test"], y])])
    record |= {"nll": -found.log_density.mean(), "new_nll": -found.log_density[is_new].mean()}
    if found.interval is None:
        return record | {"error": np.mean((found.point > 0.5) != (y > 0))}
    rows = np.sort(np.random.default_rng(0).permutation(len(y))[:_INTERVAL_ROWS])
    low, high = found.interval(rows)
    coverage = np.mean((low <= y[rows]) & (y[rows] <= high))
    return record | {"error": np.sqrt(np.mean((found.point - y) ** 2)), "coverage": coverage}


if __name__ == "__main__":
    method, seed, source, result = sys.argv[1:]
    with np.load(source) as stored:
        arrays = {name: np.ascontiguousarray(stored[name]) for name in stored}
    Path(result).write_text(json.dumps(measure(method, arrays | {"seed": int(seed)})))
