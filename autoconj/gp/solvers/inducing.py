"""The inducing-point solver: a GP and Gaussian sites, through the values of f at M points Z.

With W·k(Z, Z)·Wᵀ = I, the whitened values v = W·(f(Z) − mean(Z)) have the prior N(0, I), and a row
x sees them through its features a = W·k(Z, x). Sites on rows add up to natural parameters on v, so
the rows may come in batches. `Inducing` takes all rows at once, and `svi` runs the same parts on
minibatches. With K latent functions, what belongs to one of them has a first axis of length K.
So have Z, W and the kernel's matrices, unless the functions share them (see `per_latent`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.linalg import JITTER, inverse_root, product
from autoconj.gp.means import Mean
from autoconj.gp.solvers.predictor import FactoredPredictor, MeanUncertainty
from autoconj.likelihood.sites import Sites

# On k(Z, Z), by the dtype of the rows. It sets a floor under the noise that can be learned, and a
# few hundred points in float64 need far less of it than thousands of rows do.
INDUCING_JITTER = JITTER | {"float64": JITTER["float64"] / 100}


class NaturalParameters(NamedTuple):
    """The data's factor on the whitened values: exp(shiftᵀ·v − ½·vᵀ·precision·v)."""

    precision: Any  # (M, M)
    shift: Any  # (M,)


class SiteSums(NamedTuple):
    """Sums over rows for E, their expected log sites under q(v) = N(m, S)."""

    precision: Any  # Σ λ·a·aᵀ
    mean_gradient: Any  # ∂E/∂m. Unlike the shift Σ η·a, it is small enough to add up in float32.


class TrendSums(NamedTuple):
    """Sums over rows for r(x), the part of the mean's p basis functions that v fails to imitate."""

    cross: Any  # Σ λ·a·rᵀ, (M, p)
    squares: Any  # Σ λ·r·rᵀ, (p, p)


class PriorChange(NamedTuple):
    """The prior at the inducing points after a move of Z, the kernel or the mean; or a gradient."""

    covariance: Array  # k(new Z, new Z), under the new kernel
    cross_covariance: Array  # k(old Z, new Z), under the new kernel
    mean_change: Array  # the new mean less the old one, at the old Z


class Projection(NamedTuple):
    """The part of q(v) = N(m, S) that rows need, which is all that a Dask worker is sent."""

    whitener: Any  # W, (M, M)
    mean: Any  # m, (M,)
    reducer: Any  # Wᵀ·(I − S), (M, M)

    def at(self, cross: Array) -> "ProjectedRows":
        """q at the n rows with k(X, Z) = `cross`. The products are in the dtype of `cross`."""
        whitener, mean, reducer = (matrix.astype(cross.dtype) for matrix in self)
        features = product(cross, whitener.mT)
        smoother = product(features, reducer.mT)
        added, removed = _times(mean, features.mT), jnp.sum(cross * smoother, -1)
        weights = _times(self.mean, self.whitener).astype(cross.dtype)
        return ProjectedRows(
            features, weights, smoother, added.astype(float), removed.astype(float)
        )


class ProjectedRows(NamedTuple):
    """q at n rows. Its methods take each row's site, as its precision λ and its slope ∂E/∂mean."""

    features: Array  # a, (n, M)
    weights: Array  # Wᵀ·m, (M,)
    smoother: Array  # aᵀ·(I − S)·W, (n, M)
    added_mean: Array  # f's mean less the prior's: weights · k(Z, x), (n,)
    removed_variance: Array  # the prior's variance less f's: smoother · k(Z, x), (n,)

    def site_sums(self, slope: Array, precision: Array) -> SiteSums:
        """What these rows say of v."""
        slope, precision = (column.astype(self.features.dtype) for column in (slope, precision))
        weighted = precision[..., None, :] * self.features.mT
        return SiteSums(product(weighted, self.features), _times(slope, self.features))

    def covariance_gradients(self, slope: Array, precision: Array) -> tuple[Array, Array]:
        """∂E/∂k(X, Z) with W held; and its transpose times the features, for the part through W."""
        slope, precision = (column.astype(self.features.dtype) for column in (slope, precision))
        each = slope[..., None] * self.weights[..., None, :] + precision[..., None] * self.smoother
        by_cross = each.reshape(-1, *self.features.shape).sum(0)
        return by_cross, product(by_cross.mT, self.features)

    def trend_sums(self, precision: Array, basis: Array, basis_at_points: Array) -> TrendSums:
        """From the mean's basis at the rows, (n, p), and at the inducing points, (M, p)."""
        residual = basis - self.smoother @ basis_at_points
        weighted = precision[..., None] * residual
        return TrendSums(self.features.mT @ weighted, residual.mT @ weighted)


class WhitenedPosterior(NamedTuple):
    """q(v) = N(m, S): the prior N(0, I) times the factor `natural`, normalised."""

    natural: NaturalParameters
    root: Any  # lower triangular, with S = rootᵀ·root
    projection: Projection
    divergence: Any  # KL(q ‖ prior)

    @classmethod
    def zeros(cls, points: NDArray, latent_shape: tuple[int, ...]) -> "WhitenedPosterior":
        """No data and no prior yet, in NumPy: `carry_over` brings the first prior."""
        size = points.shape[-2]
        vector, matrix = np.zeros((*latent_shape, size)), np.zeros((*latent_shape, size, size))
        projection = Projection(np.zeros((*points.shape[:-1], size)), vector, matrix)
        return cls(NaturalParameters(matrix, vector), matrix, projection, np.zeros(()))

    def target(self, sums: SiteSums) -> NaturalParameters:
        """The natural parameters of the sites in `sums`: where a whole natural step ends."""
        precision = (sums.precision + sums.precision.mT) / 2
        shift = sums.mean_gradient + (precision @ self.projection.mean[..., None])[..., 0]
        return NaturalParameters(precision, shift)

    def in_nats(self, change: NaturalParameters) -> NDArray:
        """A change of `natural` as a vector whose squares add up to about the KL that it causes."""
        slope = change.shift[..., None] - change.precision @ self.projection.mean[..., None]
        by_covariance = self.root @ change.precision @ self.root.mT
        return np.append(self.root @ slope / np.sqrt(2), by_covariance / 2)

    def prior_gradient(self, sums: SiteSums, through_whitener: Array) -> PriorChange:
        """The ELBO's gradient in a small `PriorChange`, if `carry_over` then follows it.

        `through_whitener` is the second result of `covariance_gradients`, summed over the rows.
        With v = (I + D)·v′ + offset and r = ∂ELBO/∂m, carrying q over changes the ELBO by
        mᵀ·D·S·r − (r − S·r)ᵀ·(D·m + offset), where D = W·(d cross_covariance − ½·d covariance)·Wᵀ.
        The change through S is left out: it is 0 at the best S, and small near it.
        """
        whitener, mean, _ = self.projection
        residual = sums.mean_gradient - mean
        newton = jnp.vecmat(jnp.matvec(self.root, residual), self.root)
        # A row for each of the functions that share a kernel.
        weights, prior_part, data_part = (
            vector.reshape(*whitener.shape[:-2], -1, mean.shape[-1]) @ whitener
            for vector in (mean, newton, residual - newton)
        )
        by_cross = weights.mT @ prior_part - data_part.mT @ weights
        by_covariance = -(through_whitener @ whitener + by_cross) / 2
        return PriorChange(by_covariance, by_cross, -data_part.reshape(mean.shape))

    def of_latent(self, k: int) -> "WhitenedPosterior":
        """q's factor for one of several latents with a kernel each. `divergence` stays whole."""
        natural, root, projection = jax.tree.map(lambda part: part[k], self[:3])
        return WhitenedPosterior(natural, root, projection, self.divergence)

    def predictor(self, points: Any) -> FactoredPredictor:
        """The posterior at any input. `points` leaves out any padding. NumPy compiles nothing."""
        size = len(points)
        whitener, root = self.projection.whitener[:size, :size], self.root[..., :size, :size]
        weights = self.projection.mean[..., :size] @ whitener
        return FactoredPredictor(points, weights.T, whitener, root @ whitener)

    def mean_uncertainty(self, mean: Mean, points: NDArray, sums: TrendSums) -> MeanUncertainty:
        """For a learned mean, from sums over all rows. `points` leaves out any padding.

        Each basis function h is fitted as if it were data: the least value of ‖c‖² + Σ λ·(h − aᵀc)²
        is its information. One Newton step from the smoother's c finds that without cancellation.
        """
        basis = mean.basis(points)
        size, terms = basis.shape
        whitener, root = self.projection.whitener[:size, :size], self.root[..., :size, :size]
        first = self.projection.reducer[..., :size, :size].mT @ basis
        step = root @ (sums.cross[..., :size, :terms] - first)
        information = first.mT @ first + sums.squares[..., :terms, :terms] - step.mT @ step
        return MeanUncertainty.of(mean, whitener.T @ (first + root.mT @ step), information)


def condition_whitened(whitener: Array, natural: NaturalParameters) -> WhitenedPosterior:
    """Multiply N(0, I) by the data's factor. NaN if the result is no proper Gaussian."""
    identity = jnp.eye(whitener.shape[-1])
    natural = natural._replace(precision=(natural.precision + natural.precision.mT) / 2)
    root = inverse_root(identity + natural.precision)
    covariance = root.mT @ root
    mean = jnp.vecmat(jnp.matvec(root, natural.shift), root)
    variances, pivots = (jnp.diagonal(matrix, 0, -2, -1) for matrix in (covariance, root))
    divergence = jnp.sum(variances + mean**2 - 1 - 2 * jnp.log(pivots)) / 2
    projection = Projection(whitener, mean, whitener.mT @ (identity - covariance))
    return WhitenedPosterior(natural, root, projection, divergence)


def inducing_covariances(
    kernel: Kernel, old: Array, new: Array, jitter: Any
) -> tuple[Array, Array]:
    """k(new, new) and k(old, new) for inducing points that moved, each with its own small noise."""
    size = len(new)
    nugget = (jitter * jnp.mean(kernel.diagonal(new)) + 1e-300) * jnp.eye(size)
    both = kernel.cross(jnp.concatenate([new, old]), new)
    # Not by broadcasting: its gradient, a sum over an axis of 2, is very slow on several threads.
    return both[:size] + nugget, both[size:] + nugget


def carry_over(
    whitener: Array, natural: NaturalParameters, change: PriorChange, count: Any
) -> tuple[Array, NaturalParameters]:
    """The new prior's W, and the data's factor restated so that it says the same of f.

    The old whitened values are taken at their mean given the new ones: v = matrix·v′ + offset.
    Only the first `count` points are real. The rest are padding, which a zero in W hides from rows.
    """
    identity = jnp.eye(whitener.shape[-1])
    is_real = jnp.arange(len(identity)) < count
    new_whitener = inverse_root(jnp.where(is_real & is_real[:, None], change.covariance, identity))
    new_whitener *= is_real
    matrix = whitener @ change.cross_covariance @ new_whitener.mT
    precision, shift = natural
    shift -= jnp.matvec(precision, _times(change.mean_change, whitener.mT))
    return new_whitener, NaturalParameters(matrix.mT @ precision @ matrix, _times(shift, matrix))


def _times(vectors: Array, matrices: Array) -> Array:
    """Each latent function's row vector times its own matrix, or times the one that all share."""
    if matrices.ndim == 2:
        return product(vectors, matrices)
    return product(vectors[:, None], matrices)[:, 0]


class InducingConditioned(NamedTuple):
    """The best q(v) for given sites. `log_evidence` is Titsias's (2009) lower bound."""

    points: Array
    posterior: WhitenedPosterior
    mean: Array
    variance: Array
    log_evidence: Array

    def marginals(self) -> tuple[Array, Array]:
        """The mean and variance of f at the training rows."""
        return self.mean, self.variance

    def predictor(self) -> FactoredPredictor:
        """The posterior at any input."""
        return self.posterior.predictor(self.points)


class Inducing(NamedTuple):
    """The solver for training rows `X` through M inducing `points`. It costs O(n·M²)."""

    X: Any
    points: Any

    def condition(self, kernel: Kernel, mean: Mean, sites: Sites) -> InducingConditioned:
        """Multiply the prior by one site a training row."""
        points, prior_mean = self.points, mean(self.X)
        covariance, _ = inducing_covariances(kernel, points, points, INDUCING_JITTER["float64"])
        whitener, cross = inverse_root(covariance), kernel.cross(self.X, points)
        features, shift = cross @ whitener.T, sites.shift - sites.precision * prior_mean
        precision = (sites.precision.T[..., None, :] * features.T) @ features
        posterior = condition_whitened(whitener, NaturalParameters(precision, shift.T @ features))
        rows = posterior.projection.at(cross)
        centre = prior_mean + rows.added_mean.T
        variance = jnp.maximum(kernel.diagonal(self.X) - rows.removed_variance, 0).T
        expected = jnp.sum(sites.shift * centre - sites.precision * (centre**2 + variance) / 2)
        return InducingConditioned(
            points, posterior, centre, variance, expected - posterior.divergence
        )
