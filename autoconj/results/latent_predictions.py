"""The posterior of the latent functions at new rows, and the walk over blocks of such rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from autoconj.data.dataset import check_possible
from autoconj.data.limits import check_array
from autoconj.data.rows import map_rows
from autoconj.data.schema import Known, Schema
from autoconj.errors import NumericalError
from autoconj.gp.means import Function, Mean
from autoconj.gp.model import GP
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.options import check_seed, flag, whole_number
from autoconj.results.jax_function import JaxPredictor
from autoconj.runtime import entry_point

# Numbers in each working array of a block of rows: 16 MB.
_VALUES_A_BLOCK = 1 << 21


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentPredictions(ABC):
    """The methods of a result that predict f at new rows.

    Each takes X as the fit did: an array, a frame, a memory map or a Dask collection.
    """

    model: GP
    """The model with its fitted values: for samplers, the posterior medians."""
    schema: Schema

    @entry_point
    def predict_f(
        self, X: Any, *, full_covariance: bool = False, latent: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of a latent function.

        Args:
            X: The new rows, with the training columns.
            full_covariance: Give the covariance between the rows, in place of their variances.
            latent: The name of the latent function. The default is the likelihood's first.

        Returns:
            The (n,) mean, and the (n,) variance or the (n, n) covariance. Under a softmax they
            are (n, classes), and the covariance is (classes, n, n): one matrix for each class.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> mean, variance = fit.predict_f([1.5, 20.0])
            >>> round(float(mean[0]), 1), bool(variance[1] > 10 * variance[0])
            (1.0, True)
            >>> fit.predict_f([1.0, 2.0, 3.0], full_covariance=True)[1].shape
            (3, 3)
        """
        position = self._latent_position(latent)
        if not flag(full_covariance, "full_covariance"):
            mean, variance = self._map(Mixture.moments, X, about_y=False)
            return self._of_latent(mean, position), self._of_latent(variance, position)
        mean, covariance = self._joint(self._rows_for_joint(X, 0, "The covariance"), position)
        checked_finite(mean + covariance.diagonal(0, -2, -1).T)
        return np.array(mean), (covariance + covariance.mT) / 2

    @entry_point
    def sample_f(
        self, X: Any, num: int = 1, seed: int = 0, *, latent: str | None = None
    ) -> np.ndarray:
        """Joint posterior draws of a latent function.

        Args:
            X: The new rows, with the training columns.
            num: The number of draws.
            seed: The same seed gives the same draws. Calls that differ only in `latent` give
                draws that belong together.
            latent: The name of the latent function. The default is the likelihood's first.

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
        position = self._latent_position(latent)
        inputs = self._rows_for_joint(X, num, f"{num:,} joint draws")
        draws = self._of_latent(self._sample(inputs, num, rng), position)
        return checked_finite(draws.swapaxes(0, 1)).swapaxes(0, 1)

    @entry_point
    def predictor(self, *, latent: str | None = None) -> JaxPredictor:
        """`predict_f` as a pure JAX function, for `jax.jit`, `jax.grad` and `jax.vmap`.

        It computes in float64 whether or not x64 is enabled, and changes no setting of JAX.

        Args:
            latent: The name of the latent function. The default is the likelihood's first.

        Returns:
            A function from floats (n, d) to the mean and the variance, each (n,), or from one row
            (d,) to two numbers. A softmax adds a last axis of classes. `encode_inputs` gives the
            floats for a frame.

        Examples:
            >>> import autoconj, jax, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> predict = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y).predictor()
            >>> slope = jax.grad(lambda x: predict(x)[0])
            >>> round(float(slope(3.0)))
            -1
        """
        position, width = self._latent_position(latent), self.schema.width
        check = partial(_check_mean_for_predictor, self.model.latents[position].mean, width)
        marginals = jax.device_put(self._traceable(position))
        return JaxPredictor(marginals, width, self.model.value_shape, check)

    def encode_inputs(self, X: Any) -> np.ndarray:
        """Rows as the floats that kernels, mean functions and `predictor` see.

        Args:
            X: Rows with the training columns.

        Returns:
            (n, d) floats in the order of the training columns. Times and durations are in days,
            and a category is a whole-number code.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo
            >>> X = {"age": [30, 40, 50], "dose": [1, 2, 4]}
            >>> fit = autoconj.cavi(autoconj.GP(zoo.logistic()), X, [0, 1, 1], learn=False)
            >>> fit.encode_inputs({"dose": [3], "age": [35]})
            array([[35.,  3.]])
        """
        return map_rows(lambda X, y, known, first: self.schema.encode_inputs(X, first), X)

    @property
    @abstractmethod
    def _values_a_row(self) -> int:
        """Roughly how many numbers a prediction holds for each row and latent function."""

    @abstractmethod
    def _mixture(self, inputs: np.ndarray) -> Mixture:
        """The posterior of f at encoded rows."""

    @abstractmethod
    def _sample(self, inputs: np.ndarray, num: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws of all latents at encoded rows."""

    @abstractmethod
    def _joint(self, inputs: np.ndarray, latent: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance at encoded rows, of the latent at this place in the model."""

    @abstractmethod
    def _traceable(self, latent: int) -> Partial:
        """That latent's mean and variance, as a JAX function of float64 encoded rows."""

    def _latent_position(self, name: str | None) -> int:
        return 0 if name is None else self.model.latent_index(name)

    def _of_latent(self, values: np.ndarray, position: int) -> np.ndarray:
        """One latent's part of `values`. Several named latents lie along the last axis."""
        return values[..., position] if len(self.model.latents) > 1 else values

    def _rows_for_joint(self, X: Any, draws: int, what: str) -> np.ndarray:
        """Encoded rows, if their covariance matrix and so many draws fit in memory."""
        self._check_means()
        inputs = self.encode_inputs(X)
        rows = len(inputs)
        check_array(
            rows * self.model.likelihood.latents * (draws + 4 * rows),
            f"{what} of f at {rows:,} rows",
            "Ask for less at a time, or use predict_f(X) for each row on its own.",
        )
        return inputs

    def _check_means(self) -> None:
        for latent in self.model.latents:
            latent.mean.check_unchanged()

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
        self._check_means()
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


def _check_mean_for_predictor(mean: Mean, width: int, order: int) -> None:
    """A mean function must be unchanged, and one in NumPy would add nothing to a gradient."""
    mean.check_unchanged()
    if order and isinstance(mean, Function):
        try:
            jax.eval_shape(mean.guarded, jax.ShapeDtypeStruct((2, width), np.float64))
        except Exception as error:  # NumPy code fails on a tracer in many ways
            raise TypeError(
                "JAX cannot differentiate this model's mean function. Write it with jax.numpy."
            ) from error


def checked_finite(values: np.ndarray, first_row: int = 0) -> np.ndarray:
    """`values`, which have the rows first, or an error that names a row that is not finite."""
    sound = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not sound.all():
        raise NumericalError(
            f"The prediction for row {first_row + np.argmin(sound)} is not finite. Check that "
            "row's values and known quantities, and the parameters in summary()."
        )
    return values
