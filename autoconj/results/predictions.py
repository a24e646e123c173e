"""Predictions at new rows, from any posterior that gives a mixture of Gaussians over f."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np

from autoconj.data.dataset import check_possible
from autoconj.data.limits import check_array
from autoconj.data.rows import map_rows
from autoconj.data.schema import Known, Schema
from autoconj.errors import NumericalError
from autoconj.gp.model import GP
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.point import STATISTICS, point_prediction
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.options import check_seed, whole_number
from autoconj.runtime import entry_point

# Quantiles come from a numerical integral, whose error must stay well below the tail's mass.
_HIGHEST_LEVEL = 1 - 1e-6
# Numbers in each working array of a block of rows: 16 MB.
_VALUES_A_BLOCK = 1 << 21


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictions(ABC):
    """The methods of a result that take new rows.

    Each takes X as the fit did: an array, a frame, a memory map or a Dask collection.
    """

    model: GP
    schema: Schema

    @property
    def classes(self) -> np.ndarray | None:
        """The labels, in the order of `predict_proba`'s columns. None if y is not a label."""
        return self.schema.classes

    def predict_f(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of the latent function f.

        Args:
            X: The new rows, with the training columns.

        Returns:
            The mean and the variance, each (n,), or (n, classes) under a softmax.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> mean, variance = fit.predict_f([1.5, 20.0])
            >>> round(float(mean[0]), 1), bool(variance[1] > 10 * variance[0])
            (1.0, True)
        """
        return self._map(Mixture.moments, X, about_y=False)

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

    def log_density(self, X: Any, y: Any, *, known: Known = None) -> np.ndarray:
        """The log predictive density of each y: a log probability, for labels and counts.

        Args:
            X: The new rows, with the training columns.
            y: One observed value for each row.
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

    @entry_point
    def sample_f(self, X: Any, num: int = 1, seed: int = 0) -> np.ndarray:
        """Joint posterior draws of the latent function f.

        Args:
            X: The new rows, with the training columns.
            num: The number of draws.
            seed: The same seed gives the same draws.

        Returns:
            (num, n) draws, or (num, n, classes) under a softmax.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> fit.sample_f([1.0, 2.0, 3.0], num=5).shape
            (5, 3)
        """
        num, rng = whole_number(num, "num", 1), np.random.default_rng(check_seed(seed))
        self.model.mean.check_unchanged()
        inputs = map_rows(lambda X, y, known, first: self.schema.encode_inputs(X, first), X)
        rows, latents = len(inputs), self.model.likelihood.latents
        check_array(
            rows * latents * (num + 4 * rows),
            f"{num:,} joint draws of f at {rows:,} rows",
            "Ask for fewer rows or draws, or use predict_f for each row on its own.",
        )
        return checked_finite(self._sample(inputs, num, rng).swapaxes(0, 1)).swapaxes(0, 1)

    @property
    @abstractmethod
    def _values_a_row(self) -> int:
        """Roughly how many numbers a prediction holds for each row and latent function."""

    @abstractmethod
    def _mixture(self, inputs: np.ndarray) -> Mixture:
        """The posterior of f at encoded rows."""

    @abstractmethod
    def _sample(self, inputs: np.ndarray, num: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws at encoded rows."""

    @entry_point
    def _map(
        self,
        compute: Callable[..., Any],
        X: Any,
        y: Any = None,
        known: Known = None,
        about_y: bool = True,
    ) -> Any:
        """`compute(posterior[, y])` over blocks of rows; with `about_y`, it reads `known`."""
        self.model.mean.check_unchanged()
        if about_y:
            self.schema.warn_if_omitted(known)
        own = self._values_a_row * self.model.likelihood.latents
        rows = max(_VALUES_A_BLOCK // max(own, self.schema.width, 16), 1)
        return map_rows(partial(self._on_block, compute, about_y), X, y, known, block_rows=rows)

    @entry_point
    def _on_block(
        self, compute: Callable[..., Any], about_y: bool, X: Any, y: Any, known: Known, first: int
    ) -> Any:
        inputs = self.schema.encode_inputs(X, first)
        if y is None:
            obs = self.schema.encode_known(known, len(inputs), first) if about_y else {}
            self.model.likelihood.check_known(obs, first)
            targets = []
        else:
            obs = self.schema.encode_obs(y, known, len(inputs), first)
            check_possible(self.model.likelihood, obs, first)
            targets = [obs.pop("y")]
        mixture = replace(self._mixture(inputs), known=obs)
        checked_finite((mixture.mean + mixture.variance).swapaxes(0, 1), first)
        return jax.tree.map(partial(checked_finite, first_row=first), compute(mixture, *targets))


def checked_finite(values: np.ndarray, first_row: int = 0) -> np.ndarray:
    """`values`, which have the rows first, or an error that names a row that is not finite."""
    sound = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not sound.all():
        raise NumericalError(
            f"The prediction for row {first_row + np.argmin(sound)} is not finite. Check that "
            "row's values and known quantities, and the parameters in summary()."
        )
    return values
