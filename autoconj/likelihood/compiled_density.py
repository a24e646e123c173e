"""The density of a likelihood that runs on the compiler's emitted source."""

import copy
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood import censoring, special, totals
from autoconj.likelihood.base import BaseLikelihood, Observations, Parameter
from autoconj.likelihood.emitted import load
from autoconj.likelihood.interpolation import interpolated
from autoconj.likelihood.observations import is_censored
from autoconj.likelihood.supports import Interval, default_ends, ordinary_value
from autoconj.runtime import warn

Ends = tuple[float | None, float | None]


_RENORMALISED = (
    "it is a pseudo-likelihood whose parameters are learned, so it is divided by its total over y, "
    "which depends on f (fixing them with Param(value, fixed=True) avoids that)"
)


def with_fields(likelihood: Any, fields: Mapping[str, Any]) -> Any:
    """Set the fields of a new instance, which Equinox otherwise allows only in `__init__`."""
    for name, value in fields.items():
        object.__setattr__(likelihood, name, value)
    return likelihood


def module_constant(name: str) -> Any:
    """A property that reads one of the emitted module's constants."""
    return property(lambda self: copy.deepcopy(getattr(load(self.source), name)))


class CompiledDensity(BaseLikelihood):
    """log p(y|f), as the module in `source` has it. f has a last axis over several latents."""

    source: str = eqx.field(static=True)
    """The JAX module that the compiler emitted, as text."""
    params: dict[str, Parameter]
    """Each parameter's `Param`, by name."""
    _narrowed: tuple[tuple[str, Ends], ...] = eqx.field(static=True, default=())
    _renormalised: bool = eqx.field(static=True, default=False)
    _xp: ClassVar[ModuleType] = jnp  # the array library that runs the source

    name = module_constant("NAME")
    support = module_constant("SUPPORT")
    levels = module_constant("LEVELS")
    known = module_constant("KNOWN")
    units = module_constant("UNITS")
    has_kink = module_constant("HAS_KINK")

    @classmethod
    def from_source(cls, source: str, params: Mapping[str, Parameter]) -> Self:
        """The likelihood whose `source` and `params` these are. The source is run as Python."""
        fields = {"source": source, "params": dict(params), "_narrowed": (), "_renormalised": False}
        return with_fields(object.__new__(cls), fields)

    @property
    def support_ends(self) -> Interval:
        """The lowest and highest y, such as (0, inf)."""
        # A module of format version 1 has no bounded support, and one latent.
        return getattr(self._module, "SUPPORT_ENDS", default_ends(self.support, self.levels))

    @property
    def latent_names(self) -> tuple[str, ...]:
        """The names of the latent functions, in the order of f's last axis."""
        return getattr(self._module, "LATENTS", ("f",))

    @property
    def latents(self) -> int:
        return len(self.latent_names)

    @property
    def conditionals(self) -> tuple[Self, ...]:
        """The same density as a likelihood of each latent, with the others as known quantities."""
        if not self.has_several_latents:
            return (self,)
        sources = self._module.CONDITIONALS
        return tuple(with_fields(copy.copy(self), {"source": source}) for source in sources)

    def given_others(self, k: int, obs: Observations, f: Any) -> tuple[Self, Observations]:
        """`conditionals[k]`, and its `obs` when the other latents are as in f (..., latents)."""
        if not self.has_several_latents:
            return self, obs
        return self.conditionals[k], self._with_other_latents(k, obs, f)

    def _with_other_latents(self, k: int, obs: Observations, f: Any) -> Observations:
        if np.shape(f)[-1:] != (self.latents,):
            raise ValueError(
                f"f must end in an axis over {self.latent_names}, not be {np.shape(f)}."
            )
        return {**obs, **{name: f[..., j] for j, name in enumerate(self.latent_names) if j != k}}

    def _split_latents(self, obs: Observations, f: Any) -> tuple[Observations, Array]:
        """The arguments as the module takes them: the first latent, and the others in `obs`."""
        f = self._array(f)
        if not self.has_several_latents:
            return obs, f
        return self._with_other_latents(0, obs, f), f[..., 0]

    @property
    def is_pseudo(self) -> bool:
        """Whether the formula's total over y depends on a latent, so that it is not a density."""
        return self._module.IS_PSEUDO and not self._renormalised

    @property
    def is_renormalised(self) -> bool:
        return self._renormalised

    def renormalised(self) -> Self:
        if self.is_pseudo and not hasattr(self._module, "LOWEST_KNOWN"):
            # A module of format version 1 was declared with no warning of this.
            warn(f"{self.name} has no augmentation: {_RENORMALISED}.", UserWarning)
        return with_fields(copy.copy(self), {"_renormalised": self._module.IS_PSEUDO})

    def as_declared(self) -> Self:
        return with_fields(copy.copy(self), {"_renormalised": False})

    @property
    def reason(self) -> str | None:
        """Why there is no augmentation, or None if there is one."""
        return self._module.REASON or (_RENORMALISED if self._renormalised else None)

    @property
    def lowest_known(self) -> dict[str, float]:
        """The lowest value allowed for each known quantity that has one."""
        # A module of format version 1 was compiled for known quantities of 0 or more.
        return dict(getattr(self._module, "LOWEST_KNOWN", super().lowest_known))

    @property
    def narrowed_bounds(self) -> dict[str, Ends]:
        """The (low, high) bounds that the compiler or the zoo set; None for an end of your own."""
        return dict(self._narrowed)

    def with_narrowed_bounds(self, bounds: Mapping[str, Ends]) -> Self:
        """A copy that reports these as its `narrowed_bounds`."""
        ends = tuple(
            (name, tuple(None if end is None else float(end) for end in (low, high)))
            for name, (low, high) in bounds.items()
        )
        return with_fields(copy.copy(self), {"_narrowed": ends})

    def declaration(self) -> dict[str, Any]:
        """What was declared. The parameters' values and bounds are in `params`.

        Returns:
            A dict that JSON can store, and that `from_declaration` compiles again.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> zoo.cauchy().declaration()["phi"]
            '1/(1 + r)'
        """
        return copy.deepcopy(load(self.source).DECLARATION)

    def __repr__(self) -> str:
        params = "".join(f", {name}={param!r}" for name, param in self.params.items())
        return f"Likelihood({self.name!r}{params})"

    def log_density(self, obs: Observations, f: Any) -> Array:
        """log p(y|f), C included; for a pseudo-likelihood, as it was declared."""
        if is_censored(obs):
            return censoring.log_density(self, obs, f)
        if not self._renormalised:
            return self._declared_log_density(obs, f)
        if self.known or self.levels or self.has_several_latents or self._xp is np:
            return self.normalised_log_density(obs, f)
        # The total is one function of f for all rows, and each value of it takes a quadrature.
        total = interpolated(lambda f: self._log_total(obs, f), self._array(f))
        return self._declared_log_density(obs, f) - total

    def _declared_log_density(self, obs: Observations, f: Any) -> Array:
        obs, f = self._split_latents(obs, f)
        return self._spread(self._module.log_density(f, *self._inputs(obs)), obs, f)

    def normalised_log_density(self, obs: Observations, f: Any) -> Array:
        if is_censored(obs):
            return censoring.log_density(self, obs, f, normalised=True)
        if not (self._module.IS_PSEUDO or self._renormalised):
            return self.log_density(obs, f)
        return self._declared_log_density(obs, f) - self._log_total(obs, f)

    def _log_total(self, obs: Observations, f: Any) -> Array:
        return totals.log_total(
            lambda y: self._declared_log_density({**obs, "y": y}, f),
            self.support,
            self.levels,
            self._split_latents(obs, f)[1],
            ends=self.support_ends,
        )

    def latent_guess(self, obs: Observations) -> Any:
        """Traceable; on NumPy observations and parameters it compiles nothing."""
        values = self._values(obs)
        on_numpy = special.namespace(*values.values()) is np
        with np.errstate(all="ignore"):
            return load(self.source, on_numpy).latent_guess(obs["y"], values)

    @property
    def _module(self) -> ModuleType:
        return load(self.source, self._xp is np)

    def _values(self, obs: Observations) -> dict[str, Any]:
        defaults = {name: value for name, value in self.known.items() if value is not None}
        return {**defaults, **obs, **{name: _value(param) for name, param in self.params.items()}}

    def _inputs(self, obs: Observations) -> tuple[Array, dict[str, Array]]:
        arrays = {name: self._array(value) for name, value in self._values(obs).items()}
        return arrays["y"], arrays

    def _array(self, x: Any) -> Array:
        return self._xp.asarray(x, complex if jnp.iscomplexobj(x) else float)

    def _spread(self, result: Any, obs: Observations, *arguments: Any) -> Array:
        """A formula that leaves out some of its inputs still has their shape."""
        shapes = [np.shape(x) for x in (result, *obs.values(), *arguments)]
        return self._xp.broadcast_to(self._array(result), np.broadcast_shapes(*shapes))


def _value(param: Parameter) -> Any:
    """Until the data give it a value, a parameter is 1, or as near as its bounds allow."""
    return np.float64(ordinary_value(*param.bounds)) if param.value is None else param.value
