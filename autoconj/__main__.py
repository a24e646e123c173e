"""The demo: `python -m autoconj`."""

import time

import numpy as np
from numpy.typing import NDArray

import autoconj
import likelihood_zoo as zoo


def outlier_problem(rng: np.random.Generator, rows: int) -> tuple[NDArray, NDArray, NDArray]:
    """Neal's (1997) regression, as x, y and the true curve: one row in 20 is ten times as noisy."""
    x = rng.normal(size=rows)
    curve = 0.3 + 0.4 * x + 0.5 * np.sin(2.7 * x) + 1.1 / (1 + x**2)
    noise = np.where(rng.random(rows) < 0.05, 1.0, 0.1)
    return x, curve + noise * rng.normal(size=rows), curve


def classification_problem(rng: np.random.Generator, rows: int) -> tuple[NDArray, NDArray, NDArray]:
    """X, labels and the true probabilities. The last of the five columns is irrelevant."""
    X = rng.uniform(-2, 2, (rows, 5))
    log_odds = 2 * np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + X[:, 3] ** 2 - 1
    probability = 1 / (1 + np.exp(-log_odds))
    return X, rng.random(rows) < probability, probability


def small_data(robust: "autoconj.Likelihood", rng: np.random.Generator) -> None:
    x, y, _ = outlier_problem(rng, 100)
    x_new, y_new, curve = outlier_problem(rng, 500)
    posterior = autoconj.gibbs(autoconj.GP(robust), x, y, chains=2)
    print(posterior.summary(), end="\n\n")
    gaussian = autoconj.cavi(autoconj.GP(zoo.gaussian()), x, y, refine=False)
    for name, fit in [("Student-t, by gibbs", posterior), ("Gaussian noise", gaussian)]:
        error = np.abs(fit.predict_f(x_new)[0] - curve).mean()
        score = fit.log_density(x_new, y_new).mean()
        print(
            f"{name:20} held-out log density {score:6.3f}, distance to the true curve {error:.3f}"
        )


def big_data(rng: np.random.Generator) -> None:
    X, labels, _ = classification_problem(rng, 100_000)
    X_new, labels_new, probability = classification_problem(rng, 5000)
    fit = autoconj.svi(autoconj.GP(zoo.logistic()), X, labels, inducing=100)
    print(fit.summary(), end="\n\n")
    of_label = np.where(labels_new, probability, 1 - probability)
    scores = {
        "logistic, by svi": (fit.log_density(X_new, labels_new), fit.predict(X_new) == labels_new),
        "the true model": (np.log(of_label), of_label > 0.5),
    }
    for name, (density, right) in scores.items():
        print(f"{name:20} held-out log density {density.mean():6.3f}, accuracy {right.mean():.3f}")


def main() -> None:
    began, rng = time.perf_counter(), np.random.default_rng(0)
    print("1. Declare a likelihood, and autoconj derives its augmentation\n")
    robust = autoconj.Likelihood(
        phi="(1 + r/nu)**(-(nu + 1)/2)",
        h="(y - f)/sigma",
        params={"nu": 4.0, "sigma": None},
        name="Student-t",
    )
    print(robust.explain())
    print("\n2. Small data: 100 rows with outliers, and the exact posterior\n")
    small_data(robust, rng)
    print("\n3. Big data: 100,000 simulated labels\n")
    big_data(rng)
    print(f"\nDone in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
