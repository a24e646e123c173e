"""The posteriors that every sampler is given. Only NumPy is needed, so peers can import this."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import load, standardise

DEGREES_OF_FREEDOM = 3.0
JITTER = 1e-8
# Ranking a few hundred thousand draws of every row would take far longer than drawing them.
WATCHED_ROWS = 40
# Iterations. 150 is the least that holds the usual windows in which NUTS learns its mass, and it
# gets a second window. mGrad learns only a step size, but from cheap, short steps.
WARMUP = {"gibbs": 200, "NUTS": 200, "mGrad": 2000}


class Problem(NamedTuple):
    data: str
    likelihood: str
    variance: float
    noise: float | None = None
    learn: bool = False  # log variance and log lengthscale then have unit normal priors
    rows: int | None = None

    @property
    def label(self) -> str:
        rows = f", first {self.rows:,} rows" if self.rows else ""
        noise = "" if self.noise is None else f", noise {self.noise:g}"
        variance = "" if self.learn else f", variance {self.variance:g}"
        return f"{self.data.title()}{rows}, {self.likelihood}{variance}{noise}"

    @staticmethod
    def watched_rows(rows: int) -> np.ndarray:
        """The rows at which f is scored, if no parameter is sampled."""
        return np.linspace(0, rows - 1, WATCHED_ROWS).astype(int)

    def arrays(self, folder: Path) -> tuple[np.ndarray, np.ndarray, float]:
        """Standardised X, y (standardised, or 0 and 1), and the root mean squared distance."""
        X, y = (array[: self.rows] for array in load(folder, self.data))
        X = standardise(X)
        y = y if self.likelihood == "logistic" else standardise(y)
        return X, y, float(np.sqrt(2 * X.var(axis=0).sum()))


PROBLEMS = {
    "heart": Problem("heart", "logistic", 1),
    "heart-wide": Problem("heart", "logistic", 10),
    "boston-t": Problem("boston", "Student-t", 1, 1),
    "boston-laplace": Problem("boston", "Laplace", 1, 1),
    "boston-t-sharp": Problem("boston", "Student-t", 3, 0.17),
    "boston-laplace-sharp": Problem("boston", "Laplace", 3, 0.2),
    "pima": Problem("pima", "logistic", 10),
    "abalone": Problem("abalone", "Student-t", 3, 0.4, rows=1000),
    "heart-learned": Problem("heart", "logistic", 1, learn=True),
    "boston-learned": Problem("boston", "Student-t", 1, 0.17, learn=True, rows=200),
    "abalone-learned": Problem("abalone", "Student-t", 1, 0.4, learn=True, rows=1000),
}
DEFAULT_CALLS = {
    "default-boston": "Boston, 506 × 13, Student-t",
    "default-pima": "Pima, 768 × 8, logistic",
}
