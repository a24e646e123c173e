"""The rows of the augmented model: each has an exact y and an ω, and so gives a Gaussian site.

A row of weight w has the sum of its w copies' ω. A censored row has a y drawn from its interval.
Each copy of a censored row has a y of its own, so it becomes a row of its own here, though never
in a matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.likelihood.censoring_draws import draw_unseen_y
from autoconj.likelihood.observations import WEIGHT, censored_rows, is_censored, weights_of
from autoconj.likelihood.sites import Sites

# Drawing this many values of y takes about as long as factorising the largest matrix that fits.
_MOST_UNSEEN = 100_000
# Copies of ω are drawn one after another, so this many take seconds in every sweep.
_MOST_COPIES = 10_000
_USE_MCMC = "Use autoconj.mcmc, which raises each row's likelihood to the power of its weight."


class AugmentedRows(NamedTuple):
    """The draws that make the likelihood Gaussian in f. Arrays have an entry an augmented row."""

    obs: dict[str, Array]
    omega: Array
    sources: Any  # the row of the data that each stands for, or None if they are the same rows

    @classmethod
    def drawn(
        cls, key: Array, likelihood: Any, obs: dict[str, Array], f: Array, sources: Any
    ) -> "AugmentedRows":
        """An exact draw given f, with `sources` from `sources_of`."""
        if sources is not None:
            obs = obs | {WEIGHT: jnp.where(censored_rows(obs), 1, obs[WEIGHT])}
            obs, f = jax.tree.map(lambda column: column[sources], (obs, f))
        if is_censored(obs):
            key, y_key = jax.random.split(key)
            obs = draw_unseen_y(likelihood, y_key, obs, f)
        r = likelihood.squared_tilt(obs, f)
        return cls(obs, likelihood.sample_omega(key, obs, r, copies=obs.get(WEIGHT)), sources)

    def sites(self, likelihood: Any, rows: int) -> Sites:
        """One site for each of the data's `rows`."""
        precision, shift = likelihood.sites(self.obs, self.omega)
        sites = Sites(
            precision, shift + (weights_of(self.obs) - 1) * likelihood.affine(self.obs)[0]
        )
        if self.sources is None:
            return sites
        return Sites(*(jax.ops.segment_sum(part, self.sources, rows) for part in sites))

    def expected_log_density(
        self, likelihood: Any, mean: Array, variance: Array, with_constant: bool
    ) -> Array:
        """E[log p(y, ω | f)] for f with these moments, less ω's prior, and perhaps less log C."""
        if self.sources is not None:
            mean, variance = mean[self.sources], variance[self.sources]
        each_copy = likelihood.affine(self.obs)[0] * mean
        if with_constant:
            each_copy += likelihood.log_c(self.obs)
        squared_tilt = likelihood.squared_tilt(self.obs, mean, variance)
        return jnp.sum(weights_of(self.obs) * each_copy - self.omega * squared_tilt)


def sources_of(obs: dict[str, NDArray]) -> NDArray | None:
    """The row of the data that each augmented row stands for, unless they are the same rows."""
    if WEIGHT not in obs or not is_censored(obs):
        return None
    copies = np.where(censored_rows(obs), obs[WEIGHT], 1).astype(int)
    return np.repeat(np.arange(len(copies)), copies)


def check_drawable(likelihood: Any, obs: dict[str, NDArray]) -> None:
    """Refuse weights with which the augmented rows cannot be drawn exactly."""
    weights = np.atleast_1d(weights_of(obs))
    is_fractional = weights != np.round(weights)
    if is_fractional.any() and not likelihood.takes_fractional_copies:
        raise ValueError(
            f"gibbs needs whole-number weights with {likelihood.name}, but one is "
            f"{weights[is_fractional][0]:g}. A fractional power of this ϕ is not known to be a "
            f"mixture of Gaussians that can be drawn. {_USE_MCMC}"
        )
    if weights.max() > _MOST_COPIES and not likelihood.takes_fractional_copies:
        raise ValueError(
            f"With {likelihood.name}, gibbs draws ω once for each copy of a row, and one row has "
            f"{weights.max():,.0f} copies. {_USE_MCMC}"
        )
    if WEIGHT not in obs or not is_censored(obs):
        return
    censored = censored_rows(obs)
    if (is_fractional & censored).any():
        raise ValueError(
            "gibbs needs whole-number weights on censored rows, but one is "
            f"{weights[is_fractional & censored][0]:g}. It draws an unseen y for each copy of a "
            f"row, and a fraction of a copy has none. {_USE_MCMC}"
        )
    if (unseen := weights[censored].sum()) > _MOST_UNSEEN:
        raise ValueError(
            f"The censored rows' weights total {unseen:,.0f}, and gibbs would draw that many "
            f"unseen values of y in every sweep. {_USE_MCMC}"
        )
