"""Cheap moves of single parameters, with ω integrated out. Each proposal costs O(n).

Likelihood parameters move given f. A mean parameter shifts f with it, and the kernel's amplitude
stretches f about its mean, so whitened f is held. The last two go far where ω pins f down but the
data do not, as with rare labels or a large kernel variance.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.free import FreeParameters
from autoconj.gp.kernels import Kernel, Product, Sum
from autoconj.gp.parameters import POSITIVE
from autoconj.sampling.adaptation import StepSizeRule, choose
from autoconj.sampling.gibbs.conjugate import redrawn
from autoconj.sampling.gibbs.move import (
    AugmentedPosterior,
    ChainState,
    Info,
    Move,
    MoveContext,
    Step,
)
from autoconj.sampling.transitions import acceptance_probability

# A random walk in one dimension needs about this many proposals for an independent draw.
_PASSES = 4
# With this many rounds of ω and f, Student-t's ν mixes about as fast as the lengthscales do.
_ROUNDS = 3


class SingleParameterWalk(Move):
    """Random-walk Metropolis along each of `directions` in u, each with its own step size."""

    name = "ancillary"
    description = "single parameters given f, or shifting or scaling it, by random walks"
    step_size = StepSizeRule(first=0.5, acceptance=0.44)  # the best rate in one dimension
    directions: Any  # (walks, len(u))
    stretches: Any  # (walks,): the change in log sd of f − mean for a unit step

    def __init__(
        self, free: FreeParameters, singly: Sequence[str], amplitude: Sequence[str]
    ) -> None:
        """One walk for each element of the parameters `singly`, and one for all of `amplitude`."""
        axes = np.eye(free.size)
        directions = list(axes[free.indices(*singly)])
        stretches = [0.0] * len(directions)
        if amplitude:
            directions.append(axes[free.indices(*amplitude)].sum(axis=0) / free.step)
            stretches.append(0.5)
        self.directions, self.stretches = np.array(directions), np.array(stretches)

    def initial_tuning(self, posterior: AugmentedPosterior, u: Array) -> Any:
        return jnp.full(len(self.stretches), self.step_size.first)

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, _ = context
        first_mean = posterior.mean(state.u)

        def f_at(u: Array, log_stretch: Array) -> Array:
            shift = posterior.mean(u) - first_mean
            return state.f + shift + jnp.expm1(log_stretch) * (state.f - first_mean)

        def attempt(current: tuple, proposal: tuple) -> tuple[tuple, Array]:
            change, stretch, threshold = proposal
            u, log_stretch = current[0] + change, current[1] + stretch
            log_density = posterior.log_likelihood(u, f_at(u, log_stretch))
            log_density += posterior.free.log_prior(u)
            acceptance = acceptance_probability(log_density - current[2])
            return choose(
                threshold < acceptance, (u, log_stretch, log_density), current
            ), acceptance

        uniforms = jax.random.uniform(key, (2, _PASSES, len(self.stretches)))
        lengths = tuning * (2 * uniforms[0] - 1)
        proposals = (
            (lengths[..., None] * self.directions).reshape(-1, len(state.u)),
            (lengths * self.stretches).ravel(),
            uniforms[1].ravel(),
        )
        # A first, null proposal is always taken: it evaluates the start without compiling it twice.
        null = (jnp.zeros((1, len(state.u))), jnp.zeros(1), -jnp.ones(1))
        proposals = jax.tree.map(
            lambda first, rest: jnp.concatenate([first, rest]), null, proposals
        )
        (u, log_stretch, _), rates = jax.lax.scan(attempt, (state.u, *jnp.zeros(2)), proposals)
        acceptance = rates[1:].reshape(_PASSES, -1).mean(axis=0)
        return ChainState(u, f_at(u, log_stretch)), Info(acceptance)


class WalkAndRedraw(SingleParameterWalk):
    """Walks of the likelihood's parameters alone, each followed by exact draws of ω and f.

    A parameter such as Student-t's ν, or a skew, mixes only as fast as f and ω do. A round takes
    one factorisation, as the prior stays put, so several pay where moving θ takes ten.
    """

    description = f"{_ROUNDS} times: the likelihood's parameters given f, then ω and f exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        def one_round(now: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], Array]:
            walked, info = SingleParameterWalk.step(self, keys[0], ChainState(*now), context)
            drawn = redrawn(keys[1], walked._replace(prior=state.prior), context)
            return (drawn.u, drawn.f), info.acceptance

        last, rates = jax.lax.scan(one_round, state[:2], jax.random.split(key, (_ROUNDS, 2)))
        return ChainState(*last), Info(rates.mean(axis=0), _ROUNDS)


def amplitude_names(kernel: Kernel, name: str, free: FreeParameters) -> list[str]:
    """Learned variances that, multiplied by one number, multiply the kernel by it; or none."""
    if isinstance(kernel, Sum | Product):
        parts = [amplitude_names(part, f"{name}.{i}", free) for i, part in enumerate(kernel.parts)]
        if isinstance(kernel, Product):
            return next(filter(None, parts), [])
        return [variance for part in parts for variance in part] if all(parts) else []
    variance = f"{name}.variance"
    scales_freely = variance in free.names and free.model.params[variance].bounds == POSITIVE
    return [variance] if scales_freely else []
