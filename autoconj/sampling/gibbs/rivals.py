"""How often each of several moves with one job runs, as warm-up decides.

A move's efficiency is its mean squared jump per unit of cost, in the coordinate where it compares
worst with its rivals. The most efficient move runs every sweep. The others run at a period, and
never stop, because warm-up may not have seen the part of the posterior that needs them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock
from autoconj.sampling.gibbs.move import Info, Move

# Every move runs in this many first sweeps, which give each a step size and a record.
_TRIAL_SWEEPS = 20
# A move that is of no use still gets this share of the time of the best.
_LEAST_SHARE = 1 / 32
# In warm-up a move must run often enough to be tuned.
_LONGEST_WARMUP_PERIOD = 8
# A move whose shortest step leaves it below this share of its target acceptance rate sticks in some
# part of the posterior, however far it jumps in the rest. On the Heart data, a sketch at 0.6 of
# its target gave a third of the effective draws a second of the exact gradient.
_LEAST_ACCEPTANCE = 0.85


class Record(NamedTuple):
    """Running means over the warm-up sweeps in which one move ran."""

    runs: Array
    squared_jump: Array  # of each coordinate
    cost: Array
    acceptance: Array

    def updated(self, jump: Array, info: Info) -> "Record":
        weight = 2 / (self.runs + 2)  # run t weighs as t, because early ones were badly tuned
        seen = (jump**2, info.cubic_ops + info.other_cost, info.acceptance)
        means = (old + weight * (new - old) for old, new in zip(self[1:], seen, strict=True))
        return Record(self.runs + 1, *means)


def periods(rivals: list[Move], records: dict[str, Record], clock: Clock) -> dict[str, Array]:
    """The sweeps between runs of each rival, after the warm-up sweep at `clock`."""
    if not rivals:
        return {}
    _, jumps, costs, rates = jax.tree.map(
        lambda *values: jnp.stack(values), *(records[move.name] for move in rivals)
    )
    rules = (move.step_size for move in rivals)
    targets = jnp.array([rule.acceptance if rule and rule.shortest else 0 for rule in rules])
    sticks = rates < _LEAST_ACCEPTANCE * targets
    jumps = jnp.where(sticks[:, None], 0, jumps) + jnp.finfo(float).tiny
    efficiency = jnp.min(jumps / jumps.sum(axis=0), axis=1) / costs
    best = jnp.argmax(efficiency)
    # Squared, so that a move half as efficient as the best loses only a tenth of the speed.
    share = jnp.fmax((efficiency / efficiency[best]) ** 2, _LEAST_SHARE)
    longest = jnp.array([move.longest_period for move in rivals])
    is_tuning = clock.iteration + 1 < clock.warmup
    longest = jnp.where(is_tuning, jnp.minimum(longest, _LONGEST_WARMUP_PERIOD), longest)
    longest = jnp.where(clock.iteration < _TRIAL_SWEEPS, 1, longest)
    period = jnp.clip(jnp.round(costs / (share * costs[best])), 1, longest).astype(int)
    return {move.name: own for move, own in zip(rivals, period, strict=True)}
