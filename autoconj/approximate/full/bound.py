"""The ELBO of the full GP, maximised over Gaussian sites at given parameters.

For a bound Σ E(m, v) − KL, the natural-gradient step moves to the sites λ = −2·∂E/∂v and
η = ∂E/∂m + λ·m. For the augmented bound these are the closed-form CAVI updates, and a whole step
always gains. For the exact bound a step is shortened until it does.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.ascent import Point
from autoconj.approximate.compiling import compile_ahead, jit_for
from autoconj.approximate.full.problem import Prior, Problem, Sensitivity, Values
from autoconj.approximate.full.signed import Signed, condition_signed, shared_posterior
from autoconj.gp.posterior import GaussianPosterior
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.expectation import augmented_bound, expected_log_density
from autoconj.likelihood.quadrature import normal_points

MAX_UPDATES = 500
_REMEMBERED = 6
_SHORTEST_STEP = 1e-12
_ROUNDING = 1e-14
_JOINT_POINTS = 256
# What may be left to gain, in nats, when the updates run out or quadrature error stops them.
_LEFT_AT_LAST, _LEFT_WHEN_STUCK = 1e-7, 0.05
# Site precisions, relative to the prior's, tried when there is no augmentation to start from.
_FIRST_PRECISIONS = (1.0, 1e2, 1e4, 1e7)


class State(NamedTuple):
    """q(f). Sites are (2, n[, K]): precisions, and shifts for f less a fixed origin."""

    sites: NDArray
    parts: list[Signed]  # one a latent function
    mean: NDArray
    variance: NDArray
    target: NDArray  # the sites after a whole natural-gradient step

    def posterior(self, K: NDArray, X: NDArray) -> GaussianPosterior:
        """The posterior at any input."""
        if self.mean.ndim == 1:
            return self.parts[0].posterior(X)
        return shared_posterior(K, self.sites[0], self.parts, X)


def _exact_terms(
    likelihood: BaseLikelihood, obs: dict[str, Array], mean: Array, variance: Array
) -> Array:
    if likelihood.support != "categorical":
        return expected_log_density(likelihood, obs, mean, variance)
    # That function estimates ∂E/∂v apart from E, but steps judged by E need E's own derivative.
    points = normal_points(_JOINT_POINTS, likelihood.latents)[:, None]
    return likelihood.log_density(obs, mean + jnp.sqrt(variance) * points).mean(axis=0)


def _row_terms(
    likelihood: BaseLikelihood,
    obs: dict[str, Array],
    counted: Array,
    values: Values,
    marginals: Array,
    exact: bool,
) -> tuple[Array, tuple[Values, Array]]:
    def total(values: Values, marginals: Array) -> Array:
        expectation = _exact_terms if exact else augmented_bound
        return jnp.vdot(counted, expectation(likelihood.with_values(values), obs, *marginals))

    return jax.value_and_grad(total, argnums=(0, 1))(values, marginals)


class Bound:
    """The augmented or the exact bound as an objective. Each improvement goes to `offer`."""

    def __init__(self, problem: Problem, exact: bool, offer: Callable[[Point], None]) -> None:
        self.problem, self.exact, self.offer = problem, exact, offer
        padding, likelihood = problem.padding, problem.model.likelihood
        obs = {name: column[padding] for name, column in problem.data.obs.items()}
        counted = (np.arange(len(padding)) < problem.rows).astype(float)
        self._arguments = jax.device_put((likelihood, obs, counted))
        self._row_terms = jit_for(problem.rows, _row_terms, "exact")
        _, mean, values = problem.stand_ins()
        self._in_closed_form = likelihood.is_super_gaussian and not exact
        if values or not self._in_closed_form:
            compile_ahead(self._row_terms, *self._arguments, values, np.stack([mean, mean]), exact)
        problem.compile_gradient()
        # Shifts are kept about the first prior mean, so an offset in y costs no digits.
        self._origin = problem.prior(np.zeros(problem.free.size)).mean
        self._changes: deque[tuple[NDArray, NDArray]] = deque(maxlen=_REMEMBERED)
        self._step = 1.0

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """Update the sites at u until less than `tolerance` is left to gain."""
        point: Point | None
        if near is not None and near.prior.u is u:
            point = near
        elif near is not None:
            point = self._carried_over(self.problem.prior(u), near.state)
        else:
            point = self._from_nothing(self.problem.prior(u))
        if point is None:
            return None
        for _ in range(MAX_UPDATES):
            self.offer(point)
            left = self._left(point.state)
            if left < tolerance:
                return point._replace(settled=True)
            improved = self._improved(point)
            if improved is None:
                return point._replace(settled=left < _LEFT_WHEN_STUCK)
            point = improved
        return point._replace(settled=left < _LEFT_AT_LAST)

    def gradient(self, point: Point) -> NDArray:
        """Where the sites are optimal, the bound's gradient is that of their Gaussian evidence."""
        state = point.state
        weights = np.column_stack([part.weights for part in state.parts])
        by_covariance = weights @ weights.T
        for part in state.parts:
            by_covariance -= part.shrinkage()
        by_covariance /= 2
        slopes = point.prior.likelihood_values
        if slopes:
            slopes = self._differentiated(point.prior, state.mean, state.variance)[1]
        sensitivity = Sensitivity(by_covariance, weights.reshape(state.mean.shape), slopes)
        return self.problem.gradient(point.prior.u, sensitivity)

    def at_sites(self, prior: Prior, sites: NDArray) -> Point | None:
        """The bound at these sites. None unless it is finite."""
        precision, shift = sites[0], sites[1] - sites[0] * (prior.mean - self._origin)
        columns = zip(np.atleast_2d(precision.T), np.atleast_2d(shift.T), strict=True)
        parts = [part for c in columns if (part := condition_signed(prior.K, *c)) is not None]
        if len(parts) * self.problem.rows < precision.size:
            return None
        mean = prior.mean + np.column_stack([p.offset for p in parts]).reshape(precision.shape)
        variance = np.column_stack([p.variance for p in parts]).reshape(precision.shape)
        total, target = self._expected(prior, mean, variance)
        bound = total - float(sum(part.divergence for part in parts))
        if not (np.isfinite(bound + prior.penalty) and np.all(np.isfinite(target))):
            return None
        return Point(prior, bound, State(sites, parts, mean, variance, target), False)

    def _expected(self, prior: Prior, mean: NDArray, variance: NDArray) -> tuple[float, NDArray]:
        """Σ E(m, v), and the sites after a whole step."""
        if self._in_closed_form:
            likelihood: Any = self.problem.model.likelihood.with_values(prior.likelihood_values)
            obs = self.problem.data.obs
            likelihood = likelihood.on_host()
            precision, shift = likelihood.augmented_sites(obs, mean, variance)
            total = likelihood.augmented_bound(obs, mean, variance).sum()
            by_mean, by_variance = shift - precision * mean, -precision / 2
        else:
            total, _, (by_mean, by_variance) = self._differentiated(prior, mean, variance)
        target = np.stack([-2 * by_variance, by_mean - 2 * by_variance * (mean - self._origin)])
        return float(total), target

    def _differentiated(
        self, prior: Prior, mean: NDArray, variance: NDArray
    ) -> tuple[float, Values, NDArray]:
        """Σ E(m, v), and its gradient in the likelihood's parameters and in the marginals."""
        marginals = np.stack([mean, variance])[:, self.problem.padding]
        terms = self._row_terms(*self._arguments, prior.likelihood_values, marginals, self.exact)
        total, (slopes, by_marginals) = jax.tree.map(np.asarray, terms)
        return total, slopes, by_marginals[:, : self.problem.rows]

    def _from_nothing(self, prior: Prior) -> Point | None:
        variance = np.broadcast_to(prior.K.diagonal(), prior.mean.T.shape).T
        if not self.exact:
            return self.at_sites(prior, self._expected(prior, prior.mean, variance)[1])
        # Under the prior, the exact expectation can overflow. Start from something narrower.
        guess = self.problem.model.likelihood.latent_guess(self.problem.data.obs)
        offset = np.asarray(prior.mean if guess is None else guess) - self._origin
        unit = np.stack([1 / variance, offset / variance])
        points = (self.at_sites(prior, precision * unit) for precision in _FIRST_PRECISIONS)
        return max(filter(None, points), key=lambda point: point.bound, default=None)

    def _carried_over(self, prior: Prior, state: State) -> Point | None:
        """The first point at new parameters, from the marginals at the old ones."""
        sites = state.sites
        if prior.likelihood_values or not self.exact:
            sites = self._expected(prior, state.mean, state.variance)[1]
        point = self.at_sites(prior, sites)
        if point is None and np.any(sites[0] < 0):
            removed = np.minimum(sites[0], 0)
            point = self.at_sites(prior, sites - [removed, removed * (state.mean - self._origin)])
        return point

    def _in_nats(self, change: NDArray, state: State) -> NDArray:
        """A change of sites, scaled so that its squares add up to about the KL it causes."""
        slope = change[1] - change[0] * (state.mean - self._origin)
        return np.append(change[0] * state.variance / 2, slope * np.sqrt(state.variance / 2))

    def _left(self, state: State) -> float:
        """About what a whole step would gain."""
        return float(np.sum(self._in_nats(state.target - state.sites, state) ** 2))

    def _improved(self, point: Point) -> Point | None:
        """One step that raises the bound. None if none does."""
        state = point.state
        rounding = _ROUNDING * (abs(point.bound) + self.problem.rows)
        for sites in self._proposals(state):
            found = self.at_sites(point.prior, sites)
            if found is None or found.bound < point.bound - rounding:
                continue
            residual = found.state.target - sites
            # Close to the top the bound cannot tell steps apart, but the residual still can.
            if found.bound <= point.bound + rounding:
                if self._left(found.state) > 0.998 * self._left(state):
                    continue
                found = found._replace(bound=max(found.bound, point.bound))
            self._changes.append((sites - state.sites, residual - (state.target - state.sites)))
            return found
        return None

    def _proposals(self, state: State) -> Iterator[NDArray]:
        """Anderson's extrapolation from the last few steps, then ever shorter plain steps."""
        residual = state.target - state.sites
        if self._changes:
            scaled = np.column_stack([self._in_nats(change, state) for _, change in self._changes])
            if np.all(np.isfinite(scaled)):
                mix = np.linalg.lstsq(scaled, self._in_nats(residual, state), rcond=1e-8)[0]
                past = [move + self._step * change for move, change in self._changes]
                yield state.sites + self._step * residual - np.tensordot(mix, past, axes=1)
            self._changes.clear()
        step, left = min(1.0, 2 * self._step), self._left(state)
        yield state.sites + step * residual
        while self.exact and step * left > _SHORTEST_STEP and step > _SHORTEST_STEP:
            self._step = step = step / 3
            yield state.sites + step * residual
