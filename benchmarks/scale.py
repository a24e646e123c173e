"""svi at scale: a pass against its matrix products, ten times the rows, and a Dask cluster."""

import argparse
import logging
import multiprocessing
import os
import resource
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj.approximate.svi.schedule import DEFAULT_BATCH
from autoconj.runtime import entry_point
from benchmarks import common, reliability

COLUMNS, INDUCING = 18, 200
KILL_STEP, TIMED_STEPS = 150, 475


class Measured(NamedTuple):
    seconds: float
    steps: int
    extra_bytes: int  # the process's peak, less the input
    score: float


def simulated(rows: int) -> common.Split:
    """Labels from a smooth function of six of the columns, made without copying X."""
    rng, held_out = np.random.default_rng(0), reliability.HELD_OUT
    X = rng.standard_normal((rows + held_out, COLUMNS))
    f = 2 * np.sin(X[:, 0] + X[:, 1]) + X[:, 2] * X[:, 3] + np.abs(X[:, 4]) - X[:, 5] - 0.8
    y = f > np.random.default_rng(1).logistic(size=len(f))
    return common.Split(X[held_out:], y[held_out:], X[:held_out], y[:held_out])


def measure(rows: int) -> Measured:
    data, model, steps = simulated(rows), autoconj.GP(zoo.logistic()), []
    began = time.perf_counter()
    fit = autoconj.svi(
        model, data.X, data.y, neighbours=0, callback=lambda step, _: steps.append(step)
    )
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    extra = peak * (1 if sys.platform == "darwin" else 1024) - data.X.nbytes - data.y.nbytes
    return Measured(seconds, steps[-1], extra, reliability.score(fit, data))


def in_fresh_process(rows: int) -> Measured:
    """So that each size pays for its own compilation and has its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, rows).result()


@jax.jit
def _products(left: jax.Array, rights: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda _, right: (left @ right, None), left @ rights[0], rights[1:])[0]


@entry_point
def product_seconds(rows: int, inner: int, columns: int, dtype: type) -> float:
    """The time of one matrix product, from a compiled loop of nothing else."""
    rng, repeats = np.random.default_rng(0), 40
    left = jax.device_put(rng.random((rows, inner)).astype(dtype))
    rights = jax.device_put(rng.random((repeats, inner, columns)).astype(dtype))
    _products(left, rights).block_until_ready()
    began = time.perf_counter()
    _products(left, rights).block_until_ready()
    return (time.perf_counter() - began) / repeats


def products_table(rows: int) -> str:
    """A step has four products with the features, three with the inputs and seven of M × M.

    A shared machine's speed drifts, so they are timed after each round of steps, beside it.
    """
    data, rounds, last = simulated(rows), [], (0, time.perf_counter())

    def time_round(step: int, _: object) -> bool:
        nonlocal last
        own = (time.perf_counter() - last[1]) / (step - last[0])
        with_rows = 4 * product_seconds(DEFAULT_BATCH, INDUCING, INDUCING, np.float32)
        with_rows += 3 * product_seconds(DEFAULT_BATCH, COLUMNS, INDUCING, np.float32)
        square = 7 * product_seconds(INDUCING, INDUCING, INDUCING, np.float64)
        rounds.append([own, with_rows + square, with_rows])
        last = step, time.perf_counter()
        return step >= TIMED_STEPS

    autoconj.svi(autoconj.GP(zoo.logistic()), data.X, data.y, neighbours=0, callback=time_round)
    seconds = np.array(rounds[1:]).T * rows / DEFAULT_BATCH  # the first round compiles
    names = "the pass, learning everything", "all its matrix products", "only those with rows"
    lines = [
        [name, float(np.median(own)), float(np.median(seconds[0] / own))]
        for name, own in zip(names, seconds, strict=True)
    ]
    return common.table([f"one pass over {rows:,} rows", "seconds", "pass ÷ this"], lines)


def size_table(runs: dict[int, Measured]) -> str:
    base = runs[min(runs)].seconds
    header = ["rows", "seconds", "ratio", "steps", "peak GB beyond the input", "held-out score"]
    lines = [
        [f"{rows:,}", m.seconds, m.seconds / base, m.steps, m.extra_bytes / 1e9, m.score]
        for rows, m in runs.items()
    ]
    return common.table(header, lines)


def cluster_table(options: argparse.Namespace) -> str:
    import dask.array as da
    from distributed import Client, LocalCluster

    model, data = reliability.task(options.data, "protein")

    def line(name: str, X: object, y: object, callback: object = None) -> list[object]:
        began = time.perf_counter()
        fit = autoconj.svi(
            model, X, y, neighbours=0, callback=callback, steps=options.cluster_steps
        )
        seconds = time.perf_counter() - began
        return [name, seconds, f"{fit.elbo:,.0f}", f"{reliability.score(fit, data):.3f}"]

    def kill(step: int, _: object) -> None:
        if step == KILL_STEP:
            holdings = client.has_what()
            busiest = max(holdings, key=lambda worker: len(holdings[worker]))
            os.kill(client.run(os.getpid)[busiest], signal.SIGKILL)

    lines = [line("in memory", data.X, data.y)]
    local = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    with local, Client(local) as client:
        X, y = da.from_array(data.X, (5000, -1)), da.from_array(data.y, 5000)
        lines.append(line(f"two workers, one killed at step {KILL_STEP}", X, y, kill))
    return common.table(["protein", "seconds", "ELBO", "held-out score"], lines)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="of the larger data set")
    parser.add_argument("--cluster-steps", type=int, help="by default, svi decides")
    options = parser.parse_args()
    runs = {rows: in_fresh_process(rows) for rows in (options.rows // 10, options.rows)}
    common.write_report(
        "scale",
        "svi at scale",
        "From `python -m benchmarks.scale --data DIR`. One run each of `svi` with `neighbours=0`, "
        f"on simulated labels with {COLUMNS} columns, with compilation counted. Scores are "
        "negative log densities.",
        size_table(runs),
        "Below, each round of 25 steps is timed beside its products, and figures are medians.",
        products_table(min(runs)),
        "The workers share this machine's cores, so the cluster shows the result and not a gain.",
        cluster_table(options),
        out=options.out,
    )


if __name__ == "__main__":
    main()
