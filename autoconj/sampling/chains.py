"""Compiled blocks of iterations, and the record of what a set of chains has drawn."""

from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.sampling.adaptation import Clock

LONGEST_BLOCK = 256
# On a CPU it runs twice as fast as the default generator, and compiles faster.
_GENERATOR = "philox4x32"

# u, f and the step's statistics, each with iterations on the first axis.
Block = tuple[Any, Any, dict[str, Any]]


class Sampler(Protocol):
    """A Markov kernel, as a pytree of pure functions."""

    def init(self, key: Array) -> Any:
        """A first state."""

    def step(self, key: Array, state: Any, clock: Clock) -> tuple[Any, dict[str, Array]]:
        """The next state, with "accept_<move>" rates and the count of "cubic_ops"."""

    def record(self, state: Any) -> tuple[Array, Array]:
        """The unconstrained parameters u, and f."""


@runtime_checkable
class Piloted(Sampler, Protocol):
    """A sampler that is rebuilt once in warm-up, from what all chains have seen."""

    def pilot_length(self, warmup: Any) -> Any:
        """The number of iterations before that."""

    def after_pilot(self, states: list[Any]) -> Self:
        """The sampler for the rest. Any later states must give the same one, for resuming."""


def _key(seed: Array, chain: Array, iteration: Array | int) -> Array:
    """Keys depend on the iteration alone, so neither block sizes nor resuming change a chain."""
    # A loop rather than two calls: each copy of the hash costs compile time.
    counters = jnp.array([chain, iteration])
    return jax.lax.scan(
        lambda k, c: (jax.random.fold_in(k, c), None),
        jax.random.key(seed, impl=_GENERATOR),
        counters,
    )[0]


@jax.jit
def first_state(sampler: Sampler, seed: Array, chain: Array) -> Any:
    """One chain's start."""
    state = sampler.init(_key(seed, chain, 0))
    # Weak types would differ from those of later states, and compile `advance` twice.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@jax.jit
def advance(
    sampler: Sampler, state: Any, seed: Array, chain: Array, clock: Clock, count: Array
) -> tuple[Any, Block]:
    """Run `count` ≤ LONGEST_BLOCK iterations; the block's later rows are padding."""

    @jax.jit  # traced once, for both its shapes and its work
    def iterate(state: Any, iteration: Array) -> tuple[Any, Block]:
        key = _key(seed, chain, iteration + 1)
        state, info = sampler.step(key, state, Clock(iteration, clock.warmup))
        return state, (*sampler.record(state), {k: jnp.asarray(v, float) for k, v in info.items()})

    def body(index: Array, carry: tuple[Any, Block]) -> tuple[Any, Block]:
        state, row = iterate(carry[0], clock.iteration + index)
        return state, jax.tree.map(lambda rows, new: rows.at[index].set(new), carry[1], row)

    shapes = iterate.eval_shape(state, clock.iteration)[1]
    empty = jax.tree.map(lambda s: jnp.zeros((LONGEST_BLOCK, *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (state, empty))


@dataclass
class Trace:
    """The kept draws of all chains, each array (chains, draws, ...)."""

    u: NDArray
    f: NDArray
    stats: dict[str, NDArray]  # summed over the iterations that thinning drops

    @classmethod
    def empty(cls, block: Block, chains: int, draws: int) -> "Trace":
        u, f, stats = jax.tree.map(lambda rows: np.zeros((chains, draws, *rows.shape[1:])), block)
        return cls(u, f, stats)

    def keep(self, chain: int, block: Block, sampled: NDArray, thin: int) -> None:
        """Store a block whose rows are the iterations `sampled`, counted from warm-up's end."""
        u, f, stats = block
        kept = (sampled >= 0) & (sampled % thin == thin - 1)
        self.u[chain, sampled[kept] // thin] = u[kept]
        self.f[chain, sampled[kept] // thin] = f[kept]
        for name, values in stats.items():
            np.add.at(self.stats[name][chain], sampled[sampled >= 0] // thin, values[sampled >= 0])

    def arrays(self, draws: int) -> list[NDArray]:
        """Views of the first `draws` draws of every array."""
        return [array[:, :draws] for array in (self.u, self.f, *self.stats.values())]
