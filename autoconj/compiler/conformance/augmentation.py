"""The conformance checks of an augmentation: the mean of omega, its draws and its sites."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.compiler.common import probes
from autoconj.compiler.derivation import Derivation
from autoconj.likelihood.base import Observations
from autoconj.likelihood.compiled import CompiledLikelihood

_TILTS = np.logspace(-6, 6, 25)  # The range of c over which the manual promises accuracy.
_DRAWS = 4000  # Shows a bias of a few percent at five standard errors.
_DIGITS = 120  # Leaves digits after a finite difference of a phi that cancels.


class AugmentationChecks:
    """One observation of a super-Gaussian likelihood, beside its phi in high precision."""

    def __init__(
        self,
        likelihood: CompiledLikelihood,
        obs: Observations,
        derivation: Derivation,
        probe: probes.Probe,
    ) -> None:
        assert derivation.augmentation is not None
        self._likelihood, self._obs = likelihood, obs
        self._phi, self._r = derivation.augmentation.parts.phi, derivation.symbols["r"]
        self._precise, self._probe = probes.Precise(_DIGITS), probe
        self._mp = self._precise.mp
        self._log_phi = np.array([float(self._exact_log_phi(c**2)) for c in _TILTS])

    def _exact_log_phi(self, r: Any) -> Any:
        return self._mp.log(self._precise.of(self._phi, self._probe | {self._r: r})).real

    def _exact_mean(self, r: float) -> float:
        return float(self._precise.log_and_mean(self._phi, self._probe, self._r, r)[1].real)

    def _tilt_where(self, fall: float) -> float:
        """The c at which log phi has fallen by about this much."""
        return float(_TILTS[np.argmin(np.abs(np.log(1e-300 + np.abs(self._log_phi) / fall)))])

    def exact_errors(self) -> Iterator[tuple[str, Any]]:
        found = jax.device_get(_at_tilts(self._likelihood, self._obs, _TILTS))
        wanted = np.array([self._exact_mean(c**2) for c in _TILTS])
        usable = np.isfinite(wanted)  # 1 - erf(1000) is beyond any working precision.
        yield "omega mean", _relative(found["omega"], wanted, 1e-300)[usable]
        yield "log density", _relative(found["log_phi"], self._log_phi, 1.0)[usable]
        # At c = |h| the site touches the log density, so their slopes in f agree.
        near = (self._tilt_where(0.01) <= _TILTS) & (self._tilt_where(10.0) >= _TILTS)
        precision, shift, f = found["precision"], found["shift"], found["f"]
        size = np.abs(shift) + np.abs(precision * f)
        yield "sites", _relative(shift - precision * f, found["slope"], size)[near]
        gradients = jax.tree.leaves(found["gradients"])
        yield "finite augmented gradients", sum(np.sum(~np.isfinite(x)) for x in gradients)

    def sampling_errors(self, seed: int) -> Iterator[tuple[str, Any]]:
        """E[exp(-s omega)] = phi(c^2 + s)/phi(c^2); at c = 0 this is the density itself."""
        tilts = np.array([0.0, *map(self._tilt_where, (0.03, 1.0, 10.0))])
        key, distances = jax.random.key(seed), tilts[1:3]
        draws, ratios = jax.device_get(_draw(self._likelihood, self._obs, key, tilts, distances))
        for c, omega in zip(tilts[1:], draws[1:], strict=True):
            for s in np.array([0.3, 3.0]) / self._exact_mean(c**2):
                start = self._exact_log_phi(c**2)
                first, second = (
                    float(self._exact_log_phi(self._mp.mpf(c**2) + k * s) - start) for k in (1, 2)
                )
                error = _score(np.exp(-s * omega - first), second - 2 * first)
                yield "Laplace transform of draws", error
        for c, ratio in zip(distances, ratios, strict=True):
            spread = self._exact_log_phi(2 * c**2) - 2 * self._exact_log_phi(c**2)
            yield "scale mixture", _score(ratio, float(spread))


def _relative(found: NDArray, wanted: NDArray, floor: Any) -> NDArray:
    with np.errstate(invalid="ignore"):
        return np.abs(found - wanted) / (np.abs(wanted) + floor)


def _score(ratios: NDArray, log_mean_square: float) -> float:
    """How many standard errors the mean is from 1. The floor is for a law of one atom."""
    error = np.sqrt(max(np.expm1(log_mean_square), 0.0) / len(ratios))
    return float(abs(ratios.mean() - 1) / (error + 1e-7))


@jax.jit
def _at_tilts(likelihood: CompiledLikelihood, obs: Observations, c: Array) -> dict[str, Any]:
    _, a, b = likelihood.affine(obs)
    f, omega = (c - b) / a, likelihood.omega(obs, c**2)
    sites = likelihood.sites(obs, omega)

    def augmented(model: CompiledLikelihood, r: Array) -> Array:
        return jnp.sum(model.log_c(obs) + model.log_phi(obs, r) + model.omega(obs, r))

    return {
        "f": f,
        "omega": omega,
        "log_phi": likelihood.log_phi(obs, c**2),
        "precision": sites.precision,
        "shift": sites.shift,
        "slope": jax.grad(lambda x: likelihood.log_density(obs, x).sum())(f),
        "gradients": jax.grad(augmented, (0, 1))(likelihood, c**2),
    }


@jax.jit
def _draw(
    likelihood: CompiledLikelihood, obs: Observations, key: Array, c: Array, h: Array
) -> tuple[Array, Array]:
    """Draws at each tilt c, and for those at c[0] = 0, p(y|f, omega)/p(y|f) at each h."""
    omega = likelihood.sample_omega(key, obs, jnp.repeat(c[:, None] ** 2, _DRAWS, axis=1))
    g, a, b = likelihood.affine(obs)
    f = (h[:, None] - b) / a
    conditional = likelihood.log_c(obs) + g * f - omega[0] * h[:, None] ** 2
    return omega, jnp.exp(conditional - likelihood.log_density(obs, f))
