"""One Gibbs sweep: each move in turn, and then, in warm-up only, their tuning."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, RunningCovariance, choose
from autoconj.sampling.chains import START_DISPERSION
from autoconj.sampling.gibbs.move import AugmentedPosterior, ChainState, Info, Move, MoveContext
from autoconj.sampling.gibbs.rivals import Record, periods


class SweepTuning(NamedTuple):
    """All that warm-up learns. Dicts are by the name of a move; the last two hold only rivals."""

    moves: dict[str, Any]
    theta_moments: RunningCovariance
    records: dict[str, Record]
    periods: dict[str, Array]


class SweepState(NamedTuple):
    """What one sweep hands to the next."""

    u: Array
    f: Array
    tuning: SweepTuning
    acceptance: dict[str, Array]  # of each rival, when it last ran


class _Outcome(NamedTuple):
    ran: Any
    info: Info
    jump: Array


class Sweep(eqx.Module):
    """The sampler that runs `moves` in order. The `rivals` among them share the time."""

    posterior: AugmentedPosterior
    moves: tuple[Move, ...]
    rivals: tuple[str, ...] = eqx.field(static=True)
    first_f: tuple[Any, Any]  # the centre and spread of f where chains start

    def init(self, key: Array) -> SweepState:
        free, (centre, spread) = self.posterior.free, self.first_f
        u, noise = jnp.split(jax.random.normal(key, (free.size + centre.size,)), [free.size])
        f = centre + spread * noise.reshape(centre.shape)
        return self.init_at(free.clip(START_DISPERSION * u), f)

    def init_at(self, u: Array, f: Array) -> SweepState:
        state, zero = ChainState(u, f), jnp.zeros(())
        tuning = SweepTuning(
            {move.name: move.initial_tuning(self.posterior, u) for move in self.moves},
            RunningCovariance.initial(self.posterior.theta(u)),
            dict.fromkeys(self.rivals, Record(zero, 0 * self._coordinates(state), zero, zero)),
            dict.fromkeys(self.rivals, jnp.ones((), int)),
        )
        return SweepState(u, f, tuning, dict.fromkeys(self.rivals, zero))

    def step(self, key: Array, last: SweepState, clock: Clock) -> tuple[SweepState, dict[str, Any]]:
        state, outcomes = ChainState(last.u, last.f), {}
        for move, move_key in zip(self.moves, jax.random.split(key, len(self.moves)), strict=True):
            state, outcomes[move.name] = self._apply(move, move_key, state, last, clock)
        tuning = jax.lax.cond(
            clock.adapting,
            lambda: self._tuned(last.tuning, state, outcomes, clock),
            lambda: last.tuning,
        )
        rates = {name: outcome.info.acceptance for name, outcome in outcomes.items()}
        stats = {f"accept_{name}": jnp.mean(x) for name, x in rates.items() if x is not None}
        stats["cubic_ops"] = jnp.asarray(sum(each.info.cubic_ops for each in outcomes.values()))
        return SweepState(state.u, state.f, tuning, {n: rates[n] for n in self.rivals}), stats

    def record(self, state: SweepState) -> tuple[Array, Array]:
        return state.u, state.f

    def describe(self, states: list[SweepState]) -> tuple[str, ...]:
        def how_often(move: Move) -> str:
            found = {int(state.tuning.periods.get(move.name, 1)) for state in states}
            span = " to ".join(map(str, sorted({min(found), max(found)})))
            return "" if span == "1" else f", every {span} sweeps"

        return tuple(move.description + how_often(move) for move in self.moves)

    def _apply(
        self, move: Move, key: Array, state: ChainState, last: SweepState, clock: Clock
    ) -> tuple[ChainState, _Outcome]:
        """One step of `move`, unless it is a rival whose turn this is not."""
        context = MoveContext(
            self.posterior, last.tuning.moves[move.name], last.tuning.theta_moments
        )
        if move.name in self.rivals:
            is_due = clock.iteration % last.tuning.periods[move.name] == 0
            skipped = Info(last.acceptance[move.name], 0.0, 0.0)
            # A loop of one turn or none, because a branch would copy the state's matrices.
            moved, info = jax.lax.fori_loop(
                0,
                is_due.astype(int),
                lambda _, carry: _as_floats(move.step(key, carry[0], context)),
                (state, skipped),
            )
        else:
            is_due, (moved, info) = jnp.array(True), move.step(key, state, context)
        return moved, _Outcome(is_due, info, self._coordinates(moved) - self._coordinates(state))

    def _tuned(
        self, tuning: SweepTuning, state: ChainState, outcomes: dict[str, _Outcome], clock: Clock
    ) -> SweepTuning:
        moves, records = {}, {}
        for move in self.moves:
            (ran, info, jump), own = outcomes[move.name], tuning.moves[move.name]
            moves[move.name] = choose(ran, move.tuned(own, info, clock), own)
            if record := tuning.records.get(move.name):
                records[move.name] = choose(ran, record.updated(jump, info), record)
        moments = tuning.theta_moments.updated(self.posterior.theta(state.u), clock)
        rivals = [move for move in self.moves if move.name in self.rivals]
        return SweepTuning(moves, moments, records, periods(rivals, records, clock))

    def _coordinates(self, state: ChainState) -> Array:
        """What rivals compete to move: θ, or f if there is no θ."""
        return self.posterior.theta(state.u) if self.posterior.theta_indices else state.f.ravel()


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
