"""One Gibbs sweep: ω given f; θ given ω; f given θ and ω; then the moves that need no ω."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.data.dataset import Dataset
from autoconj.gp.linalg import cholesky
from autoconj.gp.model import prior_at
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.parameters.scales import spread_of, tamed
from autoconj.gp.sketch import landmarks_of
from autoconj.gp.solvers import condition_dense
from autoconj.sampling.adaptation import Clock, Tuning
from autoconj.sampling.augmented.ancillary import AncillaryMove
from autoconj.sampling.augmented.collapsed import CollapsedMove
from autoconj.sampling.augmented.collapsed_density import CollapsedDensity
from autoconj.sampling.augmented.flow import Gaussian, adapted_flow_step, flow
from autoconj.sampling.augmented.steering import Steering
from autoconj.sampling.augmented.whitened import WhitenedMove

# Adler's over-relaxation cancels some of the correlation that ω passes from sweep to sweep.
# Squares of f gain a correlation of only this number squared.
_OVERRELAXATION = -0.3
# With fewer rows the exact density costs little more than a sketch.
_FEWEST_SKETCHED_ROWS = 160

_factorise = jax.jit(cholesky)


class State(NamedTuple):
    u: Array
    f: Array
    collapsed: Tuning
    ancillary_steps: Array
    flow_step: Array
    whitened_angle: Array
    steering: Steering


class Sweep(eqx.Module):
    """The Gibbs sampler for a super-Gaussian likelihood. `plain` leaves out every accelerator."""

    free: FreeParameters
    X: Any
    obs: dict[str, Any]
    readings: Any  # what y says of f and how roughly, where it measures f; else None
    held_prior: Any  # K and its factor, where no kernel parameter moves; else None
    landmarks: Any  # the rows of the sketch, where there is one; else None
    collapsed: CollapsedMove
    ancillary: AncillaryMove
    plain: bool = eqx.field(static=True)

    def __init__(self, free: FreeParameters, data: Dataset, plain: bool) -> None:
        self.free, self.X, self.obs, self.plain = free, data.X, data.obs, plain
        guess = free.model.likelihood.latent_guess(data.obs)
        self.readings = None if guess is None else (tamed(guess), 0.3 * spread_of(tamed(guess)))
        self.held_prior = None
        if not len(free.indices("kernel")):
            covariance = prior_at(free.model, data.X)[1]
            self.held_prior = covariance, _factorise(covariance)
        self.collapsed = CollapsedMove(free, data.obs)
        self.landmarks = None
        if self.collapsed.indices and len(data.X) >= _FEWEST_SKETCHED_ROWS and not plain:
            self.landmarks = landmarks_of(np.asarray(prior_at(free.model, data.X)[1]))
        self.ancillary = AncillaryMove(free, carry_f=guess is None and not plain)

    def init(self, key: Array) -> State:
        """Chains start apart, so that R̂ can tell whether they meet."""
        noise = jax.random.normal(key, (self.free.size + len(self.X),))
        u = self.free.clip(0.5 * noise[: self.free.size])
        centre, spread = self.readings or (self.free.model_at(u).mean(self.X), 1.0)
        f = centre + spread * noise[self.free.size :]
        steps = jnp.full(len(self.ancillary), 0.5)
        tuning, steering = self.collapsed.tuning(u), Steering.initial()
        return State(u, f, tuning, steps, jnp.array(0.1), jnp.array(0.4), steering)

    def record(self, state: State) -> tuple[Array, Array]:
        return state.u, state.f

    def moved_to(self, state: State, u: Array, f: Array) -> State:
        return state._replace(u=u, f=f, collapsed=self.collapsed.tuning(u))

    def step(self, key: Array, state: State, clock: Clock) -> tuple[State, dict[str, Any]]:
        omega_key, theta_key, f_key, flow_key, white_key, ancillary_key = jax.random.split(key, 6)
        free, X, obs = self.free, self.X, self.obs
        u, f, tuning, ancillary_steps, flow_step, angle, steering = state
        info: dict[str, Any] = {"cubic_ops": 1}

        model = free.model_at(u)
        likelihood: Any = model.likelihood
        omega = likelihood.sample_omega(omega_key, obs, likelihood.squared_tilt(obs, f))

        if self.collapsed.indices:
            density = CollapsedDensity(free, X, obs, omega, self.collapsed.moves_likelihood)
            u, law, tuning, steering, info["accept_theta"], info["cubic_ops"] = self.collapsed(
                theta_key, density, self.landmarks, u, tuning, steering, clock
            )
            model = free.model_at(u)
        else:
            law = condition_dense(self.held_prior[0], model.mean(X), likelihood.sites(obs, omega))
        if self.held_prior is None:
            prior_factor = cholesky(law.covariance)
            info["cubic_ops"] += 1
        else:
            prior_factor = self.held_prior[1]

        # Once θ has moved with f integrated out, the old f has no standing.
        memory = 0.0 if self.plain or self.collapsed.indices else _OVERRELAXATION
        deviation = law.deviation(jax.random.normal(f_key, (2, len(f))), prior_factor)
        f = law.mean + memory * (f - law.mean) + (1 - memory**2) ** 0.5 * deviation

        if self.readings is None and not self.plain:
            # With rare labels or a large variance, ω gives f far more precision than the data do,
            # and the draw above creeps. There the posterior is near the prior.
            prior = Gaussian(model.mean(X), law.covariance, prior_factor)
            f, info["accept_f"] = flow(
                flow_key, lambda f: model.likelihood.log_density(obs, f).sum(), prior, f, flow_step
            )
            flow_step = adapted_flow_step(flow_step, info["accept_f"], clock)
            if self.held_prior is None:
                whitened = WhitenedMove(free, X, obs, self.collapsed, steering)
                u, f, angle, proposals = whitened(
                    white_key, u, f, prior_factor, tuning, angle, clock
                )
                info["cubic_ops"] += proposals
        if len(self.ancillary):
            u, f, ancillary_steps, info["accept_ancillary"] = self.ancillary(
                ancillary_key, free, X, obs, u, f, ancillary_steps, clock
            )
        return State(u, f, tuning, ancillary_steps, flow_step, angle, steering), info
