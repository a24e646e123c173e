"""Ways to replace the likelihood by Gaussian sites, which guide joint moves of parameters and f.

Sites affect only how fast a chain mixes, so any will do that are a function of the parameters.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from autoconj.approximate.ep_sites import ep_sites
from autoconj.approximate.laplace_sites import laplace_sites, slope_and_curvature
from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.expectation import expected_log_density, tilted_moments
from autoconj.likelihood.observations import is_censored, weights_of
from autoconj.likelihood.quadrature import Resolution, graded_rule
from autoconj.likelihood.sites import Sites
from autoconj.sampling.adaptation import choose
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.position import ExpansionPoint, Guide, Position, prior_variance
from autoconj.sampling.reference.whitening import by_row

# Enough smoothing to give a kink its curvature. With all of a skewed posterior's variance, a
# Gaussian would reach where the likelihood is steep and the posterior never goes.
_SMOOTHING_SHARE = 0.25
_NEWTON_STEPS = 40  # the trust region doubles at each, so a peak 1e9 deviations away is reached
# Few nodes, because sites only shape proposals.
_LABEL_NODES = Resolution(step=0.85, uniform=14, graded=8)
# In nats. An importance density gains nothing from further iterations.
_TOLERANCE = 0.05


def _sites(obs: Observations, precision: Array, centre: Array, slope: Array) -> Sites:
    """Weighted sites with this slope at `centre`. Classes share their mean precision."""
    shared = jnp.maximum(precision, 0).reshape(len(precision), -1).mean(axis=1)
    copies = weights_of(obs)
    return Sites(copies * shared, by_row(copies, slope + by_row(shared, centre)))


def sites_near(
    likelihood: BaseLikelihood, obs: Observations, f: Array, expansion: ExpansionPoint
) -> Sites:
    """The likelihood's slope and curvature, averaged over a neighbourhood of f."""
    variance = _SMOOTHING_SHARE * expansion.variance
    if is_censored(obs):
        # An interval's probability is slow to compile and to run, so three values must do.
        step = jnp.sqrt(3 * variance)  # to the nodes of the three-point Gauss-Hermite rule
        below, at, above = likelihood.log_density(obs, jnp.stack([f - step, f, f + step]))
        slope, curvature = (above - below) / (2 * step), (2 * at - below - above) / step**2
        curvature, slope = jnp.where(jnp.isfinite(curvature), jnp.stack([curvature, slope]), 0)
        return _sites(obs, curvature, f, slope)

    def expected(mean: Array, variance: Array) -> Array:
        return expected_log_density(likelihood, obs, mean, variance, fast=True).sum()

    slope, by_variance = jax.grad(expected, (0, 1))(f, variance)
    return _sites(obs, -2 * by_variance, f, slope)


class ChosenSites(NamedTuple):
    """Sites, with the evidence and the cost of the approximation that gave them, if one did."""

    sites: Sites
    log_evidence: Array | float = -1e300  # none, so that any proposal with one is accepted
    cubic_ops: Array | float = 0.0


class SiteRule(eqx.Module):
    """Chooses the sites at given parameters."""

    uses_expansion: ClassVar[bool] = True

    @abc.abstractmethod
    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        """The sites at `at.u`; they must not depend on `at.f`."""

    def guided(
        self, posterior: Posterior, u: Array, f: Array, expansion: ExpansionPoint
    ) -> Position:
        """The position (u, f) with its guide."""
        at, covariance = Position.at(posterior, u, f)
        sites, log_evidence, cubic_ops = self.choose_sites(posterior, at, covariance, expansion)
        guide = Guide.of(posterior, covariance, at.mean, sites, log_evidence)
        return at._replace(guide=guide, cubic_ops=at.cubic_ops + cubic_ops + 1)


class Adapted(SiteRule):
    """The likelihood expanded where warm-up found f, at the current likelihood parameters."""

    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        likelihood = posterior.likelihood(at.u)
        return ChosenSites(sites_near(likelihood, posterior.obs, expansion.mean, expansion))


class Frozen(Adapted):
    """As `Adapted`, at warm-up's likelihood parameters too.

    Surrogate data are n readings of their own noise, so they pin any parameter that it follows.
    """

    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        return super().choose_sites(posterior, at._replace(u=expansion.u), covariance, expansion)


def _label_moments(
    likelihood: BaseLikelihood, obs: Observations, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """`tilted_moments` at a tenth of the cost: a label's likelihood only bends, and near f = 0."""
    spread = jnp.sqrt(variance)
    nodes, weights = graded_rule(stop_gradient(-mean / spread), _LABEL_NODES)
    log_densities = likelihood.log_density(obs, mean + spread * nodes)
    weights = jax.nn.softmax(jnp.log(weights) + log_densities, axis=0)
    offset = (weights * nodes).sum(axis=0)
    return mean + spread * offset, variance * (weights * (nodes - offset) ** 2).sum(axis=0)


class SitePosterior(SiteRule):
    """Each row's posterior, given its own y alone, matched in mean and variance."""

    uses_expansion: ClassVar[bool] = False

    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        likelihood = posterior.likelihood(at.u)
        prior = by_row(jnp.diagonal(covariance), jnp.ones_like(at.mean))
        moments = _label_moments if likelihood.support == "binary" else tilted_moments
        mean, variance = moments(likelihood, posterior.obs, at.mean, prior)[-2:]
        slope = (mean - at.mean) / prior
        return ChosenSites(_sites(posterior.obs, 1 / variance - 1 / prior, mean, slope))


class Taylor(SiteRule):
    """Each row's likelihood expanded about its maximum. A row with none ends with a flat site."""

    uses_expansion: ClassVar[bool] = False

    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        likelihood, obs = posterior.likelihood(at.u), posterior.obs
        held = stop_gradient(likelihood)

        def climb(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            f, radius = state
            slope, curvature = slope_and_curvature(held, obs, f)
            trial = f + jnp.clip(slope / jnp.maximum(curvature, 1e-300), -radius, radius)
            gains = held.log_density(obs, trial) >= held.log_density(obs, f)
            return choose(gains, (trial, 2 * radius), (f, jnp.fmin(radius, abs(trial - f)) / 4))

        guess = held.latent_guess(obs)
        first = posterior.model.mean(posterior.X) if guess is None else guess
        radius = jnp.full(len(first), jnp.sqrt(prior_variance(posterior)))
        peak, _ = jax.lax.fori_loop(0, _NEWTON_STEPS, climb, (first, radius))
        slope, curvature = slope_and_curvature(likelihood, obs, peak)
        return ChosenSites(_sites(obs, curvature, peak, slope))


class Approximation(Adapted):
    """Laplace's or EP's sites, searched for from the adapted ones to save iterations."""

    method: str = eqx.field(static=True)

    def choose_sites(
        self, posterior: Posterior, at: Position, covariance: Array, expansion: ExpansionPoint
    ) -> ChosenSites:
        # A search has no gradient. HMC and SMMALA stay exact with the one that holds the sites.
        at, covariance = stop_gradient((at, covariance))
        search = {"laplace": laplace_sites, "ep": ep_sites}[self.method]
        likelihood = posterior.likelihood(at.u)
        start = super().choose_sites(posterior, at, covariance, expansion).sites
        return ChosenSites(
            *search(likelihood, posterior.obs, covariance, at.mean, start, _TOLERANCE)
        )
