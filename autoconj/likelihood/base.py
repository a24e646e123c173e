"""What every likelihood offers to inference, whether it was declared or written by hand."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from autoconj.likelihood.row_checks import check_defined, check_known_ranges, example_outcomes
from autoconj.likelihood.supports import Interval, as_numbers, default_ends, read_known, read_y
from autoconj.runtime import entry_point

Observations = Mapping[str, Any]
# An `autoconj.Param`, which lives a layer above. Only its value, bounds and `replace` are used.
Parameter = Any


class BaseLikelihood(eqx.Module):
    """p(y | f) for one row. A subclass gives `name`, `support` and `log_density`.

    Observations `obs` map "y" and each known quantity to an array (n,). The methods that take
    them are traceable and broadcast them against f, whose extra axes come first.
    """

    if TYPE_CHECKING:
        # Subclasses make these fields or properties, as suits them.
        @property
        def name(self) -> str: ...
        @property
        def support(self) -> str: ...
        @property
        def params(self) -> dict[str, Parameter]: ...
        def log_density(self, obs: Observations, f: Any) -> Array: ...
        def augmented_bound(self, obs: Observations, mean: Any, variance: Any) -> Array: ...

    @property
    def levels(self) -> int | None:
        """The number of classes, where y is a label."""
        return None

    @property
    def support_ends(self) -> Interval:
        """The lowest and highest y, such as (0, inf). A continuous y lies strictly between them."""
        return default_ends(self.support, self.levels)

    @property
    def latent_names(self) -> tuple[str, ...]:
        """The symbols that have GP priors. A model holds one `Latent` for each."""
        return ("f",)

    @property
    def latents(self) -> int:
        """The number of latent functions, counting each component of a vector."""
        return 1

    @property
    def has_several_latents(self) -> bool:
        """Whether f has a last axis over latent functions. It is known before any data are."""
        return self.latents > 1

    @property
    def latent_shape(self) -> tuple[int, ...]:
        """The shape of f at one row."""
        return (self.latents,) if self.has_several_latents else ()

    @property
    def conditionals(self) -> tuple["BaseLikelihood", ...]:
        """The same density as a likelihood of each named latent, given the others."""
        return (self,)

    def given_others(
        self, k: int, obs: Observations, f: Any
    ) -> tuple["BaseLikelihood", Observations]:
        """`conditionals[k]`, and its `obs` when the other latents are as in f."""
        return self, obs

    @property
    def known(self) -> dict[str, float | None]:
        """Per-row quantities passed beside y, with their defaults (None: required)."""
        return {}

    @property
    def lowest_known(self) -> dict[str, float]:
        """The lowest value allowed for each known quantity that has one."""
        return dict.fromkeys(self.known, 0.0)

    @property
    def units(self) -> dict[str, float]:
        """The power of f's unit that each parameter carries."""
        return {}

    @property
    def narrowed_bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The (low, high) bounds that the compiler or the zoo set, and the user did not.

        An end is None where it is the user's own or the default, and such parameters are left out.
        """
        return {}

    @property
    def reason(self) -> str | None:
        """Why there is no augmentation, or None if there is one."""
        return f"{self.name} is not a Gaussian scale mixture in one latent value"

    @property
    def is_super_gaussian(self) -> bool:
        """Whether the density has the form `C·exp(g·f)·phi(h²)` in its one latent."""
        return self.reason is None

    @property
    def has_augmentation(self) -> bool:
        """Whether there is an `augmented_bound`, and `gibbs` can draw Gaussian sites."""
        return self.is_super_gaussian

    @property
    def is_pseudo(self) -> bool:
        """Whether the total of `log_density` over y depends on f."""
        return False

    @property
    def is_renormalised(self) -> bool:
        """Whether this is the `renormalised` form of a pseudo-likelihood."""
        return False

    @property
    def has_kink(self) -> bool:
        """Whether the log density has a corner or unbounded curvature in f."""
        return False

    def with_params(self, params: Mapping[str, Parameter]) -> Self:
        """A copy with some parameters replaced; unchecked and traceable."""
        if not params:
            return self
        return eqx.tree_at(lambda likelihood: likelihood.params, self, {**self.params, **params})

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with new, possibly traced, values for some parameters."""
        return self.with_params({n: self.params[n].replace(value=v) for n, v in values.items()})

    def with_classes(self, classes: int | None) -> "BaseLikelihood":
        """This likelihood for data with so many classes, where that sets its number of latents."""
        return self

    def renormalised(self) -> Self:
        """A copy whose `log_density` totals 1 over y, for learning a pseudo-likelihood's values."""
        return self

    def as_declared(self) -> Self:
        """The inverse of `renormalised`: much cheaper, and good enough for starting values."""
        return self

    def latent_guess(self, obs: Observations) -> np.ndarray | None:
        """The f that each row points to, where y is a noisy reading of f."""
        return None

    def host_log_density(self, obs: Observations, f: np.ndarray) -> np.ndarray:
        """`log_density` for NumPy arguments, outside any trace."""
        return np.asarray(_log_density(self, obs, f))

    def normalised_log_density(self, obs: Observations, f: Any) -> Array:
        """The log density that predictions use: `log_density`, unless that is a pseudo one."""
        return self.log_density(obs, f)

    @entry_point
    def log_prob(self, y: Any, f: Any, *, known: Mapping[str, Any] | None = None) -> np.ndarray:
        """The normalised log density of y given f.

        A parameter that waits for data to start from counts as 1, or as the middle of its bounds.

        Args:
            y: Outcomes. Binary y is -1 or +1, and 0 also means -1. Other labels are 0, 1, 2, ...
                `Censored` intervals give their log probabilities.
            f: Latent values, with a last axis over several latents, or the softmax's classes.
            known: The known quantities, by name.

        Returns:
            An array in which y, f and the known quantities are broadcast together.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> zoo.poisson().log_prob([0, 2], 0.0).round(3)
            array([-1.   , -1.693])
        """
        obs, f = self.observations(y, known), as_numbers(f, "f")
        if self.latents > 1 and f.shape[-1:] != (self.latents,):
            kind = "classes" if len(self.latent_names) == 1 else f"latents {self.latent_names}"
            raise ValueError(f"f must end in an axis of {self.latents} {kind}, not be {f.shape}.")
        check_broadcast(obs, "f", f.shape[:-1] if self.latents > 1 else f.shape)
        logs = np.array(_normalised_log_density(self, obs, f))
        if self.known:
            check_defined(logs[None], obs)
        return logs[()]

    def observations(self, y: Any, known: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        """Checked `obs` for a direct call."""
        y = read_y(y, self.support, self.levels, self.support_ends)
        obs = {"y": y, **read_known(known, self.known)}
        check_known_ranges(self.lowest_known, obs)
        return obs

    def check_known(self, known: Observations, first_row: int = 0) -> None:
        """Refuse known quantities, each (n,), with which no y could be predicted."""
        if known:
            check_known_ranges(self.lowest_known, known, first_row)
            y = example_outcomes(self.support, self.levels, self.support_ends)[:, None]
            f = np.full(self.latent_shape, 0.3)
            check_defined(self.host_log_density({**known, "y": y}, f), known, first_row)


def check_broadcast(obs: Observations, name: str, shape: tuple[int, ...]) -> None:
    """Refuse an argument of this shape if it does not broadcast against the observations."""
    shapes = {key: np.shape(value) for key, value in obs.items()} | {name: shape}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"These shapes do not broadcast together: {shapes}.") from None


@jax.jit
def _log_density(likelihood: BaseLikelihood, obs: Observations, f: Array) -> Array:
    return likelihood.log_density(obs, f)


@jax.jit
def _normalised_log_density(likelihood: BaseLikelihood, obs: Observations, f: Array) -> Array:
    return likelihood.normalised_log_density(obs, f)
