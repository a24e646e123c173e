"""cavi on awkward data and in other units, and how it stops."""

import numpy as np
import pytest

import autoconj
from autoconj import GP, cavi
from autoconj.approximate import ascent
from tests.approximate.full_cases import GRID, labels, readings
from tests.small_fits import from_zoo


@pytest.mark.slow
@pytest.mark.parametrize("values", [{}, {"sigma": 1.0}])
@pytest.mark.parametrize(
    ("stretch", "move", "scale", "offset"),
    [(1e4, 0, 1e6, 0), (1, 1.7e9, 1e-6, 0), (1, 0, 1, 1e6)],
)
def test_units_do_not_matter(values, stretch, move, scale, offset):
    X, y = readings()
    model = GP(from_zoo("student_t", **values))
    mean, variance = cavi(model, X, y).predict_f(GRID)
    other = cavi(model, stretch * X + move, scale * y + offset).predict_f(stretch * GRID + move)
    np.testing.assert_allclose((other[0] - offset) / scale, mean, atol=1e-3)
    np.testing.assert_allclose(other[1] / scale**2, variance, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "student_t", "laplace"])
@pytest.mark.parametrize("case", ["no noise", "constant", "repeated"])
def test_degenerate_data_are_reproduced(name, case):
    x = np.linspace(-1, 1, 30)
    X, y = {
        "no noise": (x, x),
        "constant": (x, np.full(30, 7.0)),
        "repeated": (np.repeat(x[::3], 3), np.repeat(np.sin(x[::3]), 3)),
    }[case]
    mean, variance = cavi(GP(from_zoo(name)), X, y).predict_f(X)
    np.testing.assert_allclose(mean, y, atol=1e-3)
    assert np.all((variance >= 0) & (variance < 1e-3))


def test_separable_labels_give_finite_confident_probabilities():
    X, _ = labels()
    fit = cavi(GP(from_zoo("logistic")), X, X[:, 0] > 0)
    assert all(np.all(np.isfinite(value)) for value in fit.params.values())
    np.testing.assert_allclose(fit.predict_proba([[-2.0], [2.0]]), np.eye(2), atol=0.1)


def test_a_huge_outlier_barely_moves_a_student_t_fit():
    X, y = readings()
    model = GP(from_zoo("student_t"))
    clean, spoilt = cavi(model, X[1:], y[1:]), cavi(model, X, np.append(1e6, y[1:]))
    assert np.abs(spoilt.predict_f(GRID)[0] - clean.predict_f(GRID)[0]).mean() < 0.06


def test_running_out_of_steps_warns(monkeypatch):
    monkeypatch.setattr(ascent, "MAX_STEPS", 1)
    with pytest.warns(autoconj.ConvergenceWarning, match="cavi did not converge"):
        assert not cavi(GP(from_zoo("student_t")), *readings()).converged


def test_ctrl_c_returns_the_work_so_far():
    def interrupt(step, fit):
        if step == 5:
            raise KeyboardInterrupt

    model = GP(from_zoo("student_t"))
    with pytest.warns(autoconj.InterruptedWarning):
        interrupted = cavi(model, *readings(), callback=interrupt)
    stopped = cavi(model, *readings(), callback=lambda step, fit: step == 5)
    assert not interrupted.converged
    np.testing.assert_array_equal(interrupted.elbo_trace, cavi(model, *readings()).elbo_trace[:5])
    np.testing.assert_array_equal(interrupted.predict_f(GRID), stopped.predict_f(GRID))


def test_ctrl_c_in_the_race_between_starts_returns_a_fit(monkeypatch):
    def interrupt(self, steps):
        raise KeyboardInterrupt

    monkeypatch.setattr(ascent.Ascent, "advance", interrupt)
    X, y = readings()
    with pytest.warns(autoconj.InterruptedWarning):
        fit = cavi(GP(from_zoo("student_t")), X, y)
    assert len(fit.elbo_trace) == 1 and np.std(fit.predict(X) - y) < 0.6 * np.std(y)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="refine=True"):
        cavi(GP(from_zoo("poisson")), [0.0, 1.0], [1, 2], refine=False)
    with pytest.raises(ValueError, match="autoconj.svi"):
        cavi(GP(from_zoo("gaussian")), np.arange(200_000.0), np.zeros(200_000))
    with pytest.raises(TypeError, match="callback"):
        cavi(GP(from_zoo("gaussian")), *readings(), callback=3)
