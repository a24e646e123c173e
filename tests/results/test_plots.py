"""Plots show the numbers that results give, under the user's names."""

import io
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import autoconj
from autoconj import kernels, plots
from autoconj.data.dataset import prepare
from autoconj.results.plots.rows import thinned
from tests.results.beliefs import sampled_fit, transparent_fit, with_values
from tests.small_fits import from_zoo

FRAME = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=5), "dose": [1, 4, 2, 5, 3.0]})
Y = pd.Series([0.1, 0.5, 9.0, 0.2, -0.3], name="yield")


@pytest.fixture(autouse=True)
def rendered():
    matplotlib.use("Agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def fit_to(likelihood, y, centre):
    rng = np.random.default_rng(0)
    draws = {"f": centre + 0.1 * rng.standard_normal((2, 8, 5))}
    return sampled_fit(autoconj.GP(likelihood, kernels.RBF(1.0, np.ones(2))), FRAME, y, draws)


@pytest.fixture(scope="module")
def robust():
    return fit_to(with_values(from_zoo("student_t"), nu=3, sigma=0.5), Y, 0.0)


def test_the_fit_is_drawn_along_a_named_column(robust):
    ax = plots.fit(robust, column="dose", levels=[0.9])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "yield")
    dose, curve = ax.lines[0].get_data()
    grid = pd.DataFrame({"day": FRAME["day"].median(), "dose": dose})
    np.testing.assert_allclose(curve, robust.predict(grid))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(robust.predict_interval(grid, 0.9)[1].max())
    with pytest.raises(ValueError, match="'day', 'dose'"):
        plots.fit(robust, column="age")


def test_the_outlier_is_the_first_row_numbered(robust):
    ax = plots.weights(robust, column="day")
    assert (ax.texts[0].get_text(), ax.get_xlabel()) == ("2", "day")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), robust.weights())


@pytest.mark.slow
def test_class_probabilities_carry_the_labels(robust):
    fit = fit_to(from_zoo("logistic"), list("ababa"), np.array([-3, 3, -3, 3, -3]))
    ax = plots.probabilities(fit, columns=("dose", "day"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "day")
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]
    first, _, second, _ = plots.fit(fit).lines
    np.testing.assert_allclose(first.get_ydata() + second.get_ydata(), 1)
    with pytest.raises(ValueError, match="labels"):
        plots.probabilities(robust)


def test_traces(robust):
    (ax,) = plots.trace(robust, ["f[3]"])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), robust.draws["f"][1, :, 3])
    fit = replace(transparent_fit(robust.model.likelihood), elbo_trace=np.array([-9.0, -2.0]))
    assert list(plots.trace(fit).lines[0].get_ydata()) == [-9, -2]
    with pytest.raises(ValueError, match="No draws"):
        plots.trace(robust, ["nu"])


def test_a_likelihood_beside_its_mixing_law(robust):
    density, mixing = plots.likelihood(robust, tilts=[2.0])
    y, p = density.lines[0].get_data()
    np.testing.assert_allclose(p, stats.t.pdf(y, 3, scale=0.5))
    omega, u = mixing.lines[0].get_data()
    np.testing.assert_allclose(stats.gamma.cdf(omega, 2, scale=1 / 7), u, atol=1e-6)


def test_a_missing_extra_says_what_to_install(robust, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        patch.setitem(sys.modules, "arviz", None)
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            plots.trace(robust)
        with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
            robust.to_arviz()


def test_names_and_labels_are_drawn_as_typed():
    frame = FRAME.set_axis(["spend_$_per_$", "$x^$"], axis=1)
    y = pd.Series(["$10-$20", "_other"] * 2 + ["_other"], name="$_$")
    model = autoconj.GP(from_zoo("logistic"), kernels.RBF(1.0, np.ones(2)))
    draws = {"f": np.zeros((1, 8, 5)), "kernel.lengthscale": np.ones((1, 8, 2))}
    result = sampled_fit(model, frame, y, draws)
    for ax in plots.fit(result), plots.probabilities(result):
        texts = ax.get_legend().get_texts()
        assert [text.get_text() for text in texts] == ["$10-$20", "_other"]
        assert ax.get_xlabel() == "spend_$_per_$"
        assert not any(text.get_parse_math() for text in [*texts, ax.xaxis.label, ax.yaxis.label])
    assert "spend_$_per_$" in plots.trace(result)[0].get_title("left")


GROUPED = pd.DataFrame({"arm": ["$b^$", "a", "$b^$", "c", "$b^$"], "dose": FRAME["dose"]})


def grouped_fit(likelihood, y, weights=None):
    draws = {"f": np.array([[[0.0, 1.0, 0.1, 2.0, 0.2]]])}
    return sampled_fit(autoconj.GP(likelihood, kernels.RBF(1.0, 1.0)), GROUPED, y, draws, weights)


def test_categories_get_strips_and_censored_rows_get_marks(robust):
    y = autoconj.Censored([0.1, 0.5, -np.inf, 1.0, -0.3], [0.1, np.inf, 0.7, 2.0, -0.3])
    fit = grouped_fit(robust.model.likelihood, y)
    ax = plots.fit(fit, column="arm", levels=[])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$b^$", "a", "c"]
    curve, exact, above, below = ax.lines
    expected = fit.predict({"arm": ["$b^$", "a", "c"], "dose": [3.0] * 3})
    np.testing.assert_allclose(curve.get_ydata()[::3], expected)
    assert (list(exact.get_ydata()), list(below.get_ydata())) == ([0.1, -0.3], [0.7])
    assert (above.get_xdata().round(), above.get_ydata(), above.get_marker()) == (1, 0.5, "^")
    np.testing.assert_array_equal(ax.collections[0].get_segments()[0][:, 1], [1, 2])


def test_other_columns_are_held_at_the_weighted_median_or_commonest_category(robust):
    fit = grouped_fit(robust.model.likelihood, Y, [1, 1, 1, 6, 1])
    ax = plots.fit(fit, column="dose", latent="f", levels=[0.9])
    dose, curve = ax.lines[0].get_data()
    mean, variance = fit.predict_f({"arm": ["c"] * len(dose), "dose": dose})
    np.testing.assert_allclose(curve, mean)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(stats.norm.ppf(0.95, mean, np.sqrt(variance)).max())
    across = plots.fit(fit, column="arm", latent="f").lines[0].get_ydata()
    assert across[3] == pytest.approx(fit.predict_f({"arm": ["a"], "dose": [5.0]})[0][0])


@pytest.mark.slow
def test_thinned_rows_do_not_follow_a_cycle_in_their_order():
    arms = np.arange(800.0) % 2
    rows = thinned(prepare(from_zoo("gaussian"), arms, arms), 400)
    assert rows.X.mean() == pytest.approx(0.5, abs=0.06)


def test_survival_curves_are_group_means_beside_kaplan_meier(robust):
    time, died, counts = np.arange(1.0, 6), np.array([1, 1, 0, 1, 1], bool), [2, 1, 1, 1, 3]
    y = autoconj.Censored(time, np.where(died, time, np.inf))
    fit = grouped_fit(robust.model.likelihood, y, counts)
    ax = plots.survival(fit, column="arm", values=[0.0, 1.0, 6.0])
    assert [text.get_text() for text in ax.get_legend().texts][:3] == ["$b^$", "a", "c"]
    curve, _, steps = ax.lines[:3]
    each = stats.t.sf([0, 1, 6], 3, np.repeat([0, 0.1, 0.2], [2, 1, 3])[:, None], 0.5)
    np.testing.assert_allclose(curve.get_ydata(), each.mean(axis=0), rtol=1e-3)
    estimate = stats.ecdf(stats.CensoredData([1, 1, 5, 5, 5], right=[3])).sf
    np.testing.assert_allclose(steps.get_ydata(), estimate.evaluate(steps.get_xdata()))
    with pytest.raises(ValueError, match="at most 10"):
        plots.survival(fit, pd.concat([GROUPED] * 3))
