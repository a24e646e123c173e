"""The posteriors that every sampler is given. Only NumPy is needed, so peers can import this."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import load, standardise

DEGREES_OF_FREEDOM = 3.0
JITTER = 1e-8


class Problem(NamedTuple):
    data: str
    likelihood: str
    variance: float
    noise: float | None = None
    learn: bool = False  # log variance and log lengthscale then have unit normal priors
    rows: int | None = None

    @property
    def label(self) -> str:
        rows = f", first {self.rows} rows" if self.rows else ""
        noise = "" if self.noise is None else f", noise {self.noise:g}"
        variance = "" if self.learn else f", variance {self.variance:g}"
        return f"{self.data.title()}{rows}, {self.likelihood}{variance}{noise}"

    def arrays(self, folder: Path) -> tuple[np.ndarray, np.ndarray, float]:
        """Standardised X, y (standardised, or 0 and 1), and the root mean squared distance."""
        X, y = (array[: self.rows] for array in load(folder, self.data))
        X = standardise(X)
        y = y if self.likelihood == "logistic" else standardise(y)
        return X, y, float(np.sqrt(2 * X.var(axis=0).sum()))


FIXED = [
    Problem("boston", "Student-t", 1, 1),
    Problem("boston", "Laplace", 1, 1),
    Problem("heart", "logistic", 1),
    Problem("boston", "Student-t", 3, 0.17),
    Problem("boston", "Laplace", 3, 0.2),
    Problem("heart", "logistic", 10),
]
LEARNED = [
    Problem("heart", "logistic", 1, learn=True),
    Problem("boston", "Student-t", 1, 0.17, learn=True, rows=200),
]
PROBLEMS = FIXED + LEARNED
