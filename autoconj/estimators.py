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
from autoconj.data.outcomes import Censored, weighted
from autoconj.data.partitions import evaluate_together, warn_if_shuffled
from autoconj.data.schema import LABELLED_SUPPORTS, check_censorable
from autoconj.data.tables import is_instance, is_series, read_vector
from autoconj.gp.model import GP
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.softmax import Softmax

# A dense fit needs no inducing points, but costs n³: beyond this, svi is much quicker.
MOST_CAVI_ROWS = 1000


class _GPEstimator:
    """What the estimators share. It precedes scikit-learn's classes, to extend their `score`."""

    result_: Any
    """After `fit`, the method's result, with its parameters, summary and `save`."""

    def __init__(
        self,
        likelihood: BaseLikelihood | None = None,
        kernel: Any = None,
        *,
        mean: Any = "constant",
        method: str = "auto",
        inducing: Any = 200,
        neighbours: Any = None,
        learn: bool = True,
        refine: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.likelihood = likelihood
        self.kernel = kernel
        self.mean = mean
        self.method = method
        self.inducing = inducing
        self.neighbours = neighbours
        self.learn = learn
        self.refine = refine
        self.random_state = random_state

    def predict(self, X: Any) -> np.ndarray:
        """Predict y.

        Args:
            X: (n, d) rows: an array or a frame.

        Returns:
            (n,) predictive means, or the likeliest labels.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPRegressor
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> GPRegressor().fit(X, y).predict([[4.5]]).round()
            array([-1.])
        """
        X = self._new_inputs(X)
        return self.result_.predict(X)

    def log_density(self, X: Any, y: Any) -> np.ndarray:
        """The log predictive density of each y, or the log probability of each label.

        Args:
            X: (n, d) rows: an array or a frame.
            y: (n,) observed values.

        Returns:
            (n,) log densities.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPRegressor
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> GPRegressor().fit(X, y).log_density(X, y).shape
            (30,)
        """
        X, y, *_ = evaluate_together(Block(X, y))
        X = self._new_inputs(X)
        return self.result_.log_density(X, y)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Score the predictions as scikit-learn does.

        Args:
            X: (n, d) rows: an array or a frame.
            y: (n,) observed values.
            sample_weight: (n,) weights of the rows in the score.

        Returns:
            R² for a regressor, and accuracy for a classifier.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPRegressor
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> GPRegressor().fit(X, y).score(X, y) > 0.9
            True
        """
        X, y, sample_weight = _in_memory(X, y, sample_weight)
        if isinstance(y, Censored):
            raise TypeError("Censored values have no R². Score them by log_density(X, y).mean().")
        return super().score(X, y, sample_weight)  # type: ignore[misc]

    def _training_data(self, X: Any, y: Any, weight: Any, **checks: Any) -> tuple[Any, Any, Any]:
        """Arrays meet scikit-learn's checks. Frames and Series go on whole, with their names."""
        X, y, weight = _in_memory(X, y, weight)
        is_arrow = is_instance(y, "pyarrow", "Array", "ChunkedArray")
        if _is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
        elif is_series(y) or _is_frame(y) or is_arrow or isinstance(y, Censored):
            X = validate_data(self, X)
        else:
            X, y = validate_data(self, X, y, **checks)
        return X, y, weight

    def _new_inputs(self, X: Any) -> Any:
        check_is_fitted(self, "result_")
        warn_if_shuffled(X)
        X = evaluate_together(Block(X)).X
        return X if _is_frame(X) else validate_data(self, X, reset=False)

    def _fit(self, likelihood: BaseLikelihood, X: Any, y: Any, sample_weight: Any) -> None:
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
        options["sample_weight"] = sample_weight
        if self.method == "cavi" or (self.method == "auto" and len(X) <= MOST_CAVI_ROWS):
            self.result_ = cavi(model, X, y, **options)
        else:
            # A clone copies the default, so only its value tells whether `inducing` was passed.
            if not (isinstance(self.inducing, int) and self.inducing == 200):
                options["inducing"] = self.inducing
            if self.neighbours is not None:
                options["neighbours"] = self.neighbours
            self.result_ = svi(model, X, y, seed=seed, **options)


class GPRegressor(_GPEstimator, RegressorMixin, BaseEstimator):
    """Gaussian-process regression.

    Args:
        likelihood: By default Student-t noise, which resists outliers.
        kernel: As in `autoconj.GP`.
        mean: As in `autoconj.GP`.
        method: "cavi", "svi", or "auto": `cavi` up to 1,000 rows and `svi` above.
        inducing: The inducing points of `svi`: a count or an array.
        neighbours: As in `svi`: "auto" or a count. None leaves it to `svi`.
        learn: Whether to learn the parameters.
        refine: Whether to go on from the augmented bound to the exact ELBO.
        random_state: Seeds `svi`.

    Examples:
        >>> import numpy as np
        >>> from autoconj.estimators import GPRegressor
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> GPRegressor().fit(X, y).predict([[1.5]]).round()
        array([1.])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: (n, d) rows: an array or a frame.
            y: (n,) numbers, or `Censored` intervals.
            sample_weight: (n,) weights. A whole number w counts as w copies of the row.

        Returns:
            This estimator.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPRegressor
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> GPRegressor().fit(X, y).result_.method
            'cavi'
        """
        X, y, sample_weight = self._training_data(X, y, sample_weight, y_numeric=True)
        self._fit(_student_t() if self.likelihood is None else self.likelihood, X, y, sample_weight)
        return self

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The central interval for a new y.

        Args:
            X: (n, d) rows: an array or a frame.
            level: The probability that the interval holds y.

        Returns:
            The lower and the upper ends, each (n,).

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPRegressor
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> low, high = GPRegressor().fit(X, y).predict_interval([[1.5]])
            >>> bool(low[0] < np.sin(1.5) < high[0])
            True
        """
        X = self._new_inputs(X)
        return self.result_.predict_interval(X, level)


class GPClassifier(_GPEstimator, ClassifierMixin, BaseEstimator):
    """Gaussian-process classification.

    Args:
        likelihood: By default logistic for two classes, and softmax for more.
        kernel: As in `autoconj.GP`.
        mean: As in `autoconj.GP`.
        method: "cavi", "svi", or "auto": `cavi` up to 1,000 rows and `svi` above.
        inducing: The inducing points of `svi`: a count or an array.
        neighbours: As in `svi`: "auto" or a count. None leaves it to `svi`.
        learn: Whether to learn the parameters.
        refine: Whether to go on from the augmented bound to the exact ELBO.
        random_state: Seeds `svi`.

    Examples:
        >>> import numpy as np
        >>> from autoconj.estimators import GPClassifier
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> y = np.where(X[:, 0] > 3, "yes", "no")
        >>> GPClassifier().fit(X, y).predict([[1.0], [5.0]]).tolist()
        ['no', 'yes']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: (n, d) rows: an array or a frame.
            y: (n,) labels.
            sample_weight: (n,) weights. A whole number w counts as w copies of the row.

        Returns:
            This estimator.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPClassifier
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.where(X[:, 0] > 3, "yes", "no")
            >>> GPClassifier().fit(X, y).classes_.tolist()
            ['no', 'yes']
        """
        X, y, sample_weight = self._training_data(X, y, sample_weight)
        if isinstance(y, Censored):
            check_censorable("categorical")
        kept = Block(X, weighted(y, sample_weight)).kept_rows()
        targets = read_vector(y, "y", X.shape).column(0)
        labels = distinct_labels(targets if kept is None else targets[kept], "y")
        check_classification_targets(np.array(labels))
        default = _logistic if len(labels) <= 2 else Softmax
        self._fit(default() if self.likelihood is None else self.likelihood, X, y, sample_weight)
        # scikit-learn's scorers take classes_ to be sorted, which ordinal levels need not be.
        self.classes_ = class_array(sorted_labels(self.result_.classes.tolist()))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class.

        Args:
            X: (n, d) rows: an array or a frame.

        Returns:
            (n, classes) probabilities, in the order of `classes_`.

        Examples:
            >>> import numpy as np
            >>> from autoconj.estimators import GPClassifier
            >>> X = np.linspace(0, 6, 30)[:, None]
            >>> y = np.where(X[:, 0] > 3, "yes", "no")
            >>> GPClassifier().fit(X, y).predict_proba([[5.0]]).round().tolist()
            [[0.0, 1.0]]
        """
        X = self._new_inputs(X)
        levels = self.result_.classes.tolist()
        return self.result_.predict_proba(X)[:, list(map(levels.index, self.classes_.tolist()))]


def _in_memory(X: Any, y: Any, weight: Any) -> tuple[Any, Any, Any]:
    """All three from one evaluation, so that the rows of Dask collections stay paired."""
    X, y, *_ = evaluate_together(Block(X, weighted(y, weight)))
    return (X, y, None) if weight is None else (X, y.y, y.weight)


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
