"""What a sampler must offer, and a set of chains that runs one in compiled blocks."""

from concurrent.futures import Executor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.compiling import jit_sampler_for
from autoconj.errors import NumericalError
from autoconj.gp.free import FreeParameters
from autoconj.runtime import numerics
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.warmup import Warmup, pooled

# Enough iterations to hide Python's overhead; a block's draws take this many rows of memory.
LONGEST_BLOCK = 256
# Chains start this many natural steps apart, so that R̂ can see one that has not mixed.
START_DISPERSION = 0.5
# On a CPU it runs twice as fast as the default generator, and compiles faster.
_GENERATOR = "philox4x32"

# u, f and the step's statistics, each with iterations on the first axis.
Block = tuple[Any, Any, dict[str, Any]]
# The same on the host: draws by name, in the user's units, and statistics.
Rows = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]


class Sampler(Protocol):
    """A Markov kernel, as a pytree of pure functions."""

    def init(self, key: Array) -> Any:
        """A first state, at a random place."""

    def init_at(self, u: Array, f: Array) -> Any:
        """A first state, at this place."""

    def step(self, key: Array, state: Any, clock: Clock) -> tuple[Any, dict[str, Array]]:
        """The next state, with "accept_<move>" rates and the count of "cubic_ops"."""

    def record(self, state: Any) -> tuple[Array, Array]:
        """The unconstrained parameters u, and f."""

    def describe(self) -> tuple[str, ...]:
        """The moves of one iteration, in words."""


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
    return _strongly_typed(sampler.init(_key(seed, chain, 0)))


@jax.jit
def state_at(sampler: Sampler, u: Array, f: Array) -> Any:
    """The start of a chain that goes on from (u, f)."""
    return _strongly_typed(sampler.init_at(u, f))


def _strongly_typed(state: Any) -> Any:
    """Weak types would differ from those of later states, and compile `advance` twice."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


def advance(
    sampler: Sampler, state: Any, seed: Array, chain: Array, done: Array, clock: Clock, count: Array
) -> tuple[Any, Block]:
    """Run `count` ≤ LONGEST_BLOCK iterations after `done`; the block's later rows are padding."""

    @jax.jit  # traced once, for both its shapes and its work
    def iterate(state: Any, index: Array) -> tuple[Any, Block]:
        key = _key(seed, chain, done + index + 1)
        state, info = sampler.step(key, state, clock._replace(iteration=clock.iteration + index))
        return state, (*sampler.record(state), {k: jnp.asarray(v, float) for k, v in info.items()})

    def body(index: Array, carry: tuple[Any, Block]) -> tuple[Any, Block]:
        state, row = iterate(carry[0], index)
        return state, jax.tree.map(lambda rows, new: rows.at[index].set(new), carry[1], row)

    shapes = iterate.eval_shape(state, count)[1]
    empty = jax.tree.map(lambda s: jnp.zeros((LONGEST_BLOCK, *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (state, empty))


class Chains:
    """Chains that advance in step, so that at any time they form one result.

    `draws` and `stats` map names to arrays (chains, draws, ...), of which `kept` draws are filled.
    Statistics are summed over the iterations that thinning drops.
    """

    def __init__(
        self,
        sampler: Sampler,
        free: FreeParameters,
        method: str,
        draws: int,
        warmup: Warmup,
        chains: int,
        thin: int,
        seed: int,
    ) -> None:
        self.sampler, self.free, self.method = jax.device_put(sampler), free, method
        self.length, self.warmup, self.thin, self.seed = draws, warmup.length, thin, seed
        self._schedule = warmup
        # The last two are 0 unless the chains warmed up again, to resume another release's run.
        self.done, self.warmup_began, self.earlier_draws = 0, 0, 0
        self.states = [first_state(self.sampler, seed, chain) for chain in range(chains)]
        self._advance = jit_sampler_for(len(self.sampler.record(self.states[0])[1]), advance)
        self.latest: list[Rows] | None = None
        # An empty block compiles once, before the threads would each try to.
        self.draws, self.stats = jax.tree.map(
            lambda rows: np.zeros((chains, draws, *rows.shape[1:])), self._advance_chain(0, 0)[1]
        )

    @property
    def total(self) -> int:
        """The number of iterations in the whole run."""
        return self.warmup_began + self.warmup + (self.length - self.earlier_draws) * self.thin

    @property
    def kept(self) -> int:
        return self.earlier_draws + max(self._iteration - self.warmup, 0) // self.thin

    @property
    def _iteration(self) -> int:
        return self.done - self.warmup_began

    def advance(self, count: int, pool: Executor) -> None:
        """Run every chain for up to `count` iterations."""
        count = self._schedule.until_pooled(self._iteration, min(count, self.total - self.done))
        chains = range(len(self.states))
        states, blocks = zip(
            *pool.map(lambda c: self._advance_chain(c, count), chains), strict=True
        )
        if self._iteration + count in self._schedule.pooled_after:
            states = jax.device_put(tuple(pooled(states)))
        sampled = self._iteration - self.warmup + np.arange(count)
        slots, is_sampling = self.earlier_draws + sampled // self.thin, sampled >= 0
        is_kept = is_sampling & (sampled % self.thin == self.thin - 1)
        for chain, (draws, stats) in enumerate(blocks):
            for name, values in draws.items():
                self.draws[name][chain, slots[is_kept]] = values[is_kept]
            for name, values in stats.items():
                np.add.at(self.stats[name][chain], slots[is_sampling], values[is_sampling])
        self.states, self.latest, self.done = list(states), list(blocks), self.done + count

    def result(self) -> Rows:
        """The kept draws, with mean acceptance rates; or, with none yet, the latest iterations."""
        if not self.kept:
            return jax.tree.map(lambda *rows: np.stack(rows), *(self.latest or []))
        draws, sums = jax.tree.map(lambda rows: rows[:, : self.kept], (self.draws, self.stats))
        return draws, {k: v / self.thin if k.startswith("accept") else v for k, v in sums.items()}

    def _advance_chain(self, chain: int, count: int) -> tuple[Any, Rows]:
        with numerics():
            done, length = np.array([self.done, count])
            pooled_chains = len(self.states) if self._schedule.is_pooled(self._iteration) else 1
            clock = Clock(*np.array([self._iteration, self.warmup, pooled_chains]))
            state, block = self._advance(
                self.sampler, self.states[chain], self.seed, chain, done, clock, length
            )
            u, f, stats = jax.tree.map(lambda rows: np.asarray(rows)[:count], block)
        if not (np.isfinite(u).all() and np.isfinite(f).all()):
            raise NumericalError(
                f"{self.method} turned non-finite by iteration {self.done + count}. Check that "
                "starting values and priors suit the units of X and y, or leave them unset."
            )
        return state, ({"f": f, **self.free.values(u)}, stats)
