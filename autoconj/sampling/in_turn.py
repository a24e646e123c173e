"""A sampler made of blocks that run in turn. Each moves one latent, given the others."""

import re
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.parameters import replaced
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.chains import START_DISPERSION
from autoconj.sampling.posterior import Posterior

# u, one latent's values, the block's tuning, and the statistics of the step.
BlockStep = tuple[Array, Array, Any, dict[str, Array]]


class Block(Protocol):
    """A Markov kernel on u and on its posterior's latent, whose tuning holds all it keeps."""

    @property
    def posterior(self) -> Posterior: ...

    def initial_f(self, key: Array, u: Array) -> Array:
        """A random place for the latent to start."""

    def initial_tuning(self, u: Array) -> Any:
        """The tuning before warm-up."""

    def step_from(self, key: Array, u: Array, f: Array, tuning: Any, clock: Clock) -> BlockStep:
        """One step."""

    def describe(self) -> tuple[str, ...]:
        """Its moves, in words."""


class InTurnState(NamedTuple):
    u: Array
    latents: list[Array]  # in the model's order
    tunings: list[Any]  # one for each block


class InTurn(eqx.Module):
    """The `Sampler` that runs `blocks` in order. Every latent has at least one."""

    blocks: tuple[Block, ...]

    @property
    def _names(self) -> tuple[str, ...]:
        return self.blocks[0].posterior.free.model.likelihood.latent_names

    def init(self, key: Array) -> InTurnState:
        free = self.blocks[0].posterior.free
        u_key, *keys = jax.random.split(key, len(self._names) + 1)
        u = free.clip(START_DISPERSION * jax.random.normal(u_key, (free.size,)))
        first = {block.posterior.latent: block for block in reversed(self.blocks)}
        latents = [first[place].initial_f(own_key, u) for place, own_key in enumerate(keys)]
        return InTurnState(u, latents, [block.initial_tuning(u) for block in self.blocks])

    def init_at(self, u: Array, f: Array) -> InTurnState:
        latents = list(f.T) if len(self._names) > 1 else [f]
        return InTurnState(u, latents, [block.initial_tuning(u) for block in self.blocks])

    def step(
        self, key: Array, state: InTurnState, clock: Clock
    ) -> tuple[InTurnState, dict[str, Array]]:
        u, latents, tunings = state.u, list(state.latents), list(state.tunings)
        stats, keys = {"cubic_ops": jnp.zeros(())}, jax.random.split(key, len(self.blocks))
        for index, block in enumerate(self.blocks):
            posterior, place = block.posterior.given_others(latents), block.posterior.latent
            u, latents[place], tunings[index], own = replaced(block, posterior=posterior).step_from(
                keys[index], u, latents[place], tunings[index], clock
            )
            stats["cubic_ops"] += own.pop("cubic_ops")
            stats |= {name.replace("_", f"_{posterior.prefix}", 1): own[name] for name in own}
        return InTurnState(u, latents, tunings), stats

    def record(self, state: InTurnState) -> tuple[Array, Array]:
        return state.u, jnp.stack(state.latents, 1) if len(self._names) > 1 else state.latents[0]

    def describe(self) -> tuple[str, ...]:
        """Blocks call their latent f, so here it gets its own name."""
        return tuple(
            re.sub(r"\bf\b", self._names[block.posterior.latent], move)
            for block in self.blocks
            for move in block.describe()
        )
