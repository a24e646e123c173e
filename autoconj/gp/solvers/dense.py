"""The exact solver: a full GP and Gaussian sites, through one factor of B = I + Λ^½ K Λ^½.

The same code runs traced by JAX, as the samplers need, or on NumPy arrays. Only on NumPy may a
precision be negative, because the number of such rows sets the shape of a matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.kernels import Kernel
from autoconj.gp.linalg import (
    cholesky,
    column_squares,
    half_log_determinant,
    inverse_factor,
    inverse_from_factor,
    plus_identity,
    solve_factored,
    solve_lower,
)
from autoconj.gp.means import Mean
from autoconj.gp.solvers.per_latent import PerLatent
from autoconj.gp.solvers.predictor import FactoredPredictor
from autoconj.likelihood.sites import Sites
from autoconj.likelihood.special import namespace

# A site with |λ|·variance below this is never divided by: that would lose over four digits.
_WEAK = 1e-4


class DenseConditioned(NamedTuple):
    """N(prior_mean, K) times sites, normalised; NaN if that is no proper Gaussian.

    Vectors are (n,) and matrices (n, n). The posterior covariance is K − K·W·K, with
    W = (K + Λ⁻¹)⁻¹ = Λ^½·B⁻¹·Λ^½ − Aᵀ·A. B counts a negative precision as 0, and A, the
    `added_factor`, gives back the variance that such sites add.
    """

    covariance: Array  # the prior's K
    sites: Sites
    root_precision: Array  # Λ^½
    factor: Array  # the lower Cholesky factor of B
    added_factor: Array  # (J, n), for J negative precisions
    weights: Array  # α = K⁻¹(mean − prior_mean), found without inverting K
    mean: Array
    complexity: Array  # ½·αᵀKα + ½·log|I + KΛ|: what the log evidence loses to the prior
    inputs: Any = None  # the training rows, which only a predictor needs

    @property
    def log_evidence(self) -> Array:
        """log ∫ prior · Π sites df."""
        precision, shift = self.sites
        return (shift - precision * self.mean / 2) @ self.mean - self.complexity

    def marginals(self) -> tuple[Array, Array]:
        """The posterior mean and variance at each row."""
        return self.mean, self.variances()

    def variances(self) -> Array:
        """The posterior variance at each row: (1 − Wᵢᵢ/λ)/λ, which costs no matrix product."""
        xp, prior = namespace(self.factor), self.covariance.diagonal()
        removed_factor = inverse_factor(self.factor) * self.root_precision
        faint = abs(self.sites.precision) * prior < _WEAK
        precision = xp.where(faint, 1, self.sites.precision)
        explained = (
            1 - (column_squares(removed_factor) - column_squares(self.added_factor)) / precision
        )
        # That cancels under a weak site, while k − (K·W·K)ᵢᵢ cancels under a strong one.
        weak = faint | ((abs(explained) < _WEAK) & (precision * prior < 1))
        rows = np.flatnonzero(weak) if xp is np else slice(None)
        columns = self.covariance[rows].T
        removed = column_squares(removed_factor @ columns) - column_squares(
            self.added_factor @ columns
        )
        if xp is jnp:
            return jnp.maximum(jnp.where(weak, prior - removed, explained / precision), 0)
        variances = explained / precision
        variances[rows] = prior[rows] - removed
        return variances

    def cavities(self, copies: Any = 1.0) -> tuple[Array, Array, Array]:
        """Each marginal's mean and variance without its own site, and the ratio of variances.

        Where a site stands for several `copies` of a row, the cavity lacks one of them.
        """
        variance = self.variances()
        xp = namespace(variance, copies)
        share = 1 / xp.maximum(copies, 1)
        ratio = xp.maximum(1 - share * self.sites.precision * variance, 1e-15)
        return self.mean - variance / ratio * share * self.weights, variance / ratio, ratio

    def divergence(self, variances: Array) -> Array:
        """KL(posterior ‖ prior), given `variances()`."""
        return self.complexity - self.sites.precision @ variances / 2

    def draw(self, key: Array, prior_factor: Array) -> Array:
        """A draw of f, given the Cholesky factor of K and no negative precision. It costs O(n²)."""
        return self.mean + self.deviation(jax.random.normal(key, (2, len(self.mean))), prior_factor)

    def deviation(self, noise: Array, prior_factor: Array) -> Array:
        """f − mean, from standard normal `noise` (2, n): a prior draw, corrected by the sites."""
        prior_draw, root_precision = prior_factor @ noise[0], self.root_precision
        correction = root_precision * solve_factored(
            self.factor, root_precision * prior_draw + noise[1]
        )
        return prior_draw - self.covariance @ correction

    def covariance_root(self, prior_factor: Any) -> Any:
        """R such that R·Rᵀ is the posterior covariance, on NumPy and with no negative precision."""
        # QR keeps the digits that a Cholesky factor of I + Lᵀ·Λ·L would lose.
        stacked = np.vstack([self.root_precision[:, None] * prior_factor, np.eye(len(self.mean))])
        return solve_lower(np.transpose(np.linalg.qr(stacked, mode="r")), prior_factor.T).T

    def evidence_gradient(self) -> Array:
        """∂ log evidence / ∂K = (α·αᵀ − W)/2; for the prior mean the gradient is `weights`."""
        inverse = inverse_from_factor(self.factor)
        inverse *= self.root_precision / 2
        inverse *= self.root_precision[:, None]
        if not len(self.added_factor):
            return self.weights[:, None] * (self.weights / 2) - inverse
        rows = np.vstack([self.weights, self.added_factor])
        return rows.T @ (rows / 2) - inverse

    def predictor(self) -> FactoredPredictor:
        """The posterior at any input."""
        removed_factor = inverse_factor(self.factor) * self.root_precision
        return FactoredPredictor(self.inputs, self.weights, removed_factor, self.added_factor)


class SeveralConditioned(NamedTuple):
    """Latent functions that are independent given their sites. Vectors are (n, L)."""

    parts: Sequence[DenseConditioned]

    @property
    def log_evidence(self) -> Any:
        return sum(part.log_evidence for part in self.parts)

    def marginals(self) -> tuple[Array, Array]:
        means, variances = zip(*(part.marginals() for part in self.parts), strict=True)
        stack = namespace(*means).column_stack
        return stack(means), stack(variances)

    def divergence(self, variances: Array) -> Any:
        return sum(part.divergence(own) for part, own in zip(self.parts, variances.T, strict=True))

    @property
    def weights(self) -> Array:
        return namespace(self.parts[0].weights).column_stack([p.weights for p in self.parts])

    def evidence_gradient(self) -> Any:
        """(n, n) if the functions share K, and otherwise (L, n, n)."""
        gradients = (part.evidence_gradient() for part in self.parts)
        return (
            sum(gradients) if self._shares_kernel else namespace(self.weights).stack([*gradients])
        )

    def predictor(self) -> FactoredPredictor | PerLatent:
        parts = tuple(part.predictor() for part in self.parts)
        return FactoredPredictor.stacked(parts) if self._shares_kernel else PerLatent(parts)

    @property
    def _shares_kernel(self) -> bool:
        return self.parts[0].covariance is self.parts[-1].covariance


class Dense(NamedTuple):
    """The exact solver for the training rows `X`. It costs O(n³)."""

    X: Any

    def condition(self, kernel: Kernel, mean: Mean, sites: Sites) -> Any:
        """Multiply the prior by one site a training row."""
        return condition_dense(kernel.gram(self.X), mean(self.X), sites, self.X)


def condition_dense(covariance: Any, prior_mean: Any, sites: Sites, inputs: Any = None) -> Any:
    """`Dense.condition` for a caller who has the prior's matrix, and may use it many times.

    It gives a `DenseConditioned` for sites of shape (n,), and one a column for (n, L). Those
    columns share a covariance (n, n), or each has its own, (L, n, n).
    """
    if sites.precision.ndim == 2:
        own = [covariance] * prior_mean.shape[1] if covariance.ndim == 2 else covariance
        columns = zip(own, prior_mean.T, map(Sites, sites.precision.T, sites.shift.T), strict=True)
        return SeveralConditioned([condition_dense(*column, inputs) for column in columns])
    xp = namespace(covariance, prior_mean, *sites)
    precision, shift = sites.precision, sites.shift - sites.precision * prior_mean
    negative = np.flatnonzero(precision < 0) if xp is np else np.zeros(0, int)
    positive = Sites(precision, shift)
    if len(negative):
        positive = Sites(*np.where(precision < 0, 0, positive))
    root_precision, factor, weights = _solve_positive(covariance, positive)
    added_factor, half_log_det = xp.zeros((0, len(root_precision))), half_log_determinant(factor)
    if len(negative):
        own = Sites(precision[negative], shift[negative])
        added_factor, change, more = _solve_negative(
            covariance, root_precision, factor, weights, negative, own
        )
        weights, half_log_det = weights + change, half_log_det + more
    offset = covariance @ weights
    mean, complexity = prior_mean + offset, weights @ offset / 2 + half_log_det
    return DenseConditioned(
        covariance, sites, root_precision, factor, added_factor, weights, mean, complexity, inputs
    )


def _solve_positive(covariance: Any, sites: Sites) -> tuple[Any, Any, Any]:
    """Λ^½, the factor of B and α, for a prior mean of 0 and precisions of at least 0."""
    xp = namespace(covariance, *sites)
    root_precision = xp.sqrt(sites.precision)
    scaled = root_precision[:, None] * covariance
    scaled *= root_precision
    factor = cholesky(plus_identity(scaled))
    # α = Λ^½ B⁻¹ Λ^-½ η fails as λ → 0, and α = η − Λ^½ B⁻¹ Λ^½ K η cancels as λ → ∞.
    # α is linear in η, so each site takes the form that suits it.
    weak = sites.precision * covariance.diagonal() < _WEAK
    weak_shift = xp.where(weak, sites.shift, 0)
    right = (sites.shift - weak_shift) / xp.where(weak, 1, root_precision) - root_precision * (
        covariance @ weak_shift
    )
    return root_precision, factor, weak_shift + root_precision * solve_factored(factor, right)


def _solve_negative(
    covariance: Any, root_precision: Any, factor: Any, weights: Any, rows: Any, sites: Sites
) -> tuple[Any, Any, Any]:
    """Condition that result, with covariance Σ, on the negative sites at `rows`.

    Returns `added_factor`, and what they add to α and to ½ log |B|. With R = |Λ|^½ at those rows,
    the posterior is proper exactly if I − R·Σ·R has a Cholesky factor.
    """
    root_negative = np.sqrt(-sites.precision)
    columns = covariance[rows].T * root_negative
    removed = solve_lower(factor, root_precision[:, None] * columns)
    own_factor = cholesky(
        plus_identity(removed.T @ removed - root_negative[:, None] * columns[rows])
    )
    response = -root_precision[:, None] * solve_lower(factor, removed, transposed=True)  # K⁻¹·Σ·R
    response[rows, np.arange(len(rows))] += root_negative
    added_factor = solve_lower(own_factor, response.T)
    residual = solve_lower(own_factor, sites.shift / root_negative + weights @ columns)
    return added_factor, residual @ added_factor, half_log_determinant(own_factor)
