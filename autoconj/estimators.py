"""scikit-learn estimators: `cavi` on small data and `svi` on large, behind fit and predict."""

import functools
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"autoconj.estimators needs scikit-learn 1.6 or later, which failed to import ({error}). "
        "Run: pip install --upgrade scikit-learn"
    ) from error

from autoconj.approximate.cavi import cavi
from autoconj.approximate.svi.fit import svi
from autoconj.compiler.declare import Likelihood
from autoconj.data.blocks import Block
from autoconj.data.labels import class_array, distinct_labels, sorted_labels
from autoconj.data.partitions import evaluate_together, warn_if_shuffled
from autoconj.data.schema import LABELLED_SUPPORTS
from autoconj.data.tables import is_instance, is_series, read_vector
from autoconj.gp.model import GP
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.softmax import Softmax

MOST_CAVI_ROWS = 1000


class _GPEstimator(BaseEstimator):
    def __init__(
        self,
        likelihood: BaseLikelihood | None = None,
        kernel: Any = None,
        *,
        mean: Any = "constant",
        method: str = "auto",
        inducing: Any = 200,
        learn: bool = True,
        refine: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.likelihood = likelihood
        self.kernel = kernel
        self.mean = mean
        self.method = method
        self.inducing = inducing
        self.learn = learn
        self.refine = refine
        self.random_state = random_state

    def predict(self, X: Any) -> np.ndarray:
        """The predictive mean of y, or the most probable label."""
        X = self._new_inputs(X)
        return self.result_.predict(X)

    def log_density(self, X: Any, y: Any) -> np.ndarray:
        """The log predictive density (or probability) of each row, (n,)."""
        X, y, *_ = evaluate_together(Block(X, y))
        X = self._new_inputs(X)
        return self.result_.log_density(X, y)

    def _training_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """Arrays meet scikit-learn's checks. Frames and Series go on whole, with their names."""
        X, y, *_ = evaluate_together(Block(X, y))
        if _is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
            return X, y
        if is_series(y) or _is_frame(y) or is_instance(y, "pyarrow", "Array", "ChunkedArray"):
            return validate_data(self, X), y
        return validate_data(self, X, y, **checks)

    def _new_inputs(self, X: Any) -> Any:
        check_is_fitted(self, "result_")
        warn_if_shuffled(X)
        X = evaluate_together(Block(X)).X
        return X if _is_frame(X) else validate_data(self, X, reset=False)

    def _fit(self, likelihood: BaseLikelihood, X: Any, y: Any) -> None:
        if self.method not in ("auto", "cavi", "svi"):
            raise ValueError(f"method must be 'auto', 'cavi' or 'svi', not {self.method!r}.")
        model = GP(likelihood, self.kernel, self.mean)
        if (likelihood.support in LABELLED_SUPPORTS) != isinstance(self, ClassifierMixin):
            raise ValueError(
                f"{type(self).__name__} cannot use a likelihood with {likelihood.support} support. "
                "GPClassifier takes those for labels, and GPRegressor takes the rest."
            )
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options: dict[str, Any] = {"learn": self.learn, "refine": self.refine, "progress": False}
        if self.method == "cavi" or (self.method == "auto" and len(X) <= MOST_CAVI_ROWS):
            self.result_ = cavi(model, X, y, **options)
        else:
            self.result_ = svi(model, X, y, inducing=self.inducing, seed=seed, **options)


class GPRegressor(RegressorMixin, _GPEstimator):
    """Gaussian-process regression, by default with Student-t noise, which resists outliers.

    `likelihood`, `kernel` and `mean` are those of `autoconj.GP`. `method` is "cavi", "svi" or
    "auto", which takes `cavi` up to 1,000 rows. `inducing`, `learn` and `refine` go to the method.
    After `fit`, `result_` is the method's result, with its parameters, summary and `save`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to X, (n, d), and y, (n,)."""
        X, y = self._training_data(X, y, y_numeric=True)
        self._fit(_student_t() if self.likelihood is None else self.likelihood, X, y)
        return self

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the central interval that holds y with probability `level`."""
        X = self._new_inputs(X)
        return self.result_.predict_interval(X, level)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions."""
        X, y, *_ = evaluate_together(Block(X, y))
        return super().score(X, y, sample_weight)


class GPClassifier(ClassifierMixin, _GPEstimator):
    """Gaussian-process classification: logistic for two classes and softmax for more, by default.

    The parameters are those of `GPRegressor`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to X, (n, d), and labels y, (n,)."""
        X, y = self._training_data(X, y)
        labels = distinct_labels(read_vector(y, "y").column(0), "y")
        check_classification_targets(np.array(labels))
        default = _logistic if len(labels) <= 2 else Softmax
        self._fit(default() if self.likelihood is None else self.likelihood, X, y)
        # scikit-learn's scorers take classes_ to be sorted, which ordinal levels need not be.
        self.classes_ = class_array(sorted_labels(self.result_.classes.tolist()))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Class probabilities, (n, classes), in the order of `classes_`."""
        X = self._new_inputs(X)
        levels = self.result_.classes.tolist()
        return self.result_.predict_proba(X)[:, list(map(levels.index, self.classes_.tolist()))]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of labels that are predicted."""
        X, y, *_ = evaluate_together(Block(X, y))
        return super().score(X, y, sample_weight)


def _is_frame(X: Any) -> bool:
    return is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame")


# The defaults are declared here, since the library never imports the zoo.
@functools.cache
def _student_t() -> Likelihood:
    return Likelihood(
        phi="(1 + r/nu)**(-(nu + 1)/2)",
        h="(y - f)/sigma",
        params={"nu": 4.0, "sigma": None},
        name="student_t",
    )


@functools.cache
def _logistic() -> Likelihood:
    return Likelihood(phi="sech(sqrt(r))", h="f/2", g="y/2", support="binary", name="logistic")
