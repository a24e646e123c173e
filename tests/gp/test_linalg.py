import jax
import numpy as np
import pytest

from autoconj.gp.linalg import inverse_factor, inverse_from_factor


def inverses(factor):
    return inverse_factor(factor), inverse_from_factor(factor)


@pytest.mark.parametrize("run", [inverses, jax.jit(inverses)], ids=["numpy", "jax"])
def test_blocked_inverses_match_numpy(float64, run):
    root = np.random.default_rng(0).normal(size=(401, 401))
    matrix = np.eye(401) + root @ root.T / 401
    factor = np.linalg.cholesky(matrix)
    half, whole = run(factor)
    np.testing.assert_allclose(half, np.linalg.inv(factor), atol=1e-12)
    np.testing.assert_allclose(whole, np.linalg.inv(matrix), atol=1e-12)
