"""Sampling f when every parameter is held, mostly without factorising.

A pilot of Gibbs sweeps fits one Gaussian site to each row. From then on f flows along the orbits
of the prior times those sites, and a Gibbs sweep comes in now and then, and the more often the less
the flow moves its slowest row.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from autoconj.gp.parameters import replaced
from autoconj.sampling.adaptation import Clock, choose
from autoconj.sampling.augmented.flow import (
    Gaussian,
    adapted_flow_step,
    flow,
    kicks_for,
)
from autoconj.sampling.augmented.sweep import State, Sweep

SHORTEST_WARMUP = 100
_LONGEST_PILOT = 150
_FIRST_STEP, _ACCEPTANCE = 0.3, 0.8
# Between Gibbs sweeps come this many kicks, or fewer with few rows: about twice a sweep's cost.
_KICKS_BETWEEN = 128
# The most iterations between them, if the flow moves every row as far as a Gibbs sweep does.
_LONGEST_PERIOD = 64


class Pilot(NamedTuple):
    """Running moments of each row's f and of the log likelihood's slope there."""

    centre: Any
    slope: Any
    variance: Any
    covariance: Any
    squared_jump: Any

    def updated(self, before: Array, f: Array, slope: Array, weight: Array) -> "Pilot":
        offset = f - self.centre
        share = 1 - weight
        seen = (f, slope, share * offset**2, share * offset * (slope - self.slope))
        news = Pilot(*seen, (f - before) ** 2)
        return jax.tree.map(lambda old, new: old + weight * (new - old), self, news)


class Guide(NamedTuple):
    """Sites slope·d − ½·precision·d², with d = f − centre, and the prior times those."""

    centre: Any
    slope: Any
    precision: Any
    gaussian: Gaussian
    gibbs_jump: Any


class HeldState(NamedTuple):
    gibbs: State
    pilot: Pilot
    step: Array
    squared_jump: Array  # of each row under the flow


class HeldSweep(eqx.Module):
    """A `Piloted` sampler. During the pilot its guide is the prior."""

    gibbs: Sweep
    guide: Guide

    def __init__(self, sweep: Sweep) -> None:
        self.gibbs = replaced(sweep, plain=True)
        zeros, mean = np.zeros(len(sweep.X)), sweep.free.model.mean(sweep.X)
        self.guide = Guide(mean, zeros, zeros, Gaussian(mean, *self.gibbs.held_prior), zeros)

    def pilot_length(self, warmup: Any) -> Any:
        return (warmup // 2).clip(max=_LONGEST_PILOT)

    def after_pilot(self, states: list[HeldState]) -> "HeldSweep":
        """Each site is the least-squares line through its row's slopes, so kinks are no trouble."""
        pilot = jax.tree.map(lambda *rows: np.mean(rows, axis=0), *(s.pilot for s in states))
        precision = np.maximum(-pilot.covariance / np.maximum(pilot.variance, 1e-300), 0)
        mean, _, prior_root = map(np.asarray, self.guide.gaussian)
        # QR never fails, and keeps the digits that the product's Cholesky factor would lose.
        stacked = np.vstack([np.sqrt(precision)[:, None] * prior_root, np.eye(len(mean))])
        upper = np.linalg.qr(stacked, mode="r")
        root = solve_triangular(upper, prior_root.T, trans="T", check_finite=False).T
        shift = pilot.slope + precision * (pilot.centre - mean)
        gaussian = Gaussian(mean + root @ (shift @ root), root @ root.T, root)
        guide = Guide(pilot.centre, pilot.slope, precision, gaussian, pilot.squared_jump)
        return eqx.tree_at(lambda sampler: sampler.guide, self, guide)

    def init(self, key: Array) -> HeldState:
        gibbs = self.gibbs.init(key)
        zeros = jnp.zeros_like(gibbs.f)
        return HeldState(gibbs, Pilot(gibbs.f, *[zeros] * 4), jnp.array(_FIRST_STEP), zeros)

    def record(self, state: HeldState) -> tuple[Array, Array]:
        return self.gibbs.record(state.gibbs)

    def moved_to(self, state: HeldState, u: Array, f: Array) -> HeldState:
        return state._replace(gibbs=self.gibbs.moved_to(state.gibbs, u, f))

    def step(self, key: Array, state: HeldState, clock: Clock) -> tuple[HeldState, dict[str, Any]]:
        gibbs_key, flow_key = jax.random.split(key)
        length = self.pilot_length(clock.warmup)
        piloting = clock.iteration < length
        # Tuning starts afresh with the new guide.
        tuned = jnp.where(piloting, clock.iteration, clock.iteration - length)
        step = jnp.where(tuned == 0, _FIRST_STEP, state.step)
        weight = 3 / (tuned + 3.0)

        def swept() -> tuple[Array, Pilot]:
            f = self.gibbs.step(gibbs_key, state.gibbs, clock)[0].f
            pilot = state.pilot.updated(state.gibbs.f, f, jax.grad(self._log_likelihood)(f), weight)
            return f, choose(piloting, pilot, state.pilot)

        due = piloting | (clock.iteration % self._period(state, clock) == 0)
        before, pilot = jax.lax.cond(due, swept, lambda: (state.gibbs.f, state.pilot))
        f, acceptance = flow(flow_key, self._log_remainder, self.guide.gaussian, before, step)
        change = jnp.where(clock.adapting, weight, 0) * ((f - before) ** 2 - state.squared_jump)
        restarted = Clock(tuned, clock.warmup - clock.iteration + tuned)
        step = adapted_flow_step(step, acceptance, restarted, _ACCEPTANCE)
        state = HeldState(state.gibbs._replace(f=f), pilot, step, state.squared_jump + change)
        return state, {"accept_f": acceptance, "cubic_ops": due}

    def _period(self, state: HeldState, clock: Clock) -> Array:
        """Iterations from one Gibbs sweep to the next. It is constant once warm-up has ended."""
        budget = min(_KICKS_BETWEEN, len(state.squared_jump) // 2)
        by_cost = budget // (kicks_for(state.step) + 2)  # a flow costs two kicks beyond its own
        # A row with two modes may change between them only in a Gibbs sweep.
        slowest = jnp.min(state.squared_jump / (self.guide.gibbs_jump + 1e-300))
        by_need = _LONGEST_PERIOD * jnp.where(clock.adapting, 1, slowest)
        return jnp.fmax(jnp.minimum(by_cost, by_need), 1).astype(int)

    def _log_likelihood(self, f: Array) -> Array:
        return jnp.sum(self.gibbs.free.model.likelihood.log_density(self.gibbs.obs, f))

    def _log_remainder(self, f: Array) -> Array:
        offset = f - self.guide.centre
        sites = offset * (self.guide.slope - 0.5 * self.guide.precision * offset)
        return self._log_likelihood(f) - jnp.sum(sites)
