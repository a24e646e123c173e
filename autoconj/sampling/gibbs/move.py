"""What a move is, the state that it changes, and the posterior that it draws from."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from autoconj.gp.linalg import cholesky
from autoconj.gp.solvers import DenseConditioned
from autoconj.sampling.adaptation import Clock, RunningCovariance, StepSizeRule
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
from autoconj.sampling.posterior import Posterior


class Gaussian(NamedTuple):
    mean: Any  # (n,), or (n, K) for latent functions that share the covariance
    covariance: Any
    root: Any  # root·rootᵀ is the covariance


class AugmentedPosterior(Posterior):
    """The posterior, with θ: the part of u that can move given ω with f integrated out."""

    theta_indices: tuple[int, ...] = eqx.field(static=True)
    fixed_prior: tuple[Any, Any] | None  # K and its factor, if no kernel parameter is learned
    sources: Any  # as in `AugmentedRows`

    def theta(self, u: Array) -> Array:
        return u[np.array(self.theta_indices, int)]

    def with_theta(self, u: Array, theta: Array) -> Array:
        return u.at[np.array(self.theta_indices, int)].set(theta)

    def covariance(self, u: Array) -> Array:
        return super().covariance(u) if self.fixed_prior is None else self.fixed_prior[0]

    def prior(self, u: Array, covariance: Array) -> tuple[Gaussian, int]:
        """The prior of f, given its covariance at u, and the factorisations that it took."""
        if self.fixed_prior is None:
            return Gaussian(self.mean(u), covariance, cholesky(covariance)), 1
        return Gaussian(self.mean(u), *self.fixed_prior), 0


class ChainState(NamedTuple):
    """A chain's place. The last three are set by one move for later moves of the same sweep."""

    u: Array
    f: Array
    augmented: AugmentedRows | Any = None
    conditioned: DenseConditioned | Any = None  # p(f | u, ω, y)
    prior: Gaussian | Any = None  # p(f | u)


class Info(NamedTuple):
    """What one step reports."""

    acceptance: Any = None  # None for an exact draw
    cubic_ops: Any = 0  # factorisations, inverses and products of n × n matrices
    tuning_data: Any = None  # whatever else its `carried` and `tuned` read


Step = tuple[ChainState, Info]


class MoveContext(NamedTuple):
    """All that a step may read beside the state."""

    posterior: AugmentedPosterior
    tuning: Any  # the move's own: for most, a step size
    theta_moments: RunningCovariance  # the mean and covariance of θ, which shape proposals


class Move(eqx.Module):
    """A Markov transition. `step` is pure and never tunes; warm-up calls `tuned` between sweeps."""

    name: ClassVar[str]  # its acceptance rate is reported as "accept_<name>"
    description: ClassVar[str]  # for `summary`
    step_size: ClassVar[StepSizeRule | None] = None

    @abc.abstractmethod
    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        """The next state, and what the step reports."""

    def initial_tuning(self, posterior: AugmentedPosterior, u: Array) -> Any:
        """The tuning before warm-up: the step size, if the move has one."""
        return None if self.step_size is None else np.float64(self.step_size.first)

    def carried(self, tuning: Any, info: Info) -> Any:
        """The tuning with whatever this step hands to the next, in warm-up and after it."""
        return tuning

    def tuned(self, tuning: Any, info: Info, clock: Clock) -> Any:
        """The tuning after a step of warm-up."""
        if self.step_size is None:
            return None
        return self.step_size.adapted(tuning, info.acceptance, clock)
