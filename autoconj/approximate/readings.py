"""The latents of which y is a noisy reading, such as f in y = f + exp(s)·ε, and not s."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.censoring import as_exact


def one_at_a_time(
    likelihood: BaseLikelihood, obs: Observations, f: Any
) -> Iterator[tuple[Any, Any]]:
    """The likelihood and observations of each named latent, given that the others are at `f`.

    Censored rows count as exact, at their stand-ins for y.
    """
    obs, count = as_exact(obs), len(likelihood.latent_names)
    for k in range(count):
        yield (likelihood, obs) if count == 1 else likelihood.given_others(k, obs, f)


def latent_guesses(likelihood: BaseLikelihood, obs: Observations, prior_mean: NDArray) -> NDArray:
    """`prior_mean`, with the value that each row points to for each latent that y reads."""
    guesses = np.array(prior_mean).reshape(len(prior_mean), -1)
    for k, (own, given) in enumerate(one_at_a_time(likelihood, obs, prior_mean)):
        if (guess := own.latent_guess(given)) is not None:
            guesses[:, k] = guess
    return guesses.reshape(prior_mean.shape)
