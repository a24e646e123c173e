"""The sum of several draws of ω, whose Laplace transform is a power of phi's."""

import jax
import numpy as np
import pytest

from tests.compiler.exact import with_phi
from tests.likelihood.tilted.laws import transform_scores

pytestmark = pytest.mark.usefixtures("float64")
COUNT = 10_000
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("phi", "takes_fractions"),
    [
        ("(1 + r/3)**-2", True),
        ("exp(-r/2)", True),
        ("exp(-sqrt(r))", True),
        pytest.param("exp(-2*sqrt(4 + r))", True, marks=slow),
        pytest.param("sech(sqrt(r))", True, marks=slow),
        ("0.8*exp(-r/2) + 0.05*exp(-r/32)", False),
        pytest.param("(1 + sqrt(3*r))*exp(-sqrt(3*r))", False, marks=slow),
        pytest.param("exp(-r**0.65)", False, marks=slow),
    ],
)
def test_the_sum_follows_the_power_of_phi(phi, takes_fractions):
    likelihood = with_phi(phi)
    assert likelihood.takes_fractional_copies == takes_fractions
    copies, r = np.array([1.0, 4.0, 0.3]), np.full((COUNT, 3), 0.7**2)
    draw = jax.jit(type(likelihood).sample_omega)
    draws = np.array(draw(likelihood, jax.random.key(1), {"y": 1.0}, r, copies))
    for power, own in zip(copies, draws.T, strict=True):
        if takes_fractions or power % 1 == 0:
            assert np.abs(transform_scores(f"({phi})**{power}", 0.7, own)).max() < 4.5
        else:
            assert np.isnan(own).all()
