"""A Gaussian posterior over the whole function, as the dense and inducing solvers hand it over."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.linalg import column_squares
from autoconj.gp.means import Mean
from autoconj.gp.solvers.interface import PriorProcess
from autoconj.padding import in_blocks, pad_zeros, padded_size, repeat_last, whole_blocks

# With almost no noise, rounding takes a cavity's variance ratio to 0 or just below. Further below,
# the cavity is improper.
_SMALLEST_RATIO, _IMPROPER_RATIO = 1e-14, -1e-6


class MeanUncertainty(NamedTuple):
    """What the p learned coefficients of a mean add to f's variance, as in universal kriging.

    With the mean's basis h(x), that is ‖coefficient_factor·(h(x) − basis_weightsᵀ·k)‖²: the GP part
    makes up for an error in the coefficients near the data, and cannot far from them (Rasmussen and
    Williams, 2006, section 2.7). With K latent functions both arrays have a first axis of length K.
    """

    basis_weights: Any  # (M, p): the weights that the basis functions would get as data
    coefficient_factor: Any  # (p, p): F, such that the coefficients' covariance is Fᵀ·F

    @classmethod
    def of(cls, mean: Mean, basis_weights: NDArray, information: NDArray) -> "MeanUncertainty":
        """From Hᵀ(K + Λ⁻¹)⁻¹H. The coefficients' priors bound what the data leave open."""
        widths = mean.prior_widths()[..., None, :]
        values, vectors = np.linalg.eigh(widths.mT * information * widths)
        coefficient_factor = vectors.mT * widths / np.sqrt(1 + np.maximum(values, 0))[..., None]
        return cls(basis_weights, coefficient_factor)


class FactoredPredictor(NamedTuple):
    """The posterior at x, from the prior covariances k = k(inputs, x).

        mean = m(x) + kᵀ·weights
        variance = k(x, x) − ‖removed_factor·k‖² + ‖added_factor·k‖²

    Keeping factors, rather than their product, keeps small variances accurate. K latent functions
    that share a kernel add an axis: the last of `weights`, and the first of the factors.
    """

    inputs: Any  # (M, d)
    weights: Any  # (M,)
    removed_factor: Any  # (M, M), for the variance that the data explain; K functions may share it
    added_factor: Any  # (R, M), for what negative sites, or uncertain inducing values, add back
    trend: MeanUncertainty | None = None  # adds the variance that comes from a learned mean

    @classmethod
    def stacked(cls, parts: Sequence["FactoredPredictor"]) -> "FactoredPredictor":
        """Several latent functions with the same inputs, as one predictor."""
        inputs, weights, removed, added, _ = zip(*parts, strict=True)
        rows = max(map(len, added))
        added_factor = np.stack([pad_zeros(own, rows) for own in added])
        return cls(inputs[0], np.column_stack(weights), np.stack(removed), added_factor)

    def marginals(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and variance of f at each row: (n,) or (n, K)."""
        arguments = jax.device_put((self._padded(), model.kernel, model.mean))
        return in_blocks(partial(_marginals, *arguments), X)

    def traceable(self, model: PriorProcess) -> Partial:
        """`marginals` as a pure JAX function of X."""
        return Partial(_marginals, self, model.kernel, model.mean)

    def joint(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean, (n,) or (n, K), and covariance, (n, n) or (K, n, n), of f at the rows."""
        found = _joint(self._padded(), model.kernel, model.mean, whole_blocks(X))
        mean, covariance = jax.device_get(found)
        return mean[: len(X)], covariance[..., : len(X), : len(X)]

    def at_training_rows(self, model: PriorProcess, copies: Any = 1.0) -> tuple[NDArray, ...]:
        """For the dense solver: f's mean and variance at `inputs`, then those of the cavities.

        Unlike a prediction at the same inputs, this keeps what was learned of a row's white noise,
        and it holds the mean's coefficients at their estimates.
        """
        found = jax.device_get(_at_training_rows(self._padded(), model.kernel, model.mean))
        mean, variance, leverage = (part[: len(self.inputs)].T for part in found)
        share = 1 / np.maximum(copies, 1)
        ratio = 1 - share * leverage  # of the marginal's variance to the cavity's
        ratio = np.where(ratio < _IMPROPER_RATIO, np.nan, np.maximum(ratio, _SMALLEST_RATIO))
        cavity_mean = mean - variance / ratio * share * np.transpose(self.weights)
        return mean.T, variance.T, cavity_mean.T, (variance / ratio).T

    def with_mean_uncertainty(self, mean: Mean) -> "FactoredPredictor":
        """For the dense solver: this predictor, for a mean whose coefficients were learned."""
        if not mean.prior_widths().any():
            return self
        basis = mean.basis(np.asarray(self.inputs))
        removed, added = self.removed_factor @ basis, self.added_factor @ basis
        basis_weights = self.removed_factor.mT @ removed - self.added_factor.mT @ added
        information = removed.mT @ removed - added.mT @ added
        return self._replace(trend=MeanUncertainty.of(mean, basis_weights, information))

    def split(self, groups: NDArray, shares: NDArray) -> "FactoredPredictor":
        """The same posterior on the rows `inputs[groups]`, each holding a share of its site."""
        removed_factor, added_factor = (
            factor[..., groups] * shares for factor in (self.removed_factor, self.added_factor)
        )
        square = pad_zeros(removed_factor, *removed_factor.shape[:-2], len(groups))
        weights = (self.weights[groups].T * shares).T
        return FactoredPredictor(self.inputs[groups], weights, square, added_factor)

    def _padded(self) -> "FactoredPredictor":
        """The same posterior in one of a few shapes. The added inputs have no weight."""
        size, latent = padded_size(len(self.inputs)), [None] * (self.weights.ndim - 1)
        removed_factor = pad_zeros(
            self.removed_factor, *[None] * (self.removed_factor.ndim - 2), size, size
        )
        added_factor = pad_zeros(
            self.added_factor, *latent, padded_size(self.added_factor.shape[-2]), size
        )
        trend = self.trend
        if trend is not None:
            trend = trend._replace(basis_weights=pad_zeros(trend.basis_weights, *latent, size))
        inputs, weights = repeat_last(self.inputs, size), pad_zeros(self.weights, size)
        return FactoredPredictor(inputs, weights, removed_factor, added_factor, trend)


def _projections(
    predictor: FactoredPredictor, mean: Mean, X: Array, cross: Array
) -> tuple[Array, Array, Array]:
    """f's mean, and factors of what is taken from and added to the prior covariance."""
    added = predictor.added_factor @ cross.T
    if (trend := predictor.trend) is not None:
        unexplained = mean.basis(X) - cross @ trend.basis_weights
        added = jnp.concatenate([added, trend.coefficient_factor @ unexplained.mT], axis=-2)
    return mean(X) + cross @ predictor.weights, predictor.removed_factor @ cross.T, added


@jax.jit
def _marginals(
    predictor: FactoredPredictor, kernel: Kernel, mean: Mean, X: Array
) -> tuple[Array, Array]:
    centre, removed, added = _projections(predictor, mean, X, kernel.cross(X, predictor.inputs))
    remaining = jnp.maximum(kernel.diagonal(X) - column_squares(removed), 0)
    return centre, (remaining + column_squares(added)).T


@jax.jit
def _joint(
    predictor: FactoredPredictor, kernel: Kernel, mean: Mean, X: Array
) -> tuple[Array, Array]:
    centre, removed, added = _projections(predictor, mean, X, kernel.cross(X, predictor.inputs))
    return centre, kernel.gram(X) - removed.mT @ removed + added.mT @ added


@jax.jit
def _at_training_rows(
    predictor: FactoredPredictor, kernel: Kernel, mean: Mean
) -> tuple[Array, ...]:
    X, gram = predictor.inputs, kernel.gram(predictor.inputs)
    centre, removed, added = _projections(predictor._replace(trend=None), mean, X, gram)
    variance = jnp.maximum(gram.diagonal() - column_squares(removed) + column_squares(added), 0).T
    leverage = (
        (removed * predictor.removed_factor).sum(-2) - (added * predictor.added_factor).sum(-2)
    ).T
    return centre, variance, leverage
