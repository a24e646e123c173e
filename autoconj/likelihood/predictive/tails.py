"""Given f, the chances of a y at most, and at least, as large as each row's.

In general each value takes an integral. When y, or log y, is f plus noise, all share one law.
"""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.compiling import jit_for
from autoconj.errors import NumericalError
from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.observations import LOWER, UPPER, is_censored
from autoconj.likelihood.predictive.conditional import Conditionals, find_traits
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.panels import Laws

_BLOCK_ROWS = 256


def tail_probabilities(likelihood: BaseLikelihood, obs: Observations, f: NDArray) -> NDArray:
    """(2, S, n), for S values of f at each row: (S, n, latents). y is not a label.

    For a censored row they reach to the far end of its interval, so they are small only if all of
    that interval lies in a tail.
    """
    lower, upper = obs.get(LOWER, obs["y"]), obs.get(UPPER, obs["y"])
    f = f.reshape(*f.shape[:2], *likelihood.latent_shape)
    if not (likelihood.known or likelihood.has_several_latents or likelihood.support == "count"):
        mixture = Mixture.of_draws(likelihood, f, np.zeros_like(f), {})
        with suppress(NumericalError):
            if find_traits(mixture).is_additive:
                return _from_shared_law(mixture, lower, upper)
    return _from_integrals(likelihood, obs, f, lower, upper)


def _from_shared_law(mixture: Mixture, lower: NDArray, upper: NDArray) -> NDArray:
    origin = 0.0 if mixture.likelihood.support == "real" else np.median(mixture.mean)
    noise = Conditionals.at(mixture, 0, 0, origin)
    law = Laws.fit(noise.log_density, *noise.peaks(), discrete=False)
    if len(law.unsound):
        raise NumericalError("The noise's density does not sum to 1.")
    with np.errstate(divide="ignore"):
        ends = noise.scale.to_t(np.clip([upper, lower], *noise.scale.ends))
    t = ends[:, None] - mixture.mean + origin
    below_upper, below_lower = law.cdf(t.reshape(1, -1)).reshape(t.shape)
    return np.stack([below_upper, 1 - below_lower])


def _from_integrals(
    likelihood: BaseLikelihood, obs: Observations, f: NDArray, lower: NDArray, upper: NDArray
) -> NDArray:
    count, parts = f.shape[1], []
    lowest = np.full(count, 0.0 if likelihood.support == "count" else -np.inf)
    ends = {LOWER: [lowest, lower], UPPER: [upper, np.full(count, np.inf)]}
    # For an exact, continuous y, one chance is what the other leaves.
    sides = 2 if is_censored(obs) or likelihood.support == "count" else 1
    obs = {**obs, **{name: np.array(both[:sides])[:, None] for name, both in ends.items()}}
    for rows in np.resize(np.arange(count), (-(-count // _BLOCK_ROWS), _BLOCK_ROWS)):
        block = {name: column[..., rows] for name, column in obs.items()}
        parts.append(jit_for(_BLOCK_ROWS, _probabilities)(likelihood, block, f[:, rows]))
    tails = np.concatenate(jax.device_get(parts), axis=-1)[..., :count]
    return tails if sides == 2 else np.concatenate([tails, 1 - tails])


def _probabilities(likelihood: BaseLikelihood, obs: dict[str, Array], f: Array) -> Array:
    return jnp.nan_to_num(jnp.exp(likelihood.normalised_log_density(obs, f)))
