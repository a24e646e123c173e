"""A phi and its derivatives in mpmath, read by SymPy's own parser, and the same from JAX."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import sympy

from autoconj import Likelihood
from autoconj.runtime import numerics

TILTS = np.logspace(-6, 6, 49)


def with_phi(phi, params=None):
    """A pseudo-likelihood with this phi, which needs no integral over a real y."""
    return Likelihood(phi, "1 - y*f", support="binary", params=params, pseudo=True)


def log_phi_in_mpmath(phi, values):
    symbols = {name: sympy.Symbol(name) for name in ("r", *values)}
    expr = sympy.sympify(phi, locals=symbols, rational=True)
    function = sympy.lambdify(list(symbols.values()), expr, "mpmath")
    return lambda r: mpmath.log(function(r, *map(mpmath.mpf, values.values())))


def exact_cumulants(phi, values, tilts, order, digits=60):
    with mpmath.workdps(digits + 25 * order):
        log_phi = log_phi_in_mpmath(phi, values)
        radii = [mpmath.mpf(float(c**2)) for c in tilts]
        slopes = [mpmath.diff(log_phi, r, order, h=r * 1e-15) for r in radii]
        return (-1) ** order * np.array([float(slope) for slope in slopes])


def values_of(likelihood):
    return {name: float(param.value) for name, param in likelihood.params.items()}


@jax.jit
def _mean_and_gradients(likelihood, obs, r):
    def total(likelihood, r, f):
        in_phi = likelihood.log_phi(obs, r) + likelihood.omega(obs, r + 1e-20)
        return jnp.sum(in_phi + likelihood.log_density(obs, f))

    return likelihood.omega(obs, r), jax.grad(total, (0, 1, 2))(likelihood, r, jnp.sqrt(r))


def assert_mean_is_exact_and_gradients_finite(likelihood, phi, obs=None, tilts=TILTS):
    obs = obs or {"y": 1.0}
    with numerics():
        mean, gradients = _mean_and_gradients(likelihood, obs, np.append(TILTS, 0.0) ** 2)
    exact = exact_cumulants(phi, values_of(likelihood) | obs, tilts, 1)
    np.testing.assert_allclose(np.asarray(mean)[:-1][np.isin(TILTS, tilts)], exact, rtol=1e-9)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(gradients))
