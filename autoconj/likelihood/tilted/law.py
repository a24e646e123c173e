"""πφ(ω | c) ∝ exp(−c²ω)·πφ(ω) as a distribution that users can query."""

from collections.abc import Callable, Mapping
from functools import partial
from math import comb
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import stats

from autoconj.errors import NumericalError
from autoconj.likelihood.base import Observations, check_broadcast
from autoconj.likelihood.tilted.inversion import PRECISE, ROUGH, Inversion
from autoconj.likelihood.tilted.lines import no_lines
from autoconj.likelihood.tilted.quantiles import continuous_quantile
from autoconj.likelihood.tilted.sampling import (
    atom_masses,
    by_inversion,
    sample_omega,
    warn_if_blurred,
)
from autoconj.likelihood.tilted.transform import Transform
from autoconj.options import check_seed, whole_number
from autoconj.runtime import entry_point

# All work is done in blocks of one size, so memory is bounded and nothing compiles twice.
_BLOCK = 1024
_HIGHEST_ORDER = 20  # Higher derivatives of log phi lose their digits.
_MOST_DRAWS = 10**9  # 8 GB of float64


def _inversion(likelihood: Any, obs: Observations, r: Array) -> Inversion:
    accuracy = ROUGH if likelihood.family == "rough" else PRECISE
    return Inversion(Transform(likelihood, obs, r), accuracy)


@jax.jit
def _continuous_part(likelihood: Any, obs: Observations, r: Array, x: Array) -> tuple[Array, Array]:
    inversion = _inversion(likelihood, obs, r)
    lines = no_lines(inversion.transform, inversion.accuracy.terms)
    return inversion(x - inversion.transform.shift, x < np.inf, lines)[:2]


@jax.jit
def _continuous_quantile(likelihood: Any, obs: Observations, r: Array, u: Array) -> tuple[Array]:
    inversion = _inversion(likelihood, obs, r)
    return (inversion.transform.shift + continuous_quantile(inversion, u, u * (1 - u) > 0),)


@jax.jit
def _atoms(likelihood: Any, obs: Observations, r: Array) -> tuple[Array, Array]:
    if likelihood.family == "atoms":
        return atom_masses(likelihood.family_arguments(obs), r)
    transform = Transform(likelihood, obs, r)
    return transform.shift + transform.atom_places, transform.atoms


@jax.jit
def _draw(likelihood: Any, obs: Observations, r: Array, position: Array, seed: int) -> tuple[Array]:
    key = jax.random.fold_in(jax.random.key(seed), position[0])
    return (sample_omega(likelihood, key, obs, r),)


@partial(jax.jit, static_argnames="order")
def _cumulant(likelihood: Any, obs: Observations, r: Array, order: int) -> Array:
    return likelihood.cumulant(obs, r, order)


@jax.jit
def _arguments(likelihood: Any, obs: Observations) -> dict[str, Array]:
    return likelihood.family_arguments(obs)


class Tilted:
    """The law of ω given the tilt c. Results broadcast c, y and the argument together.

    `method="inversion"` passes over closed forms and direct samplers.
    """

    def __init__(self, likelihood: Any, obs: Mapping[str, Any], c: np.ndarray, method: str) -> None:
        if method not in ("auto", "inversion"):
            raise ValueError(f"method must be 'auto' or 'inversion', not {method!r}.")
        self._likelihood = by_inversion(likelihood) if method == "inversion" else likelihood
        self._r, *columns = np.broadcast_arrays(c**2, *obs.values())
        self._obs = dict(zip(obs, columns, strict=True))

    def __repr__(self) -> str:
        family = self._likelihood.family or "general"
        return f"Tilted({self._likelihood.name}, family={family}, shape={self._r.shape})"

    def mean(self) -> np.ndarray:
        """E[ω] = −phi′(c²)/phi(c²), which can be infinite at c = 0.

        Returns:
            One value for each tilt.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).mean():.3f}")
            0.500
        """
        return self.cumulant(1)

    def var(self) -> np.ndarray:
        """The variance of ω.

        Returns:
            One value for each tilt.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).var():.3f}")
            0.250
        """
        return self.cumulant(2)

    @entry_point
    def cumulant(self, k: int) -> np.ndarray:
        """The k-th derivative of log phi at c², times (−1)^k.

        Args:
            k: The order, from 1 to 20.

        Returns:
            One value for each tilt.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).cumulant(3):.3f}")
            0.250
        """
        order = whole_number(k, "The order k", 1, _HIGHEST_ORDER)
        values = np.asarray(_cumulant(self._likelihood, self._obs, self._r, order))
        return _checked(values + np.zeros(self._r.shape))

    def moment(self, k: int) -> np.ndarray:
        """E[ω^k].

        Args:
            k: The order, from 0 to 20.

        Returns:
            One value for each tilt.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).moment(2):.3f}")
            0.500
        """
        order = whole_number(k, "The order k", 0, _HIGHEST_ORDER)
        cumulants = [self.cumulant(j + 1) for j in range(order)]
        moments = [np.ones(self._r.shape)]
        with np.errstate(all="ignore"):
            for n in range(order):
                terms = (comb(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1))
                moments.append(np.sum(list(terms), axis=0))
        return np.where(np.isinf(cumulants).any(0), np.inf, moments[-1])[()]

    @entry_point
    def pdf(self, x: Any) -> np.ndarray:
        """The density. Where the law also has atoms, it is that of the rest.

        Args:
            x: Values of ω.

        Returns:
            An array in which the argument and the tilts are broadcast together.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).pdf(0.5):.3f}")
            0.736
        """
        if self._likelihood.family == "atoms":
            raise ValueError("This law is a finite set of atoms and has no density: use cdf.")
        x = self._argument(x, "x")
        if (gamma := self._closed_form()) is not None:
            return gamma.pdf(np.minimum(x, 1e200))
        return _checked(np.maximum(self._inverted(_continuous_part, x)[1], 0.0))

    @entry_point
    def cdf(self, x: Any) -> np.ndarray:
        """P(ω ≤ x).

        Args:
            x: Values of ω.

        Returns:
            An array in which the argument and the tilts are broadcast together.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).cdf(0.5):.3f}")
            0.632
        """
        x = self._argument(x, "x")
        if (gamma := self._closed_form()) is not None:
            return gamma.cdf(x)
        places, masses = self._in_blocks(_atoms, x.shape)
        mass = np.sum(masses * (places * (1 - 1e-15) <= x), axis=0)
        if self._likelihood.family != "atoms":
            mass = mass + self._inverted(_continuous_part, x)[0]
        return _checked(np.where(x == np.inf, 1.0, np.clip(mass, 0.0, 1.0)))

    @entry_point
    def ppf(self, u: Any) -> np.ndarray:
        """The least x with P(ω ≤ x) ≥ u. At u = 1 it is inf, unless the law is all atoms.

        Args:
            u: Probabilities, from 0 to 1.

        Returns:
            An array in which the argument and the tilts are broadcast together.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).ppf(0.5):.3f}")
            0.347
        """
        u = self._argument(u, "u")
        if ((u < 0) | (u > 1)).any():
            raise ValueError("u must lie between 0 and 1.")
        if (gamma := self._closed_form()) is not None:
            return gamma.ppf(u)
        places, masses = self._in_blocks(_atoms, u.shape)
        passed = self.cdf(places) < u - 1e-15 if masses.any() else np.ones(masses.shape, bool)
        # The quantile is the next atom, unless the continuous part reaches u before it.
        quantile = np.where(passed | (masses == 0), np.inf, places).min(0)
        if self._likelihood.family != "atoms":
            share = (u - np.sum(masses * passed, axis=0)) / np.maximum(1 - masses.sum(0), 1e-300)
            (inner,) = self._inverted(_continuous_quantile, share)
            inner = np.where(share <= 0, places.min(0), np.where(share >= 1, np.inf, inner))
            quantile = np.minimum(quantile, inner)
        return _checked(quantile)

    @entry_point
    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Independent draws of ω.

        Args:
            n: The number of draws for each tilt.
            seed: The same seed gives the same draws.

        Returns:
            An array with the draws along its first axis.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> zoo.cauchy().tilted([1.0, 2.0]).sample(5).shape
            (5, 2)
        """
        n = whole_number(n, "n", 0, _MOST_DRAWS // max(self._r.size, 1))
        seed = check_seed(seed)
        warn_if_blurred(self._likelihood, "the draws are not exact")
        positions = np.arange(n * self._r.size).reshape(n, *self._r.shape)
        draw = partial(_draw, seed=seed)
        return _checked(self._in_blocks(draw, positions.shape, positions)[0])

    def _argument(self, values: Any, name: str) -> np.ndarray:
        if np.asarray(values).dtype.kind not in "biuf" or np.isnan(values).any():
            raise ValueError(f"{name} must hold real numbers, and no NaN.")
        values = np.asarray(values, float)
        check_broadcast({"c": self._r}, name, values.shape)
        return values + np.zeros(self._r.shape)

    def _closed_form(self) -> Any:
        if self._likelihood.family != "gamma":
            return None
        arguments = jax.device_get(_arguments(self._likelihood, self._obs))
        return stats.gamma(arguments["shape"], scale=1 / (arguments["rate"] + self._r))

    def _inverted(self, function: Callable, values: np.ndarray) -> list[np.ndarray]:
        warn_if_blurred(self._likelihood, "trust the result only away from them")
        return self._in_blocks(function, values.shape, values)

    def _in_blocks(self, function: Callable, shape: tuple[int, ...], *extra: np.ndarray) -> list:
        """`function(likelihood, obs, r, *extra)` over all rows of `shape`; its rows come last."""
        size = int(np.prod(shape))
        blocks = []
        for first in range(0, max(size, 1), _BLOCK):
            rows = np.minimum(np.arange(first, first + _BLOCK), size - 1)
            columns = jax.tree.map(partial(_take, shape, rows), (self._obs, self._r, *extra))
            blocks.append(jax.device_get(function(self._likelihood, *columns)))
        joined = (np.concatenate(parts, axis=-1)[..., :size] for parts in zip(*blocks, strict=True))
        return [values.reshape(values.shape[:-1] + shape) for values in joined]


def _take(shape: tuple[int, ...], rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    spread = np.broadcast_to(values, shape)
    return spread.flat[rows] if spread.size else np.ones(len(rows), spread.dtype)


def _checked(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise NumericalError("phi could not be evaluated at this tilt: try a less extreme c or x.")
    return values[()]
