"""How close svi with neighbours comes to dense cavi, on 2,000 simulated rows."""

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, kernels

LIKELIHOODS, COUNTS = ("student_t", "logistic", "poisson"), (8, 32, 128)
ROWS, NU = 2000, 3


def measure(name: str) -> dict[str, object]:
    """Rows of a table: `cavi`'s parameters, then svi's errors and parameters at each count."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (ROWS + 200, 2))
    f = (np.linalg.cholesky(kernels.Matern12(2.0, 1.5)(X)) @ rng.normal(size=len(X)))[:ROWS]
    y = {
        "student_t": f + 0.5 * rng.standard_t(NU, ROWS),
        "logistic": f > rng.logistic(size=ROWS),
        "poisson": rng.poisson(np.exp(f)),
    }[name]
    model, X, new = GP(getattr(zoo, name)(), kernels.Matern12(lengthscale=1.0)), X[:ROWS], X[ROWS:]
    dense = autoconj.cavi(model, X, y)
    mean, variance = dense.predict_f(new)
    rows = [[name, "cavi", "", "", dense.elbo, _parameters(dense)]]
    for count in COUNTS:
        fit = autoconj.svi(model, X, y, neighbours=count)
        own_mean, own_variance = fit.predict_f(new)
        errors = (own_mean - mean) / np.sqrt(variance), own_variance / variance - 1
        sizes = [float(np.sqrt(np.mean(error**2))) for error in errors]
        rows.append([name, count, *sizes, fit.elbo, _parameters(fit)])
    return {"rows": rows}


def _parameters(fit: object) -> str:
    return ", ".join(f"{name.split('.')[1]} {value:.3g}" for name, value in fit.params.items())
