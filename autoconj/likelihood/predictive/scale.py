"""The working scale t of predictions: a count itself, or y, log y or logit y on the real line."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood.base import BaseLikelihood, Observations, Parameter
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.panels import LogDensity
from autoconj.likelihood.supports import from_line, log_jacobian, to_line
from autoconj.likelihood.totals import on_line, resolved_range

# The largest |t| for each number of finite ends. Beyond it y overflows, or with two ends the
# rounding error in a power law's exponent takes over.
_LIMITS = (1e150, 700.0, 1e6)
_LARGEST_COUNT = 1e14  # Beyond this, rounding swamps the log factorials in a probability.


@dataclass(frozen=True, eq=False)
class WorkingScale:
    """The map between y and t under a mixture's likelihood."""

    mixture: Mixture

    @property
    def is_discrete(self) -> bool:
        return self.mixture.likelihood.support == "count"

    @property
    def ends(self) -> tuple[float, float]:
        """The interval that is mapped onto the line."""
        return (-np.inf, np.inf) if self.is_discrete else self.mixture.likelihood.support_ends

    @property
    def limit(self) -> float:
        return _LARGEST_COUNT if self.is_discrete else _LIMITS[np.isfinite(self.ends).sum()]

    def to_t(self, y: np.ndarray) -> np.ndarray:
        return to_line(y, self.ends)

    def to_y(self, t: np.ndarray) -> np.ndarray:
        return from_line(np.clip(t, -self.limit, self.limit), self.ends)

    def log_density(self, of_y: Callable[[Mixture, np.ndarray, np.ndarray], Any]) -> LogDensity:
        """The log density of t from `of_y(mixture, law, y)`, with no mass beyond the `limit`."""
        mixture, ends = self.mixture, self.ends
        if mixture.likelihood.support == "bounded":
            mixture = replace(mixture, likelihood=_OnLine(mixture.likelihood))
            ends = -np.inf, np.inf

        def of_t(law: np.ndarray, t: np.ndarray) -> np.ndarray:
            inside = np.clip(t, -self.limit, self.limit)
            logs = of_y(mixture, law, from_line(inside, ends)) + log_jacobian(inside, ends)
            return np.where(t == inside, logs, -np.inf)

        return of_t


class _OnLine(BaseLikelihood):
    """A likelihood of a bounded y, as a normalised one of t.

    Where y would round to an end the density is continued as a power law. Its power depends on f,
    so this must happen before f is integrated out.
    """

    bounded: Any

    name = property(lambda self: self.bounded.name)
    support = property(lambda self: "real")
    known = property(lambda self: self.bounded.known)
    has_kink = property(lambda self: self.bounded.has_kink)
    latents = property(lambda self: self.bounded.latents)
    latent_names = property(lambda self: self.bounded.latent_names)
    conditionals = property(lambda self: tuple(map(_OnLine, self.bounded.conditionals)))
    params = property(lambda self: self.bounded.params)

    def with_params(self, params: Mapping[str, Parameter]) -> Self:
        return type(self)(self.bounded.with_params(params))

    def given_others(self, k: int, obs: Observations, f: Any) -> tuple[Self, Observations]:
        conditional, given = self.bounded.given_others(k, obs, f)
        return type(self)(conditional), given

    def log_density(self, obs: Observations, f: Any) -> Array:
        def of_y(y: Array) -> Array:
            return self.bounded.normalised_log_density({**obs, "y": y}, f)

        t, ends = obs["y"], self.bounded.support_ends
        edge = t.clip(*resolved_range(ends)[:, 0])
        logs, at_edge = (
            on_line(of_y, ends)(t),
            of_y(from_line(edge, ends)) + log_jacobian(edge, ends),
        )
        # A law that still rises at the edge would grow for ever, and swamp the f that matter.
        return jnp.where((t != edge) & (logs > at_edge), -jnp.inf, logs)

    def latent_guess(self, obs: Observations) -> Any:
        ends = self.bounded.support_ends
        y = from_line(obs["y"].clip(*resolved_range(ends)[:, 0]), ends)
        return self.bounded.latent_guess({**obs, "y": y})
