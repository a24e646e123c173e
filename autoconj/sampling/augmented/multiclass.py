"""Gibbs sampling with one latent function a class.

Each class given the others is conjugate, but no augmentation makes all of them so at once. So f
cannot be integrated out, and the parameters move with f whitened by an approximate posterior.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.data.dataset import Dataset
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.solvers import condition_dense
from autoconj.sampling.augmented.flow import FLOW_ACCEPTANCE, Gaussian, flow
from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.options import Options
from autoconj.sampling.reference.problem import Problem
from autoconj.sampling.reference.sampler import ReferenceSampler, first_anchor


class ClassByClass(LatentOperator):
    """Draws ω and then f for each class in turn, and unless `plain` flows along the prior."""

    plain: bool = eqx.field(static=True)
    target_acceptance: ClassVar[float] = FLOW_ACCEPTANCE

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        at, covariance = target.position, target.covariance()
        keys = jax.random.split(key, 2 * at.classes + 1)

        def draw_class(k: Array, f: Array) -> Array:
            sites = target.likelihood.class_sites(keys[2 * k], target.problem.obs, f, k)
            law = condition_dense(covariance, at.mean[:, k], sites)
            return f.at[:, k].set(law.draw(keys[2 * k + 1], at.factor))

        f = jax.lax.fori_loop(0, at.classes, draw_class, at.f)
        if self.plain:
            return f, jnp.ones(()), at.classes
        prior = Gaussian(at.mean, covariance, at.factor)
        return *flow(keys[-1], target.log_likelihood, prior, f, step), at.classes


def multiclass_sweep(free: FreeParameters, data: Dataset, plain: bool) -> ReferenceSampler:
    """The sampler that `gibbs` runs for a categorical likelihood."""
    problem = Problem(free, data.X, data.obs)
    updates = Options(scheme="post", latent="elliptical").updates(free)
    return ReferenceSampler(problem, first_anchor(problem), updates, ClassByClass(1, plain))
