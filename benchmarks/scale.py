"""svi at scale: a pass against its matrix products, ten times the rows, and a Dask cluster."""

import argparse
import logging
import os
import signal
import time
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


def measure(rows: int, seed: int) -> Measured:
    data, model, steps = simulated(rows), autoconj.GP(zoo.logistic()), []
    began = time.perf_counter()
    fit = autoconj.svi(
        model, data.X, data.y, neighbours=0, seed=seed, callback=lambda step, _: steps.append(step)
    )
    seconds = time.perf_counter() - began
    extra = common.peak_bytes() - data.X.nbytes - data.y.nbytes
    return Measured(seconds, steps[-1], extra, reliability.score(fit, data))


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


def product_rows(rows: int, seed: int) -> list[list[object]]:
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

    model = autoconj.GP(zoo.logistic())
    autoconj.svi(model, data.X, data.y, neighbours=0, seed=seed, callback=time_round)
    seconds = np.array(rounds[1:]).T * rows / DEFAULT_BATCH  # the first round compiles
    names = "the pass, learning everything", "all its matrix products", "only those with rows"
    return [
        [name, float(np.median(own)), float(np.median(seconds[0] / own))]
        for name, own in zip(names, seconds, strict=True)
    ]


def size_rows(sizes: tuple[int, int], seed: int) -> list[list[object]]:
    runs = {rows: common.in_fresh_process(measure, rows, seed) for rows in sizes}
    base = runs[min(runs)].seconds
    return [
        [f"{rows:,}", m.seconds, m.seconds / base, m.steps, m.extra_bytes / 1e9, m.score]
        for rows, m in runs.items()
    ]


def cluster_rows(options: argparse.Namespace, seed: int) -> list[list[object]]:
    import dask.array as da
    from distributed import Client, LocalCluster

    model, data = reliability.task(options.data, "protein")

    def line(name: str, X: object, y: object, callback: object = None) -> list[object]:
        began = time.perf_counter()
        fit = autoconj.svi(
            model, X, y, neighbours=0, seed=seed, callback=callback, steps=options.cluster_steps
        )
        seconds = time.perf_counter() - began
        return [name, seconds, fit.elbo, reliability.score(fit, data)]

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
    return lines


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="of the larger data set")
    parser.add_argument("--cluster-steps", type=int, help="by default, svi decides")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    sizes, seeds = (options.rows // 10, options.rows), range(options.seeds)
    common.write_report(
        "scale",
        "svi at scale",
        "From `python -m benchmarks.scale --data DIR`. `svi` runs with `neighbours=0` "
        f"on simulated labels with {COLUMNS} columns, with compilation counted. Scores are "
        "negative log densities.",
        f"{common.spread_note(options.seeds)} A seed sets the batches.",
        common.table_of_spreads(
            ["rows", "seconds", "ratio", "steps", "peak GB beyond the input", "held-out score"],
            [size_rows(sizes, seed) for seed in seeds],
        ),
        "Below, each round of 25 steps is timed beside its products, and a run gives the medians.",
        common.table_of_spreads(
            [f"one pass over {sizes[0]:,} rows", "seconds", "pass ÷ this"],
            [product_rows(sizes[0], seed) for seed in seeds],
        ),
        "The workers share this machine's cores, so the cluster shows the result and not a gain.",
        common.table_of_spreads(
            ["protein", "seconds", "ELBO", "held-out score"],
            [common.in_fresh_process(cluster_rows, options, seed) for seed in seeds],
            ".3f",
        ),
        out=options.out,
    )


if __name__ == "__main__":
    main()
