"""A likelihood that runs on the compiler's emitted source, with no need of SymPy."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood import expectation, special
from autoconj.likelihood.base import Observations, check_broadcast
from autoconj.likelihood.compiled_density import CompiledDensity, module_constant, with_fields
from autoconj.likelihood.derivatives import derivative
from autoconj.likelihood.observations import is_censored
from autoconj.likelihood.sites import Sites
from autoconj.likelihood.supports import as_numbers, require
from autoconj.likelihood.tilted import sampling
from autoconj.likelihood.tilted.law import Tilted
from autoconj.runtime import entry_point


class CompiledLikelihood(CompiledDensity):
    """The density, and its augmentation `p(y|f) = C·exp(g·f)·phi(h²)` if it has one.

    With several latents, each of `conditionals` may have an augmentation of its own.
    """

    family = module_constant("FAMILY")
    """The kind of mixing law, where it has a direct sampler."""

    @property
    def has_augmentation(self) -> bool:
        return any(conditional.is_super_gaussian for conditional in self.conditionals)

    def parameters_in(self, part: Literal["phi", "h", "g", "C"]) -> tuple[str, ...]:
        """The names of the parameters that one part of `C·exp(g·f)·phi(h²)` depends on."""
        # A module of format version 1 lists only phi's symbols, so the other parts may use any.
        used = getattr(self._augmentation, f"{part.upper()}_USES", self.params)
        return tuple(name for name in self.params if name in used)

    def on_host(self) -> "CompiledLikelihood":
        """This likelihood with its source run by NumPy, which compiles nothing."""
        return with_fields(object.__new__(_OnHost), vars(self))

    def host_log_density(self, obs: Observations, f: np.ndarray) -> np.ndarray:
        if is_censored(obs):
            return super().host_log_density(obs, f)
        with np.errstate(all="ignore"):
            return np.asarray(self.on_host().log_density(obs, f))

    def augmented_bound(self, obs: Observations, mean: Any, variance: Any) -> Array:
        """The lower bound log C + g·m + log phi(c²) on E[log p(y|f)], with c² = E[h²]."""
        if self.has_several_latents or is_censored(obs):
            return expectation.partly_augmented_bound(self, obs, mean, variance)
        g, r = self.affine(obs)[0], self.squared_tilt(obs, mean, variance)
        return self.log_c(obs) + g * mean + self.log_phi(obs, r)

    def augmented_sites(self, obs: Observations, mean: Any, variance: Any) -> Sites:
        """The sites at E[ω]: the CAVI update, which maximises `augmented_bound`."""
        return self.sites(
            obs, self.omega(obs, self.squared_tilt(obs, mean, variance) + special.TINY)
        )

    def affine(self, obs: Observations) -> tuple[Array, Array, Array]:
        """(g, a, b), where h = a·f + b."""
        g, a, b = self._augmentation.affine(*self._inputs(obs))
        return self._spread(g, obs), self._spread(a, obs), self._spread(b, obs)

    def squared_tilt(self, obs: Observations, mean: Any, variance: Any = 0.0) -> Array:
        """c² = E[h²], where f has this mean and variance."""
        _, a, b = self.affine(obs)
        return (a * mean + b) ** 2 + a**2 * variance

    def log_c(self, obs: Observations) -> Array:
        return self._spread(self._augmentation.log_c(*self._inputs(obs)), obs)

    def log_phi(self, obs: Observations, r: Any) -> Array:
        return self._spread(self._augmentation.log_phi(self._array(r), *self._inputs(obs)), obs, r)

    def complex_log_phi(self, obs: Observations, s: Any) -> Array:
        """log phi(s) for Re s > 0, continuous in s wherever phi has no zeros."""
        return self.log_phi(obs, jnp.asarray(s, complex))

    def omega(self, obs: Observations, r: Any) -> Array:
        """E[ω] = −phi′(r)/phi(r) at r = c², which is infinite at 0 if `has_kink`."""
        r = self._array(r)
        mean = self._spread(self._augmentation.omega(r, *self._inputs(obs)), obs, r)
        return self._xp.where(r == 0, np.inf, mean) if self.has_kink else mean

    def cumulant(self, obs: Observations, r: Any, k: int) -> Array:
        """The k-th cumulant of ω at r = c², for a static k >= 1: (−1)^k·(log phi)^(k)(r)."""
        if k == 1:
            return self.omega(obs, r)
        r, inputs, module = self._array(r), self._inputs(obs), self._augmentation
        # At r = 0 a cumulant that is still growing just above 0 is infinite.
        points = jnp.stack([self._spread(r + shift, obs) for shift in (0.0, 1e-30)])
        at, above = (-1) ** k * derivative(
            lambda x: module.log_phi_for_cumulants(x, *inputs), points, k
        )
        return jnp.where((r == 0) & ~(jnp.abs(at) <= 1.001 * jnp.abs(above)), jnp.inf, at)

    def sites(self, obs: Observations, omega: Any) -> Sites:
        g, a, b = self.affine(obs)
        return Sites(precision=2 * omega * a**2, shift=g - 2 * omega * a * b)

    def family_arguments(self, obs: Observations) -> dict[str, Any]:
        """The arguments of the mixing law named by `family`, as arrays or tuples of arrays."""
        return jax.tree.map(self._array, self._augmentation.family_arguments(*self._inputs(obs)))

    def log_piece(self, index: int, obs: Observations, s: Any) -> Array:
        """The log of one of the family's pieces of phi, at a real or complex s."""
        return self._spread(
            self._augmentation.LOG_PIECES[index](self._array(s), *self._inputs(obs)), obs, s
        )

    def sample_omega(self, key: Array, obs: Observations, r: Any, copies: Any = None) -> Array:
        """One draw of ω at each r = c², or the sum of `copies` independent draws."""
        return sampling.sample_omega(self, key, obs, r, copies)

    @property
    def takes_fractional_copies(self) -> bool:
        """Whether phi**w is of phi's own family, so that ω can be drawn for any weight w > 0."""
        has_shape = self.family in ("gamma", "polya_gamma", "unit_polya_gamma")
        # A module of format version 1 does not say so for the other families.
        return has_shape or bool(self.family and getattr(self._module, "HAS_EVERY_POWER", False))

    @entry_point
    def omega_mean(
        self, c: Any, y: Any = None, *, known: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """E[ω] = −phi′(c²)/phi(c²): the weight that a row gets.

        Args:
            c: The tilt, which is |h| for a known f.
            y: The outcome; needed only if phi depends on it.
            known: The known quantities, by name.

        Returns:
            An array in which the arguments are broadcast together.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> zoo.cauchy().omega_mean([0.0, 3.0]).round(3)
            array([1. , 0.1])
        """
        obs, c = self._tilt_inputs(c, y, known)
        return np.array(_omega(self, obs, c**2))[()]

    @entry_point
    def tilted(
        self, c: Any, y: Any = None, method: str = "auto", *, known: Mapping[str, Any] | None = None
    ) -> Tilted:
        """The law of ω given the tilt c.

        Args:
            c: The tilt, which is |h| for a known f.
            y: The outcome; needed only if phi depends on it.
            method: "inversion" passes over closed forms and direct samplers.
            known: The known quantities, by name.

        Returns:
            A `Tilted` law, with moments, `pdf`, `cdf`, `ppf` and `sample`.

        Examples:
            >>> import likelihood_zoo as zoo
            >>> print(f"{zoo.cauchy().tilted(1.0).mean():.3f}")
            0.500
        """
        obs, c = self._tilt_inputs(c, y, known)
        return Tilted(self, obs, c, method)

    def _tilt_inputs(
        self, c: Any, y: Any, known: Mapping[str, Any] | None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        needed = self._augmentation.PHI_USES
        if y is None and "y" in needed:
            raise ValueError(f"phi of {self.name} depends on y, so pass y as well as c.")
        if known is None or isinstance(known, Mapping):
            known = {name: 1.0 for name in self.known if name not in needed} | dict(known or {})
        obs = self.observations(1.0 if y is None else y, known)
        c = as_numbers(c, "The tilt c")
        require(np.abs(c) < 1e150, c, "The tilt c must be below 1e150")
        check_broadcast(obs, "c", c.shape)
        return obs, c

    @property
    def _augmentation(self) -> ModuleType:
        if self.has_several_latents:
            raise ValueError(
                f"{self.name} has several latents, and each may have an augmentation of its own. "
                "Use one of likelihood.conditionals."
            )
        if self.reason is not None:
            raise ValueError(
                f"{self.name} has no augmentation: {self.reason.rstrip('.')}. "
                "It works with mcmc, cavi, svi, laplace and ep."
            )
        return self._module


class _OnHost(CompiledLikelihood):
    _xp: ClassVar[ModuleType] = np
    # Equinox makes a pytree of every bound method, which takes longer than these methods do.
    __getattribute__ = object.__getattribute__


@jax.jit
def _omega(likelihood: CompiledLikelihood, obs: Observations, r: Array) -> Array:
    return likelihood.omega(obs, r)
