"""Predictions of y at new rows, from any posterior that gives a mixture of Gaussians over f."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from autoconj.data.schema import Known
from autoconj.data.targets import read_numbers
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.point import STATISTICS, point_prediction
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.survival import survival
from autoconj.results.latent_predictions import LatentPredictions
from autoconj.runtime import entry_point

# Quantiles come from a numerical integral, whose error must stay well below the tail's mass.
_HIGHEST_LEVEL = 1 - 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictions(LatentPredictions):
    """The methods of a result that predict y at new rows."""

    @property
    def classes(self) -> np.ndarray | None:
        """The labels, in the order of `predict_proba`'s columns. None if y is not a label."""
        return self.schema.classes

    def predict(self, X: Any, *, known: Known = None, statistic: str = "auto") -> np.ndarray:
        """The likeliest label, or else the predictive mean of y.

        Args:
            X: The new rows, with the training columns.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.
            statistic: "mean", "median" or "auto". "auto" is the mean, except that a y with no
                mean (Cauchy noise) gets its median, and the quantile likelihood the quantile that
                it fitted.

        Returns:
            (n,) labels or numbers.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> fit.predict([1.5, 4.5]).round()
            array([ 1., -1.])
        """
        if not isinstance(statistic, str) or statistic not in STATISTICS:
            raise ValueError(f"statistic must be one of {STATISTICS}, not {statistic!r}.")
        if self.classes is None:
            return self._map(partial(point_prediction, statistic=statistic), X, known=known)
        if statistic != "auto":
            raise ValueError(f"Labels have no {statistic}. Leave statistic out.")
        return self.schema.decode_labels(self.predict_proba(X, known=known).argmax(axis=1))

    @entry_point
    def predict_proba(self, X: Any, *, known: Known = None) -> np.ndarray:
        """The probability of each class.

        Args:
            X: The new rows, with the training columns.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.

        Returns:
            (n, classes) probabilities, in the order of `classes`.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.logistic()), X, np.where(X > 3, "yes", "no"))
            >>> fit.classes.tolist(), fit.predict_proba([5.0]).round().tolist()
            (['no', 'yes'], [[0.0, 1.0]])
        """
        if self.classes is None:
            raise ValueError(
                f"predict_proba is for labels, and this likelihood has {self.schema.support} "
                "support. Use predict, predict_interval or log_density."
            )
        compute = partial(density.class_log_probabilities, classes=len(self.classes))
        return np.exp(self._map(compute, X, known=known))

    def predict_interval(
        self, X: Any, level: float = 0.95, *, known: Known = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval for a new y.

        For counts and ordered labels both ends belong to the interval, so it holds at least
        `level`.

        Args:
            X: The new rows, with the training columns.
            level: The probability that the interval holds y, at most 0.999999.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.

        Returns:
            The lower and the upper ends, each (n,).

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> low, high = fit.predict_interval([1.5], level=0.9)
            >>> bool(low[0] < np.sin(1.5) < high[0])
            True
        """
        if not isinstance(level, Real):
            raise TypeError(f"level must be one number, such as 0.9, not {level!r}.")
        if not 0 < float(level) <= _HIGHEST_LEVEL:
            raise ValueError(
                f"level must be above 0 and at most {_HIGHEST_LEVEL}, such as 0.9, not {level!r}."
            )
        tails = (1 + float(level) * np.array([-1, 1])) / 2
        if self.schema.support == "categorical":
            raise ValueError("Unordered classes have no interval. Use predict_proba.")
        if self.classes is None:
            ends = self._map(partial(quantiles, probabilities=tails), X, known=known)
        else:
            below = np.cumsum(self.predict_proba(X, known=known), axis=1)[:, :-1, None]
            ends = self.schema.decode_labels((below < tails).sum(axis=1))
        return ends[:, 0], ends[:, 1]

    def predict_survival(self, X: Any, values: Any, *, known: Known = None) -> np.ndarray:
        """The probability that a new y exceeds each value: for times, a survival curve.

        Args:
            X: The new rows, with the training columns.
            values: One number, or a list of m numbers. Every row is evaluated at all of them.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.

        Returns:
            P(y > value), which is (n, m) for a list of values, and (n,) for one number.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> fit.predict_survival([1.5, 4.5], [-2.0, 0.0, 2.0]).round(2)
            array([[1., 1., 0.],
                   [1., 0., 0.]])
        """
        if self.classes is not None:
            raise ValueError("Labels have no survival curve. Use predict_proba.")
        if np.ndim(values) > 1 or np.size(values) == 0:
            raise ValueError(
                f"values must be one number or a list of them, not of shape {np.shape(values)}."
            )
        listed = read_numbers(values, "values", (np.size(values),), 0, infinite=True)
        curves = self._map(partial(survival, values=listed), X, known=known)
        return curves if np.ndim(values) else curves[:, 0]

    def log_density(self, X: Any, y: Any, *, known: Known = None) -> np.ndarray:
        """The log predictive density of each y: a log probability, for labels and counts.

        Args:
            X: The new rows, with the training columns.
            y: One observed value for each row. A `Censored` row gets the log probability of its
                interval.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.

        Returns:
            (n,) log densities. Their mean over held-out rows scores the fit.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> near, far = fit.log_density([1.5, 1.5], [1.0, 2.0])
            >>> bool(near > 0 > far)
            True
        """
        if y is None:
            raise TypeError("log_density needs y: one value for each row of X.")
        compute = partial(density.held_out_log_density, classes=self.schema.class_count)
        return self._map(compute, X, y, known)
