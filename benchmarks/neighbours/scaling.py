"""Time and memory as the rows grow, and a pass against the time of its arithmetic."""

import time

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj.approximate.svi.stages import AUTO_NEIGHBOURS
from autoconj.gp import solvers
from autoconj.likelihood.sites import Sites
from autoconj.runtime import entry_point
from benchmarks import common

NOISE, HELD_OUT, INDUCING = 0.1, 4000, 200
_WAVES = 24


def simulated(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A map with waves at many scales, on an area that grows with the rows, and Student-t noise."""
    rng = np.random.default_rng(0)
    numbers = np.geomspace(0.02, 1.5, _WAVES)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, _WAVES))
    X = rng.uniform(0, np.sqrt(rows), (rows + HELD_OUT, 2))
    y = NOISE * rng.standard_t(4, len(X))
    for number, angle, phase in zip(numbers, angles, phases, strict=True):
        y += 0.05 / np.sqrt(number) * np.sin(X @ [np.cos(angle), np.sin(angle)] * number + phase)
    return X, y


def measure_fit(rows: int, seed: int) -> dict[str, object]:
    """The peak of memory is the process's, so call it in a fresh one."""
    (X, y), model = simulated(rows), autoconj.GP(zoo.student_t())
    began = time.perf_counter()
    fit = autoconj.svi(model, X[HELD_OUT:], y[HELD_OUT:], seed=seed)
    nll = -fit.log_density(X[:HELD_OUT], y[:HELD_OUT]).mean()
    seconds = time.perf_counter() - began
    extra = common.peak_bytes() - X.nbytes - y.nbytes
    note = "inducing points" if fit.data is None else "neighbours"
    return {"rows": rows, "seconds": seconds, "gigabytes": extra / 1e9, "nll": nll, "note": note}


@entry_point
def measure_pass(rows: int) -> dict[str, float]:
    """Microseconds a row: of a compiled pass with the sites held, and of its arithmetic alone."""
    X, y = (part[:rows] for part in simulated(rows))
    kernel = autoconj.kernels.RBF(1.0, 50.0) + autoconj.kernels.Matern32(0.1, 3.0)
    solver = solvers.Neighbours(X, X[:INDUCING], AUTO_NEIGHBOURS, solvers.Metric(np.ones(2)))
    prior = solvers.SplitPrior(kernel, autoconj.means.Zero(), X[:INDUCING], np.zeros(0))
    sites = Sites(np.full((1, rows), NOISE**-2), y[None] / NOISE**2)
    features = solver.sweep([prior], sites).features
    began = time.perf_counter()
    solver.sweep([prior], sites, features)
    seconds, operations, rate = time.perf_counter() - began, _operations_a_row(), _product_rate()
    return {
        "pass": 1e6 * seconds / rows,
        "arithmetic": 1e6 * operations / rate,
        "operations": operations,
        "rate": rate,
    }


def _operations_a_row() -> float:
    """The floating-point operations in products and factorisations; the kernel is left out."""
    M, H, T = INDUCING, AUTO_NEIGHBOURS, solvers.BATCH_SHAPE[1]
    features, residual = 2 * (H + T) * M**2, (H + T) ** 2 * M
    neighbours = 2 * H**3 / 3 + 2 * H**2 * T
    kriging = 2 * (2 * H**2 * T + 2 * T * H * M + H * T**2)
    inducing_values = 2 * T * M**2 + T**2 * M + 2 * T**2 * M + T * M**2
    return (features + residual + neighbours + kriging + inducing_values) / T


def _product_rate(size: int = 1000) -> float:
    """Operations a second in a large float64 product on one core."""
    matrix, times = np.random.default_rng(0).random((size, size)), []
    other, result = matrix.copy(), np.empty_like(matrix)
    for _ in range(5):
        began = time.perf_counter()
        np.matmul(matrix, other, out=result)
        times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times)
