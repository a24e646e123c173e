"""Cheap parameter moves that carry f along, with ω integrated out. Each costs O(n).

Likelihood parameters move given f. A mean parameter shifts f with it, and the kernel's amplitude
stretches f about its mean. The last two go where ω pins f down but the data do not, as with rare
labels or a large kernel variance.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.kernels import Kernel, Product, Sum
from autoconj.gp.parameters import POSITIVE
from autoconj.gp.parameters.free import FreeParameters
from autoconj.sampling.adaptation import Clock, adapted_step, choose
from autoconj.sampling.moves import acceptance_probability

_PASSES = 4
_ACCEPTANCE = 0.44


class AncillaryMove(eqx.Module):
    """Metropolis steps along each of `directions` in u."""

    directions: Any  # (moves, len(u))
    stretches: Any  # (moves,): the change in log sd of f − mean for a unit step

    def __init__(self, free: FreeParameters, carry_f: bool) -> None:
        axes = np.eye(free.size)
        directions = list(axes[free.indices("likelihood", *(["mean"] if carry_f else []))])
        stretches = [0.0] * len(directions)
        amplitude = _amplitude(free.model.kernel, "kernel", free) if carry_f else []
        if amplitude:
            directions.append(axes[free.indices(*amplitude)].sum(axis=0) / free.step)
            stretches.append(0.5)
        self.directions = np.reshape(directions, (len(directions), free.size))
        self.stretches = np.array(stretches)

    def __len__(self) -> int:
        return len(self.stretches)

    def __call__(
        self,
        key: Array,
        free: FreeParameters,
        X: Array,
        obs: dict[str, Array],
        u: Array,
        f: Array,
        steps: Array,
        clock: Clock,
    ) -> tuple[Array, Array, Array, Array]:
        """The next u and f, the step sizes and the acceptance rate."""
        first_mean = free.model_at(u).mean(X)

        def carried(u: Array, log_stretch: Array) -> Array:
            shift = free.model_at(u).mean(X) - first_mean
            return f + shift + jnp.expm1(log_stretch) * (f - first_mean)

        def attempt(current: tuple, move: tuple) -> tuple[tuple, Array]:
            change, stretch, threshold = move
            u, log_stretch = current[0] + change, current[1] + stretch
            likelihood = free.model_at(u).likelihood
            log_density = jnp.sum(likelihood.log_density(obs, carried(u, log_stretch)))
            log_density += free.log_prior(u)
            acceptance = acceptance_probability(log_density - current[2])
            taken = (threshold < acceptance) | (threshold < 0)
            return choose(taken, (u, log_stretch, log_density), current), acceptance

        uniforms = jax.random.uniform(key, (2, _PASSES, len(self)))
        lengths = steps * (2 * uniforms[0] - 1)
        moves = (
            (lengths[..., None] * self.directions).reshape(-1, len(u)),
            (lengths * self.stretches).ravel(),
            uniforms[1].ravel(),
        )
        # A first, null move is always taken: it evaluates the start without compiling it twice.
        null = (jnp.zeros((1, len(u))), jnp.zeros(1), -jnp.ones(1))
        moves = jax.tree.map(lambda first, rest: jnp.concatenate([first, rest]), null, moves)
        (u, log_stretch, _), rates = jax.lax.scan(attempt, (u, jnp.zeros(()), jnp.zeros(())), moves)
        rates = rates[1:].reshape(_PASSES, -1).mean(axis=0)
        steps = adapted_step(steps, rates, _ACCEPTANCE, clock)
        return u, carried(u, log_stretch), steps, rates.mean()


def _amplitude(kernel: Kernel, name: str, free: FreeParameters) -> list[str]:
    """Learned variances that, multiplied by one number, multiply the kernel by it; or none."""
    if isinstance(kernel, Sum | Product):
        parts = [_amplitude(part, f"{name}.{i}", free) for i, part in enumerate(kernel.parts)]
        if isinstance(kernel, Product):
            return next(filter(None, parts), [])
        return [variance for part in parts for variance in part] if all(parts) else []
    variance = f"{name}.variance"
    scales_freely = variance in free.names and free.model.params[variance].bounds == POSITIVE
    return [variance] if scales_freely else []
