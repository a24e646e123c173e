"""How close svi with neighbours comes to dense cavi, on 2,000 simulated rows."""

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, kernels

LIKELIHOODS, COUNTS = ("student_t", "logistic", "poisson"), (8, 32, 128)
ROWS, NU = 2000, 3
_KERNEL = "kernel.variance", "kernel.lengthscale"


def measure(name: str, seed: int) -> dict[str, object]:
    """At each count of neighbours, svi's errors against `cavi`; and each fit's ν, if it has one."""
    rng = np.random.default_rng(seed)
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
    record = {"cavi": _nu(dense)}
    for count in COUNTS:
        fit = autoconj.svi(model, X, y, neighbours=count, seed=seed)
        own_mean, own_variance = fit.predict_f(new)
        held = autoconj.svi(dense.model, X, y, neighbours=count, seed=seed, learn=False)
        errors = {
            "mean": (own_mean - mean) / np.sqrt(variance),
            "variance": own_variance / variance - 1,
            "held": held.predict_f(new)[1] / variance - 1,
            "kernel": np.array([fit.params[key] / dense.params[key] - 1 for key in _KERNEL]),
        }
        sizes = {key: float(np.sqrt(np.mean(error**2))) for key, error in errors.items()}
        loss = dense.elbo - autoconj.cavi(fit.model, X, y, learn=False).elbo
        record[str(count)] = sizes | {"loss": loss} | _nu(fit)
    return record


def _nu(fit: object) -> dict[str, float]:
    return {"nu": float(fit.params["likelihood.nu"])} if "likelihood.nu" in fit.params else {}
