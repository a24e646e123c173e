"""The rule that scores every library in the benchmarks, against adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.peers.scoring import logistic_score, student_t_score


def minus_log_integral(density, mean, variance, peak):
    prior = stats.norm(mean, np.sqrt(variance))
    span = prior.ppf([1e-14, 1 - 1e-14])
    return -np.log(integrate.quad(lambda f: prior.pdf(f) * density(f), *span, points=[peak])[0])


@pytest.mark.parametrize(("y", "variance"), [(0.2, 4.0), (30.0, 0.01)])
def test_student_t_score(y, variance):
    found = student_t_score(np.array([y]), np.array([0.5]), np.array([variance]), 0.1)
    assert found == pytest.approx(minus_log_integral(stats.t(3, y, 0.1).pdf, 0.5, variance, y))


@pytest.mark.parametrize("variance", [0.1, 400.0])
def test_logistic_score(variance):
    found = logistic_score(np.array([0]), np.array([2.0]), np.array([variance]))
    assert found == pytest.approx(minus_log_integral(lambda f: special.expit(-f), 2, variance, 0))
