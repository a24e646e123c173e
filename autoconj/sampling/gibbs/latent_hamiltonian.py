"""Hamiltonian moves of f, with ω integrated out.

The target is a Gaussian times a remainder. The Gaussian's own orbits are followed exactly, and only
the remainder is felt, in kicks to the velocity (Beskos, Pinski, Sanz-Serna and Stuart, 2011). A
kick costs one product with the Gaussian's covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.observations import weights_of
from autoconj.likelihood.sites import Sites
from autoconj.sampling.adaptation import StepSizeRule
from autoconj.sampling.gibbs.conjugate import redrawn
from autoconj.sampling.gibbs.move import (
    AugmentedPosterior,
    ChainState,
    Gaussian,
    Info,
    Move,
    MoveContext,
    Step,
)
from autoconj.sampling.transitions import acceptance_probability, rotated

# In radians: just over a quarter of an orbit, which makes up for rejections. Squares of f gain a
# correlation of about 0.1 from that.
_TRAJECTORY = 1.8
# More kicks than this would cost about as much as the exact draw that they stand in for.
_MOST_KICKS = 24
# Every sweep has exact draws at this step, at which the most kicks cover half a trajectory.
_POOR_STEP = _TRAJECTORY / (2 * _MOST_KICKS)
# Exact draws never stop, as warm-up may not have seen a second mode. A default run has some thirty.
_FEWEST_EXACT_DRAWS = 1 / 32
# The sites only shape proposals, and this many updates of each kind settle them well enough.
_SITE_UPDATES = 10
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)  # these follow a kink to a few percent


class PriorHamiltonian(Move):
    """Follows the orbits of the prior.

    With rare labels or a large kernel variance, ω gives f far more precision than the data do, and
    the draw given ω is a short step. There the posterior is near the prior.
    """

    name = "f"
    description = "f by Hamiltonian Monte Carlo about its prior"
    step_size = StepSizeRule(first=0.1, acceptance=0.7, longest=_TRAJECTORY)

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, _ = context
        log_likelihood = partial(posterior.log_likelihood, state.u)
        f, info = _trajectory(key, state.prior, log_likelihood, state.f, tuning)
        return state._replace(f=f), info


class PosteriorHamiltonian(Move):
    """Follows the orbits of a Gaussian approximation to the posterior, if no parameter moves.

    That is the prior times sites slope·d − ½·precision·d², where d is f less the Gaussian's mean.
    Some sweeps begin with exact draws of ω and f, which alone can cross between distant modes.
    The more kicks a trajectory needs, the worse the approximation is, and the more sweeps do.
    """

    name = "f"
    description = "ω and f exactly, in some sweeps; then f by Hamiltonian Monte Carlo"
    # A trajectory has few kicks here, so a higher acceptance rate costs little.
    step_size = StepSizeRule(first=0.3, acceptance=0.8, longest=_TRAJECTORY)
    gaussian: Gaussian
    slope: Any
    precision: Any

    def __init__(self, posterior: AugmentedPosterior, prior: Gaussian) -> None:
        sites = _variational_sites(posterior.likelihood(), posterior.obs, prior)
        conditioned = condition_dense(prior.covariance, prior.mean, sites)
        root = conditioned.covariance_root(prior.root)
        self.gaussian = Gaussian(conditioned.mean, root @ root.T, root)
        self.slope, self.precision = conditioned.weights, sites.precision

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, _ = context

        def log_remainder(f: Array) -> Array:
            offset = f - self.gaussian.mean
            log_sites = offset * (self.slope - 0.5 * self.precision * offset)
            return posterior.log_likelihood(state.u, f) - log_sites.sum()

        turn_key, draw_key, trajectory_key = jax.random.split(key, 3)
        share = jnp.maximum((_POOR_STEP / tuning) ** 2, _FEWEST_EXACT_DRAWS)
        draws = (jax.random.uniform(turn_key) < share).astype(int)
        # A loop of one turn or none, because a branch would copy the matrices.
        state = jax.lax.fori_loop(0, draws, lambda _, now: redrawn(draw_key, now, context), state)
        f, info = _trajectory(trajectory_key, self.gaussian, log_remainder, state.f, tuning)
        return state._replace(f=f), info._replace(cubic_ops=draws)


def _variational_sites(likelihood: Any, obs: dict[str, Any], prior: Gaussian) -> Sites:
    """CAVI's sites, then moved towards the log likelihood's expected slope and curvature.

    It runs in NumPy, as compiling would take longer than the work.
    """
    mean, variance, copies = prior.mean, prior.covariance.diagonal(), weights_of(obs)
    for _ in range(_SITE_UPDATES):
        sites = Sites(*copies * np.array(likelihood.on_host().augmented_sites(obs, mean, variance)))
        mean, variance = condition_dense(prior.covariance, prior.mean, sites).marginals()
    weights = _WEIGHTS / _WEIGHTS.sum()
    for _ in range(_SITE_UPDATES):
        # Stein's identity gives both expectations from the log likelihood's values alone.
        values = likelihood.host_log_density(obs, mean + np.sqrt(variance) * _NODES[:, None])
        precision = np.maximum((weights * (1 - _NODES**2)) @ values / variance, 0)
        shift = (weights * _NODES) @ values / np.sqrt(variance) + precision * mean
        # Half steps, because whole ones oscillate where the posterior is skewed.
        halfway = (copies * np.array([precision, shift]) + sites) / 2
        sites = Sites(*np.where(np.isfinite(halfway).all(axis=0), halfway, sites))
        mean, variance = condition_dense(prior.covariance, prior.mean, sites).marginals()
    return sites


def _kicks(step: Array) -> Array:
    return jnp.clip(jnp.ceil(_TRAJECTORY / step), 1, _MOST_KICKS).astype(int)


def _trajectory(
    key: Array, gaussian: Gaussian, log_remainder: Callable[[Array], Array], f: Array, step: Array
) -> tuple[Array, Info]:
    """The next f. The angle between kicks is `step`, jittered so that it cannot resonate."""
    noise = jax.random.normal(key, (len(f) + 2, *f.shape[1:]))
    jitter, threshold = jax.scipy.special.ndtr(noise[-2:].reshape(2, -1)[:, 0])
    kicks = _kicks(step)
    angle = jnp.minimum(step, _TRAJECTORY / kicks) * (0.7 + 0.6 * jitter)

    def advance(_: Array, carry: tuple) -> tuple:
        offset, velocity = rotated(carry[0], carry[1], angle / 2)
        impulse = angle * jax.grad(log_remainder)(gaussian.mean + offset)
        kick = gaussian.covariance @ impulse
        # Rotations conserve the Gaussian's energy, and a kick's change to it needs no inverse.
        gain = impulse * (velocity + 0.5 * kick)
        return *rotated(offset, velocity + kick, angle / 2), carry[2] + gain

    begin = (f - gaussian.mean, gaussian.root @ noise[:-2], jnp.zeros_like(f))
    offset, _, gained = jax.lax.fori_loop(0, kicks, advance, begin)
    ends = jnp.stack([f, gaussian.mean + offset])
    before, after = jax.vmap(log_remainder)(ends)
    acceptance = acceptance_probability(after - before - gained.sum())
    return jnp.where(threshold < acceptance, ends[1], f), Info(acceptance)
