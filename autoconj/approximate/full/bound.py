"""The ELBO of the full GP, maximised over Gaussian sites at given hyperparameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.ascent import Point
from autoconj.approximate.full.problem import (
    DenseProblem,
    Derivatives,
    Hyperparameters,
    Values,
    diagonal,
)
from autoconj.approximate.natural_gradient import NaturalGradient, gap
from autoconj.approximate.readings import latent_guesses
from autoconj.compiling import compile_ahead, jit_for
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.expectation import expected_log_density
from autoconj.likelihood.observations import is_censored
from autoconj.likelihood.sites import Sites

# Heavy tails with tiny noise take a few hundred evaluations; most fits take ten.
MAX_EVALUATIONS = 1000
# The bound's rounding error, relative to its size.
_ROUNDING = 1e-14
# Quadrature error can leave a gap that no step closes. Up to this many nats of it are harmless.
_HARMLESS_GAP = 0.05
# A fit that is still creeping up may have many times its gap left to gain.
_NEGLIGIBLE_GAP = 1e-7
# Site precisions, relative to the prior's, tried when there is no augmentation to start from.
_FIRST_PRECISIONS = (1.0, 1e2, 1e4, 1e7)


class Variational(NamedTuple):
    """q(f), as the natural-gradient loop sees it. Sites are stacked as (2, n[, K])."""

    bound: float
    natural: NDArray  # the sites: precisions, and shifts for f less the objective's origin
    target: NDArray  # the sites after a whole step
    conditioned: Any
    mean: NDArray  # less that origin
    variance: NDArray

    def in_nats(self, change: NDArray) -> NDArray:
        slope = change[1] - change[0] * self.mean
        return np.append(change[0] * self.variance / 2, slope * np.sqrt(self.variance / 2))


def _row_terms(
    likelihood: BaseLikelihood,
    obs: dict[str, Array],
    row_weights: Array,
    values: Values,
    marginals: Array,
    exact: bool,
) -> tuple[Array, tuple[Values, Array]]:
    def total(values: Values, marginals: Array) -> Array:
        current, (mean, variance) = likelihood.with_values(values), marginals
        if exact:
            terms = expected_log_density(current, obs, mean, variance, consistent=True)
        else:
            terms = current.augmented_bound(obs, mean, variance)
        return jnp.vdot(row_weights, terms)

    return jax.value_and_grad(total, argnums=(0, 1))(values, marginals)


class Bound:
    """The augmented or the exact bound as an objective. Each improvement goes to `offer`."""

    def __init__(self, problem: DenseProblem, exact: bool, offer: Callable[[Point], None]) -> None:
        self.problem, self.exact, self.offer = problem, exact, offer
        likelihood = problem.model.likelihood
        self._arguments = jax.device_put((likelihood, problem.obs, problem.row_weights))
        self._row_terms = jit_for(
            problem.size, _row_terms, "exact", censored=is_censored(problem.obs)
        )
        _, mean, values = problem.placeholders()
        self._in_closed_form = likelihood.is_super_gaussian and not (
            exact or is_censored(problem.obs)
        )
        if values or not self._in_closed_form:
            compile_ahead(self._row_terms, *self._arguments, values, np.stack([mean, mean]), exact)
        problem.compile_gradient()
        # Shifts are kept about the first prior mean, so an offset in y costs no digits.
        self._origin = problem.at(np.zeros(problem.free.size)).mean
        self._natural_gradient = NaturalGradient()

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """Update the sites at u until less than `tolerance` is left to gain."""
        if near is None:
            first = self._first(at := self.problem.at(u))
        elif near.position.u is u:
            at, first = near.position, near.state
        else:
            first = self._carried_over(at := self.problem.at(u), near.state)
        if first is None or not np.isfinite(at.penalty):
            return None
        rounding, bound = _ROUNDING * (abs(first.bound) + self.problem.copies.sum()), first.bound
        for q in self._natural_gradient.steps(
            partial(self.at_sites, at), first, tolerance, rounding, MAX_EVALUATIONS
        ):
            bound = max(bound, q.bound)  # A step that loses only rounding is still the better q.
            self.offer(Point(at, bound, q, False))
        allowed = _NEGLIGIBLE_GAP if self._natural_gradient.exhausted else _HARMLESS_GAP
        return Point(at, bound, q._replace(bound=bound), gap(q) < allowed)

    def gradient(self, point: Point) -> NDArray:
        """Where the sites are optimal, the bound's gradient is that of their Gaussian evidence."""
        at, q = point.position, point.state
        slopes = at.likelihood_values
        if slopes:
            slopes = self._differentiated(at, self._origin + q.mean, q.variance)[1]
        derivatives = Derivatives(q.conditioned.evidence_gradient(), q.conditioned.weights, slopes)
        return self.problem.gradient(at.u, derivatives)

    def at_sites(self, at: Hyperparameters, sites: NDArray) -> Variational | None:
        """q and the bound at these sites. None unless the bound is finite."""
        prior_mean = at.mean - self._origin
        conditioned = self.problem.condition(at, Sites(sites[0], sites[1] - sites[0] * prior_mean))
        if not np.all(np.isfinite(conditioned.weights)):
            return None
        offset, variance = conditioned.marginals()
        total, target = self._expected(at, prior_mean + offset, variance)
        bound = total - float(conditioned.divergence(variance))
        if not (np.all(variance > 0) and np.isfinite(bound) and np.all(np.isfinite(target))):
            return None
        return Variational(bound, sites, target, conditioned, prior_mean + offset, variance)

    def _expected(
        self, at: Hyperparameters, offset: NDArray, variance: NDArray
    ) -> tuple[float, NDArray]:
        """Σ E(m, v) where m is the origin plus `offset`, and the sites after a whole step."""
        mean = self._origin + offset
        if self._in_closed_form:
            likelihood: Any = self.problem.model.likelihood.with_values(at.likelihood_values)
            likelihood, obs = likelihood.on_host(), self.problem.data.obs
            precision, shift = self.problem.copies * likelihood.augmented_sites(obs, mean, variance)
            total = self.problem.copies * likelihood.augmented_bound(obs, mean, variance)
            slope = shift - precision * mean
        else:
            total, _, (slope, by_variance) = self._differentiated(at, mean, variance)
            precision = -2 * by_variance
        return float(np.sum(total)), np.stack([precision, slope + precision * offset])

    def _differentiated(
        self, at: Hyperparameters, mean: NDArray, variance: NDArray
    ) -> tuple[NDArray, Values, NDArray]:
        """Σ E(m, v), and its gradient in the likelihood's parameters and in the marginals."""
        marginals = np.stack([self.problem.padded(mean), self.problem.padded(variance)])
        terms = self._row_terms(*self._arguments, at.likelihood_values, marginals, self.exact)
        total, (slopes, by_marginals) = jax.tree.map(np.asarray, terms)
        return total, slopes, by_marginals[:, : self.problem.rows]

    def _first(self, at: Hyperparameters) -> Variational | None:
        """A first q, when there are no sites to start from."""
        variance = np.broadcast_to(diagonal(at.K), at.mean.T.shape).T
        if not self.exact:
            return self.at_sites(at, self._expected(at, at.mean - self._origin, variance)[1])
        # Under the prior, the exact expectation can overflow. Start from something narrower.
        guess = latent_guesses(self.problem.model.likelihood, self.problem.data.obs, at.mean)
        unit = np.stack([1 / variance, (guess - self._origin) / variance])
        found = (self.at_sites(at, precision * unit) for precision in _FIRST_PRECISIONS)
        return max(filter(None, found), key=lambda q: q.bound, default=None)

    def _carried_over(self, at: Hyperparameters, old: Variational) -> Variational | None:
        """The first q at new hyperparameters, from the marginals at the old ones."""
        sites = old.natural
        if at.likelihood_values or not self.exact:
            sites = self._expected(at, old.mean, old.variance)[1]
        q = self.at_sites(at, sites)
        if q is None and np.any(sites[0] < 0):
            negative = np.minimum(sites[0], 0)
            q = self.at_sites(at, sites - [negative, negative * old.mean])
        return q
