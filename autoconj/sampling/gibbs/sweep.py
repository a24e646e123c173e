"""One Gibbs sweep: each move in turn, and then, in warm-up only, their tuning."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, RunningCovariance
from autoconj.sampling.gibbs.move import AugmentedPosterior, ChainState, Move, MoveContext
from autoconj.sampling.in_turn import BlockStep


class SweepTuning(NamedTuple):
    """All that warm-up learns, and all that a move keeps from one sweep to the next."""

    moves: dict[str, Any]  # by the name of each move
    theta_moments: RunningCovariance


class Sweep(eqx.Module):
    """The `Block` that runs `moves` in order, for a latent that has an augmentation."""

    posterior: AugmentedPosterior
    moves: tuple[Move, ...]
    first_f: tuple[Any, Any]  # the centre and spread of f where chains start

    def initial_f(self, key: Array, u: Array) -> Array:
        centre, spread = self.first_f
        return centre + spread * jax.random.normal(key, centre.shape)

    def initial_tuning(self, u: Array) -> SweepTuning:
        moves = {move.name: move.initial_tuning(self.posterior, u) for move in self.moves}
        return SweepTuning(moves, RunningCovariance.initial(self.posterior.theta(u)))

    def step_from(
        self, key: Array, u: Array, f: Array, tuning: SweepTuning, clock: Clock
    ) -> BlockStep:
        state, (tunings, moments), infos = ChainState(u, f), tuning, {}
        for move, move_key in zip(self.moves, jax.random.split(key, len(self.moves)), strict=True):
            context = MoveContext(self.posterior, tunings[move.name], moments)
            state, infos[move.name] = move.step(move_key, state, context)
        tunings = {m.name: m.carried(tunings[m.name], infos[m.name]) for m in self.moves}
        tuning = SweepTuning(tunings, moments)

        def tuned() -> SweepTuning:
            moves = {m.name: m.tuned(tunings[m.name], infos[m.name], clock) for m in self.moves}
            return SweepTuning(moves, moments.updated(self.posterior.theta(state.u), clock))

        rates = {name: info.acceptance for name, info in infos.items()}
        stats = {f"accept_{name}": jnp.mean(x) for name, x in rates.items() if x is not None}
        stats["cubic_ops"] = jnp.asarray(sum(info.cubic_ops for info in infos.values()))
        return state.u, state.f, jax.lax.cond(clock.adapting, tuned, lambda: tuning), stats

    def describe(self) -> tuple[str, ...]:
        return tuple(move.description for move in self.moves)
