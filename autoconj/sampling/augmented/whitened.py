"""Parameters given whitened f, with ω integrated out.

With very few positives, ω says far more about a lengthscale than the labels do, and the collapsed
move creeps. This move is at its best just there, and is dropped where warm-up finds it the slower.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.gp.linalg import cholesky
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.sampling.adaptation import Clock, Tuning
from autoconj.sampling.augmented.collapsed import CollapsedMove
from autoconj.sampling.augmented.fitted_walk import adapted_angle, fitted_walk, proposals_for
from autoconj.sampling.augmented.steering import Steering
from autoconj.sampling.moves import Point

# It stays if its steps are at least this share of the collapsed move's.
_WORTHWHILE = 0.6


class WhitenedMove(NamedTuple):
    """Moves the parameters that `rival` does, while L⁻¹(f − mean) is held."""

    free: FreeParameters
    X: Array
    obs: dict[str, Array]
    rival: CollapsedMove
    steering: Steering

    def __call__(
        self,
        key: Array,
        u: Array,
        f: Array,
        prior_factor: Array,
        collapsed: Tuning,
        angle: Array,
        clock: Clock,
    ) -> tuple[Array, Array, Array, Array]:
        """The next u and f, the step's angle, and the number of factorisations."""
        free, X, indices = self.free, self.X, np.array(self.rival.indices)
        white = solve_triangular(prior_factor, f - free.model_at(u).mean(X), lower=True)

        def scored(u: Array, model: GP, f: Array) -> Point:
            log_likelihood = jnp.sum(model.likelihood.log_density(self.obs, f))
            return Point(u[indices], log_likelihood + free.log_prior(u), f)

        def target(theta: Array) -> Point:
            moved = u.at[indices].set(theta)
            model = free.model_at(moved)
            return scored(moved, model, model.mean(X) + cholesky(model.covariance(X)) @ white)

        worthwhile = angle > _WORTHWHILE * self.rival.stride(collapsed, self.steering)
        proposals = jnp.where(
            worthwhile, proposals_for(len(X), clock), jnp.where(clock.adapting, 1, 0)
        )
        start, tuning = scored(u, free.model_at(u), f), collapsed._replace(step=angle)
        point, acceptance = fitted_walk(key, target, start, tuning, proposals, clock)
        angle = adapted_angle(angle, acceptance, clock)
        return u.at[indices].set(point.position), point.extra, angle, proposals
