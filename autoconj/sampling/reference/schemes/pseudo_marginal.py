"""PM (Filippone and Girolami, 2014): parameters on an importance estimate of p(y | θ).

The chain's target is p(θ)·q(f₁)…q(f_N)·w(f_k), where q is the guide, w the importance weight and k
picks one sample. Summed over k it holds the paper's estimate, and (θ, f_k) follows the joint
posterior. So each step puts the chain's f among N − 1 fresh samples, moves θ, and picks the next f
by weight. Updating f between steps is then valid, and also frees a chain from a lucky estimate.

With one sample this is KHR's joint proposal of θ and f (Knorr-Held and Rue, 2002).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from autoconj.sampling.adaptation import Clock
from autoconj.sampling.reference.hyper.base import Conditional
from autoconj.sampling.reference.position import Position
from autoconj.sampling.reference.schemes.base import Context
from autoconj.sampling.reference.schemes.guided import Guided, guide_of
from autoconj.sampling.transitions import Point

# The rest of warm-up takes the chain from the approximate posterior to the exact one.
_APPROXIMATE_SHARE = 0.85


class PseudoMarginal(Guided):
    """A random walk draws fresh samples with each proposal.

    Other operators need a fixed density, so they hold the normal draws behind the samples.
    """

    samples: int = eqx.field(static=True)

    def tuning_clock(self, context: Context) -> Clock:
        """A random walk is tuned on the approximate evidence, as noise would shrink it to 0."""
        iteration, warmup, _ = context.clock
        return Clock(
            iteration, _APPROXIMATE_SHARE * warmup if self.operator.is_random_walk else warmup
        )

    def refreshed(self, context: Context, position: Position) -> tuple[Position, Array | int]:
        """Any guide estimates the same evidence, so an old one can wait for the next acceptance."""
        return (
            (position, 0) if self.operator.is_random_walk else super().refreshed(context, position)
        )

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        posterior = context.posterior
        approximate = self.tuning_clock(context).adapting & self.operator.is_random_walk
        normal_key, pick_key = jax.random.split(key)
        held, fresh = jax.random.normal(normal_key, (2, len(position.f), self.samples))
        whitening, readings, _ = guide_of(position)
        held = held.at[:, 0].set(whitening.whitened(position.factor, position.white(), readings))
        # Acceptance ignores this noise, so the pick that it makes is one made afterwards.
        gumbel = jax.random.gumbel(pick_key, (self.samples,))

        def point(at: Position, z: Array) -> Point:
            whitening, readings, log_evidence = guide_of(at)
            white = whitening.unwhitened(at.factor, z, readings[:, None])
            f = at.mean + (at.factor @ white).T
            log_ratios = 0.5 * (z**2 - white**2).sum(axis=0) + whitening.log_jacobian()
            log_weights = posterior.log_likelihood(at.u, f) + log_ratios
            at = at._replace(f=f[jnp.argmax(log_weights + gumbel)])
            return self.point(
                posterior, at, jnp.where(approximate, log_evidence, logsumexp(log_weights))
            )

        proposed = fresh if self.operator.is_random_walk else held
        return self.conditional_from(context, point(position, held), lambda at: point(at, proposed))
