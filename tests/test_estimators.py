import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import likelihood_zoo as zoo
from autoconj import Censored, estimators, kernels
from autoconj.estimators import GPClassifier, GPRegressor
from tests.small_fits import IS_HIGH, NEW, X, Y, classification, regression, truth


@pytest.mark.slow
@parametrize_with_checks([GPRegressor(), GPClassifier()])
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check would not run
    check(estimator)


def test_a_gaussian_regressor_equals_scikit_learns():
    ours = GPRegressor(zoo.gaussian(0.1), kernels.RBF(1.0, 30.0), mean="zero", learn=False)
    theirs = GaussianProcessRegressor(RBF(30.0), alpha=0.01, optimizer=None)
    np.testing.assert_allclose(
        clone(ours).fit(X, Y).predict(NEW), theirs.fit(X, Y).predict(NEW), atol=1e-6
    )


def test_a_weighted_gaussian_regressor_equals_scikit_learns_with_scaled_noise():
    weight = np.random.default_rng(0).uniform(0.1, 5, len(Y))
    ours = GPRegressor(zoo.gaussian(0.1), kernels.RBF(1.0, 30.0), mean="zero", learn=False)
    theirs = GaussianProcessRegressor(RBF(30.0), alpha=0.01 / weight, optimizer=None)
    np.testing.assert_allclose(
        ours.fit(X, Y, sample_weight=weight).predict(NEW), theirs.fit(X, Y).predict(NEW), atol=1e-6
    )


@pytest.mark.slow
def test_censored_values_are_cross_validated_by_their_log_density():
    y = Censored(np.minimum(Y, 1), np.where(Y > 1, np.inf, Y))
    regressor = GPRegressor(zoo.gaussian(0.1), kernels.RBF(1.0, 30.0), learn=False)
    scores = cross_val_score(
        regressor, X, y, cv=2, scoring=lambda fitted, X, y: fitted.log_density(X, y).mean()
    )
    first = regressor.fit(X[20:], y[20:]).result_.log_density(X[:20], y[:20]).mean()
    assert scores[0] == pytest.approx(first)
    with pytest.raises(TypeError, match="Censored values have no R²"):
        regressor.score(X, y)


def test_the_defaults_are_student_t_and_logistic():
    regressor, classifier = GPRegressor().fit(X, Y), GPClassifier().fit(X, IS_HIGH)
    np.testing.assert_allclose(
        regressor.predict_interval(NEW, 0.8), regression("cavi").predict_interval(NEW, 0.8)
    )
    np.testing.assert_allclose(
        classifier.predict_proba(NEW), classification("cavi").predict_proba(NEW)
    )


def test_three_classes_from_a_frame_with_times():
    frame = pd.DataFrame({"when": pd.to_datetime(X[:, 0], unit="D"), "dose": X[:, 1]})
    y = pd.cut(X[:, 0], [-1, 33, 66, 100], labels=["spring", "summer", "autumn"])
    classifier = pickle.loads(pickle.dumps(GPClassifier().fit(frame, pd.Series(y))))
    assert classifier.classes_.tolist() == ["autumn", "spring", "summer"]
    assert classifier.feature_names_in_.tolist() == ["when", "dose"]
    assert classifier.score(frame[["dose", "when"]], y) > 0.9


@pytest.mark.slow
def test_scorers_read_ordinal_probabilities_in_the_right_order():
    y = pd.Series(pd.cut(X[:, 0], [-1, 33, 66, 100], labels=["low", "mid", "high"]))
    classifier = GPClassifier(zoo.ordinal_probit(3), learn=False).fit(X, y.to_frame("grade"))
    assert classifier.result_.classes.tolist() == ["low", "mid", "high"]
    assert classifier.classes_.tolist() == ["high", "low", "mid"]
    score = get_scorer("neg_log_loss")(classifier, X, y)
    assert score == pytest.approx(classifier.log_density(X, y).mean(), abs=1e-6)


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), GPRegressor())
    rows = np.arange(len(X) + len(NEW))
    search = GridSearchCV(
        pipeline,
        {"gpregressor__kernel": [kernels.White(), kernels.RBF()]},
        cv=[(rows[: len(X)], rows[len(X) :])],
        refit=False,
    ).fit(np.r_[X, NEW], np.r_[Y, truth(NEW)])
    assert search.best_index_ == 1 and search.best_score_ > 0.9


def test_the_method_follows_the_size(monkeypatch):
    assert GPRegressor().fit(X, Y).result_.method == "cavi"
    monkeypatch.setattr(estimators, "MOST_CAVI_ROWS", len(X) - 1)
    large = GPRegressor(inducing=16).fit(X, Y)
    assert large.result_.method == "svi" and large.score(NEW, truth(NEW)) > 0.9
    assert GPRegressor(method="cavi").fit(X, Y).result_.method == "cavi"


def test_wrong_settings_are_named():
    with pytest.raises(ValueError, match="method must be"):
        GPRegressor(method="gibbs").fit(X, Y)
    with pytest.raises(ValueError, match="GPRegressor cannot use a likelihood with binary"):
        GPRegressor(zoo.logistic()).fit(X, IS_HIGH)
    with pytest.raises(ValueError, match="GPClassifier cannot use a likelihood with real"):
        GPClassifier(zoo.gaussian()).fit(X, IS_HIGH)
    with pytest.raises(TypeError, match="call them"):
        GPRegressor(zoo.student_t).fit(X, Y)
