"""The check that any sampler of πφ must pass."""

import mpmath
import numpy as np
import sympy

from tests.compiler.exact import with_phi


def transform_scores(phi, c, draws):
    """z-scores of mean(exp(−s·ω)) against phi(c² + s)/phi(c²), for s on the scales of the draws."""
    function = sympy.lambdify("r", sympy.sympify(phi, rational=True), "mpmath")
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    scores = []
    with mpmath.workdps(150):
        r = mpmath.mpf(c) ** 2 + mpmath.mpf("1e-100")
        for s in (0.1 / high, 1 / middle, 2 / low):
            mean, square = (function(r + k * mpmath.mpf(s)) / function(r) for k in (1, 2))
            spread = np.sqrt(float(abs(square - mean**2)) / len(draws))
            scores.append((np.exp(-s * draws).mean() - float(mean)) / (spread + 1e-13))
    return np.array(scores)


def assert_draws_follow(phi, tilts, method, count=20_000):
    draws = with_phi(phi).tilted(tilts, method=method).sample(count, seed=1)
    assert np.isfinite(draws).all() and (draws > 0).all()
    for c, own in zip(tilts, draws.T, strict=True):
        assert np.abs(transform_scores(phi, c, own)).max() < 4.5, c
