"""The law of a new y under a Gaussian f, against closed forms and SciPy quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj.likelihood.predictive.density import class_log_probabilities
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.runtime import numerics
from tests.results.beliefs import average, transparent_fit, with_values
from tests.small_fits import from_zoo

# Each row is the mean and spread of f: from certain to far wider than the noise.
ROWS = np.array([[0.3, 0.0], [-1.0, 0.02], [2.0, 0.5], [0.5, 3.0], [-4.0, 200.0]])
MODERATE = np.array([[-3.0, 0.3], [0.2, 0.0], [1.0, 1.0], [2.5, 0.1], [0.5, 2.0]])


def fit_of(name, **values):
    return transparent_fit(with_values(from_zoo(name), **values))


def assert_quantiles(fit, rows, level, cdf, width=1.0, peak=lambda t: t, **options):
    ends = fit.predict_interval(rows, level, **options)
    for end, probability in zip(ends, [(1 - level) / 2, (1 + level) / 2], strict=True):
        mass = [
            average(lambda f, t=t: cdf(t, f), *row, peak(t), width)
            for t, row in zip(end, rows, strict=True)
        ]
        np.testing.assert_allclose(mass, probability, atol=2e-4 * (1 - level))


def assert_count_quantiles(ends, rows, level, cdf, peak):
    for end, probability in zip(ends, [(1 - level) / 2, (1 + level) / 2], strict=True):
        for i, (k, row) in enumerate(zip(end, rows, strict=True)):
            below, through = (
                average(lambda f, k=j, i=i: cdf(k, f, i), *row, peak(k, i), (k + 1) ** -0.5)
                for j in (k - 1, k)
            )
            assert k == round(k)
            assert below - 1e-6 < probability <= through + 1e-6


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 1), (0, 1e-6), (0, 1e6)])
def test_gaussian_noise_has_closed_forms_in_any_units(shift, unit):
    fit, rows = fit_of("gaussian", sigma=0.2 * unit), ROWS * unit + [shift, 0]
    law = stats.norm(rows[:, 0], np.hypot(rows[:, 1], 0.2 * unit))
    for level in (0.5, 0.9999):
        scores = (np.array(fit.predict_interval(rows, level)) - law.mean()) / law.std()
        np.testing.assert_allclose(scores.T, [stats.norm.interval(level)] * len(rows), atol=1e-4)
    np.testing.assert_array_equal(fit.predict(rows), rows[:, 0])
    for score in (0.0, 2.0, -40.0, 1e4):
        y = law.mean() + score * law.std()
        np.testing.assert_allclose(fit.log_density(rows, y), law.logpdf(y), rtol=1e-6, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1, 2, 1e6])
def test_student_t_densities_and_intervals(nu):
    fit, noise = fit_of("student_t", nu=nu, sigma=0.1), stats.t(nu, scale=0.1)
    for level in (0.8, 0.999):
        assert_quantiles(fit, ROWS, level, lambda t, f: noise.cdf(t - f), width=0.1)
    for gap in (0.0, 0.6, 1e6) if nu < 10 else (0.0, 0.6):
        exact = [average(lambda f, y=m + gap: noise.pdf(y - f), m, s, m + gap) for m, s in ROWS]
        logs = fit.log_density(ROWS, ROWS[:, 0] + gap)
        np.testing.assert_allclose(logs, np.log(exact), atol=1e-4)
    np.testing.assert_allclose(fit.predict(ROWS), ROWS[:, 0])


def test_a_mean_is_refused_exactly_where_there_is_none():
    with pytest.raises(ValueError, match="no mean"):
        fit_of("student_t", nu=1, sigma=1).predict(ROWS, statistic="mean")
    means = fit_of("student_t", nu=1.01, sigma=1).predict(ROWS, statistic="mean")
    np.testing.assert_allclose(means, ROWS[:, 0])


@pytest.mark.slow
def test_a_narrow_spike_between_quadrature_nodes_is_not_missed():
    fit = fit_of("contaminated_normal", epsilon=0.5, inflation=1e4, sigma=1e-3)
    y = np.linspace(0, 6, 41)
    exact = np.mean([stats.norm.pdf(y, 0, np.hypot(1, s)) for s in (1e-3, 10)], axis=0)
    np.testing.assert_allclose(fit.log_density([[0, 1]] * 41, y), np.log(exact), atol=1e-4)


@pytest.mark.slow
def test_the_quantile_likelihood_predicts_its_quantile_and_has_skewed_intervals():
    fit = fit_of("quantile", tau=0.9, sigma=0.2)
    noise = stats.laplace_asymmetric(3.0, scale=0.2 / 0.3)
    assert noise.cdf(0) == pytest.approx(0.9)
    np.testing.assert_allclose(fit.predict(ROWS), ROWS[:, 0])
    means = fit.predict(ROWS, statistic="mean")
    np.testing.assert_allclose(means, ROWS[:, 0] + noise.mean(), atol=1e-4)
    assert fit.predict(ROWS, statistic="median")[0] == pytest.approx(0.3 + noise.median(), abs=1e-4)
    assert_quantiles(fit, ROWS, 0.9, lambda t, f: noise.cdf(np.clip(t - f, -100, 100)), width=0.2)


@pytest.mark.slow
def test_positive_support_gives_the_log_normal():
    declared = autoconj.Likelihood("exp(-r/2)", "(log(y) - f)/0.4", support="positive")
    fit = transparent_fit(declared)
    law = stats.lognorm(np.hypot(MODERATE[:, 1], 0.4), scale=np.exp(MODERATE[:, 0]))
    np.testing.assert_allclose(fit.predict(MODERATE), law.mean(), rtol=1e-5)
    np.testing.assert_allclose(fit.predict_interval(MODERATE, 0.99), law.interval(0.99), rtol=1e-4)
    np.testing.assert_allclose(fit.log_density(MODERATE, [2] * 5), law.logpdf(2), atol=1e-5)


@pytest.mark.slow
def test_log_student_t_has_no_mean_and_predicts_its_median():
    declared = autoconj.Likelihood("(1 + r/4)**(-5/2)", "(log(y) - f)/0.3", support="positive")
    predicted = transparent_fit(declared).predict(MODERATE)
    np.testing.assert_allclose(predicted, np.exp(MODERATE[:, 0]), rtol=1e-5)


@pytest.mark.slow
def test_stochastic_volatility_where_f_is_a_scale():
    fit = fit_of("stochastic_volatility")

    def cdf(t, f):
        return stats.norm.cdf(t * np.exp(-f))

    assert_quantiles(fit, MODERATE, 0.95, cdf, peak=lambda t: np.log(abs(t)))
    np.testing.assert_allclose(fit.predict(MODERATE), 0, atol=1e-4)


@pytest.mark.slow
def test_a_known_noise_scale_for_each_row():
    fit = transparent_fit(autoconj.Likelihood("exp(-r/2)", "(y - f)/s", known=["s"]))
    for scales in (np.geomspace(0.01, 5, 20), np.tile([0.1, 2.0], 10)):
        rows = np.tile(MODERATE, (4, 1))
        exact = stats.norm.interval(0.9, rows[:, 0], np.hypot(rows[:, 1], scales))
        ends = fit.predict_interval(rows, 0.9, known={"s": scales})
        np.testing.assert_allclose(ends, exact, atol=1e-4)


def test_poisson_counts_small_and_huge_with_exposure():
    fit = fit_of("poisson")
    rows = np.vstack([MODERATE, [[4.0, 0.0], [7.0, 0.01], [14.0, 0.5], [18.0, 1e-4], [5.0, 4.0]]])
    exposure = np.linspace(0.5, 2, len(rows))
    known = {"exposure": exposure}
    exact = exposure * np.exp(rows[:, 0] + rows[:, 1] ** 2 / 2)
    np.testing.assert_allclose(fit.predict(rows, known=known), exact, rtol=1e-4)

    extreme = fit.predict([[-50, 1], [0, 10]], known={"exposure": 1.0})
    np.testing.assert_allclose(np.log(extreme), [-49.5, 50], atol=1e-3)

    def peak(k, i):
        return np.log((k + 0.5) / exposure[i])

    def cdf(k, f, i):
        return stats.poisson.cdf(k, exposure[i] * np.exp(f))

    assert_count_quantiles(fit.predict_interval(rows, 0.9, known=known), rows, 0.9, cdf, peak)
    y = np.round(exposure * np.exp(rows[:, 0] + rows[:, 1]))
    exact = [
        average(
            lambda f, i=i: stats.poisson.pmf(y[i], exposure[i] * np.exp(f)), *row, peak(y[i], i)
        )
        for i, row in enumerate(rows)
    ]
    np.testing.assert_allclose(fit.log_density(rows, y, known=known), np.log(exact), atol=1e-4)


@pytest.mark.slow
def test_binomial_counts_stay_within_their_trials():
    fit, trials = fit_of("binomial"), np.array([1, 7, 100, 10**6, 1000])
    known = {"trials": trials}
    exact = trials * [average(special.expit, *row) for row in MODERATE]
    np.testing.assert_allclose(fit.predict(MODERATE, known=known), exact, rtol=1e-5)
    assert_count_quantiles(
        fit.predict_interval(MODERATE, 0.99, known=known),
        MODERATE,
        0.99,
        lambda k, f, i: stats.binom.cdf(k, trials[i], special.expit(f)),
        lambda k, i: special.logit((k + 0.5) / (trials[i] + 1)),
    )
    with pytest.raises(ValueError, match="trials"):
        fit.predict(MODERATE)
    with pytest.raises(ValueError, match="row 0"):
        fit.log_density(MODERATE, [2] * 5, known=known)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.2, 5.0])
def test_negative_binomial_far_from_the_data(shape):
    fit, rows = fit_of("negative_binomial", shape=shape), np.vstack([MODERATE, [[9.0, 3.0]]])
    exact = np.exp(rows[:, 0] + rows[:, 1] ** 2 / 2)
    np.testing.assert_allclose(fit.predict(rows), exact, rtol=1e-3)
    assert_count_quantiles(
        fit.predict_interval(rows, 0.9),
        rows,
        0.9,
        lambda k, f, i: stats.nbinom.cdf(k, shape, shape / (shape + np.exp(f))),
        lambda k, i: np.log(k + 1),
    )


def hinge_probability(f):
    return special.expit(2 * np.maximum(0, 1 + f) - 2 * np.maximum(0, 1 - f))


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("logistic", special.expit),
        pytest.param("bayesian_svm", hinge_probability, marks=pytest.mark.slow),
    ],
)
def test_binary_probabilities_and_labels(name, link):
    fit = transparent_fit(from_zoo(name), ["no", "yes", "yes"])
    exact = np.array([average(link, *row, peak=1.0) for row in ROWS])
    probabilities = fit.predict_proba(ROWS)
    np.testing.assert_allclose(probabilities, np.column_stack([1 - exact, exact]), atol=2e-4)
    assert list(fit.classes) == ["no", "yes"]
    assert list(fit.predict(ROWS)) == ["yes", "no", "yes", "yes", "no"]
    np.testing.assert_allclose(fit.log_density(ROWS, ["no"] * 5), np.log(probabilities[:, 0]))


def test_a_confident_mistake_keeps_a_finite_log_probability():
    logs = fit_of("logistic").log_density([[900.0, 2.0]], [0])
    assert logs[0] == pytest.approx(-900 + 2, abs=1e-5)


@pytest.mark.slow
def test_ordinal_probabilities_and_intervals():
    fit = transparent_fit(zoo.ordinal_probit(cutpoints=[-1, 1], sigma=0.3), [10, 20, 30])
    law = stats.norm(ROWS[:, :1], np.hypot(ROWS[:, 1:], 0.3))
    exact = np.diff(law.cdf([-np.inf, -1, 1, np.inf]))
    np.testing.assert_allclose(fit.predict_proba(ROWS), exact, atol=1e-5)
    low, high = fit.predict_interval(ROWS, 0.8)
    assert (list(low), list(high)) == ([20, 10, 30, 10, 10], [20, 20, 30, 30, 30])


def test_a_softmax_over_two_classes_is_logistic_in_their_difference():
    mean, variance = np.array([[[0.0, 1.0], [2.0, -1.0]]]), np.array([[[0.5, 2.0], [0.0, 1.0]]])
    with numerics():
        belief = Mixture.of_draws(autoconj.Softmax(2), mean, variance, {})
        probabilities = np.exp(class_log_probabilities(belief, 2))
    exact = [average(special.expit, 1.0, np.sqrt(2.5)), average(special.expit, -3.0, 1.0)]
    np.testing.assert_allclose(probabilities[:, 1], exact, atol=1e-3)


def test_weights_are_those_of_the_augmentation():
    fit, y = fit_of("student_t", nu=3, sigma=0.5), np.arange(5.0)
    squared = ((y - ROWS[:, 0]) ** 2 + ROWS[:, 1] ** 2) / 0.25
    np.testing.assert_allclose(fit.weights(ROWS, y), 2 / (3 + squared))
    with pytest.raises(ValueError, match=r"weights\(X, y\)"):
        fit.weights()


@pytest.mark.slow
def test_zero_inflated_counts_keep_both_modes():
    declared = autoconj.Likelihood.from_log_density(
        "Piecewise((log(3/10 + 7*exp(-exp(f))/10), y == 0),"
        " (log(7/10) + y*f - exp(f) - loggamma(y + 1), True))",
        support="count",
    )
    fit, rows = transparent_fit(declared), np.vstack([MODERATE, [[12.0, 0.01]]])
    exact = 0.7 * np.exp(rows[:, 0] + rows[:, 1] ** 2 / 2)
    np.testing.assert_allclose(fit.predict(rows), exact, rtol=1e-4)
    assert_count_quantiles(
        fit.predict_interval(rows, 0.9),
        rows,
        0.9,
        lambda k, f, i: 0.3 * (k >= 0) + 0.7 * stats.poisson.cdf(k, np.exp(f)),
        lambda k, i: np.log(k + 1),
    )


@pytest.mark.slow
def test_gumbel_noise_is_skewed_and_f_need_not_be_its_location():
    fit = transparent_fit(autoconj.Likelihood.from_log_density("-(y + 2*f) - exp(-(y + 2*f))"))
    np.testing.assert_allclose(fit.predict(ROWS), np.euler_gamma - 2 * ROWS[:, 0], atol=1e-4)

    def cdf(t, f):
        return stats.gumbel_r.cdf(np.maximum(t + 2 * f, -50))

    assert_quantiles(fit, ROWS, 0.9, cdf, peak=lambda t: -t / 2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 50.0])
def test_gamma_noise_on_positive_values(shape):
    declared = autoconj.Likelihood.from_log_density(
        "(k - 1)*log(y) - k*f - y*exp(-f) - loggamma(k)", params={"k": shape}, support="positive"
    )
    fit, exact = transparent_fit(declared), np.exp(MODERATE[:, 0] + MODERATE[:, 1] ** 2 / 2)
    np.testing.assert_allclose(fit.predict(MODERATE), shape * exact, rtol=1e-5)

    def cdf(t, f):
        return stats.gamma.cdf(t * np.exp(-f), shape)

    assert_quantiles(fit, MODERATE, 0.95, cdf, peak=lambda t: np.log(t / shape))
