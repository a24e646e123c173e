"""What passes between the benchmark and one run, which has a process of its own.

A run reads a `Task` and writes the latent marginals at the held-out rows as training goes on.
The benchmark scores them, so every library is judged by one rule.
"""

import gc
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

DEGREES_OF_FREEDOM = 3.0
STARTING_NOISE_SCALE = 0.5
# GPyTorch's own defaults, given to the peers that have only one.
JITTER = {"float32": 1e-4, "float64": 1e-6}
_RAMP_STEPS = 20
_RECORDS_GROW_BY = 1.05

# Latent means and variances at the held-out rows, and the noise scale (NaN for labels).
Prediction = tuple[np.ndarray, np.ndarray, float]
Predictor = Callable[[], Prediction]


@dataclass(frozen=True)
class Task:
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    inducing: np.ndarray
    binary: bool
    seed: int
    seconds: float
    max_steps: float
    settings: dict[str, Any]

    @property
    def lengthscale(self) -> np.ndarray:
        """The peers' start: standardised rows lie about one lengthscale from their centre."""
        return np.full(self.X.shape[1], np.sqrt(self.X.shape[1]))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.settings["precision"])

    def step_sizes(self, step: int, elapsed: float) -> tuple[float, float]:
        """The natural step size and Adam's, which decay along a cosine to 0 at the run's end.

        The natural one first ramps up log-linearly, as Salimbeni et al. (2018) advise.
        """
        decay = np.cos(np.pi / 2 * max(elapsed / self.seconds, step / self.max_steps)) ** 2
        ramp = 0.01 ** max(0.0, 1 - step / _RAMP_STEPS)
        return float(decay * ramp * self.settings["natural"]), float(decay * self.settings["adam"])

    def batches(self) -> Iterator[np.ndarray]:
        """Row numbers of minibatches, reshuffled after each pass."""
        rng, size = np.random.default_rng(self.seed), self.settings["batch"]
        while True:
            order = rng.permutation(len(self.y))
            yield from order[: len(order) // size * size].reshape(-1, size)

    def save(self, path: Path) -> None:
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        rest = {name: v for name, v in vars(self).items() if name not in arrays}
        np.savez(path, rest=json.dumps(rest), **arrays)

    @classmethod
    def load(cls, path: Path | str) -> "Task":
        stored = dict(np.load(path))
        return cls(**json.loads(str(stored.pop("rest"))), **stored)


class Recorder:
    """A training clock that stops while predictions are made."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.records: list[tuple[float, int, np.ndarray, np.ndarray, float]] = []
        self.failure = ""
        self.set_up = 0.0
        self._origin = time.perf_counter()
        self._next_record = 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Work that is timed apart from training."""
        elapsed = self.elapsed
        yield
        self.set_up += self.elapsed - elapsed
        self._origin = time.perf_counter() - elapsed

    def record(self, step: int, predict: Predictor) -> None:
        elapsed = self.elapsed
        mean, variance, scale = predict()
        self.records.append((elapsed, step, np.ravel(mean), np.ravel(variance), float(scale)))
        self._origin = time.perf_counter() - elapsed
        self._next_record = min(elapsed * _RECORDS_GROW_BY, elapsed + self.task.seconds / 40)

    def record_if_due(self, step: int, predict: Predictor) -> None:
        if self.elapsed >= self._next_record:
            self.record(step, predict)

    def train(
        self,
        advance: Callable[[int], None],
        predict: Predictor,
        failures: tuple[type[Exception], ...] = (),
    ) -> None:
        """Call `advance(step)` until the time is up, or until it raises one of `failures`."""
        step = 0
        try:
            while self.elapsed < self.task.seconds and step < self.task.max_steps:
                advance(step)
                step += 1
                self.record_if_due(step, predict)
                if not np.isfinite(self.records[-1][3]).all():
                    raise FloatingPointError
            self.record(step, predict)
        except (*failures, FloatingPointError) as error:
            self.failure = f"{type(error).__name__} at step {step}"


def serve(run: Callable[[Task, Recorder], None], version: str) -> None:
    """A run's `main`: its two arguments are the task's file and the file to write."""
    task = Task.load(sys.argv[1])
    gc.collect()
    gc.freeze()  # Sweeping the imported modules again would be charged to training.
    recorder = Recorder(task)
    run(task, recorder)
    names = ("seconds", "steps", "mean", "variance", "scale")
    columns = {name: [row[i] for row in recorder.records] for i, name in enumerate(names)}
    np.savez(
        sys.argv[2], failure=recorder.failure, version=version, set_up=recorder.set_up, **columns
    )
