"""One suite of checks that every likelihood must pass: its running code against its formulas."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.compiler.common import probes
from autoconj.compiler.conformance.augmentation import AugmentationChecks
from autoconj.compiler.conformance.mass import total_mass
from autoconj.compiler.derivation import Derivation
from autoconj.compiler.emit.module import module_source
from autoconj.compiler.pipeline import compile_stored
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.emitted import load
from autoconj.likelihood.softmax import Softmax
from autoconj.likelihood.supports import from_line
from autoconj.options import check_seed
from autoconj.runtime import entry_point

_LATENTS = np.array([-1.3, 0.4, 2.1])  # Of both signs, and not where C was derived.
# On both sides of the latents; other supports use their first two classes or counts.
_OUTCOMES = {"real": (-0.8, 2.3), "positive": (0.6, 2.3), "binary": (-1.0, 1.0)}
_KNOWN = 7.0  # Whole, as it may count trials.
# The limit on each check's worst error. Those that use draws are in standard errors.
_LIMITS = {
    "normalisation": 1e-5,
    "finite gradients": 0.0,
    "log density": 1e-8,
    "omega mean": 1e-9,
    "sites": 1e-7,
    "finite augmented gradients": 0.0,
    "Laplace transform of draws": 5.0,
    "scale mixture": 5.0,
}


@dataclass(frozen=True, repr=False)
class Conformance:
    """The worst error of each check. True if all are within their limits."""

    name: str
    errors: dict[str, float]
    """The worst error of each check, by name."""

    @property
    def failures(self) -> list[str]:
        """The names of the checks whose error is over its limit."""
        return [check for check, error in self.errors.items() if not error <= _LIMITS[check]]

    @property
    def passed(self) -> bool:
        """Whether every check is within its limit."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"{self.name} {'conforms' if self.passed else 'does not conform'}"]
        for check, error in self.errors.items():
            verdict = "FAILED" if check in self.failures else "ok"
            lines.append(f"  {check:28}{verdict:8}{error:<10.2g}(limit {_LIMITS[check]:g})")
        return "\n".join(lines)


@entry_point
def check_likelihood(likelihood: BaseLikelihood, *, seed: int = 0) -> Conformance:
    """Test a likelihood's compiled code against mpmath and against its own identities.

    Args:
        likelihood: Its parameters are taken at their values, or at ordinary ones if unset.
        seed: For the checks that draw ω.

    Returns:
        A report with `passed`, `failures` and each check's worst error.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> autoconj.check_likelihood(zoo.poisson()).passed
        True
    """
    if not isinstance(likelihood, BaseLikelihood):
        raise TypeError(
            f"check_likelihood takes a likelihood, such as model.likelihood, not {likelihood!r}."
        )
    check_seed(seed)
    if isinstance(likelihood, Softmax):
        likelihood = likelihood.with_classes(likelihood.levels or 3)
    errors: dict[str, float] = {}
    for conditional in likelihood.conditionals:
        for check, error in _errors(*_with_derivation(conditional), seed):
            errors[check] = float(np.max([errors.get(check, 0.0), np.max(error)]))
    return Conformance(likelihood.name, errors)


def _with_derivation(likelihood: BaseLikelihood) -> tuple[BaseLikelihood, Derivation | None]:
    """The likelihood with a value for every parameter, and its derivation if it was compiled."""
    if not isinstance(likelihood, CompiledLikelihood):
        return likelihood, None
    declaration = Declaration.from_dict(likelihood.declaration())
    derivation = compile_stored(declaration, likelihood.params).derivation
    starts = {s.name: np.asarray(domain.typical) for s, domain in derivation.domains.items()}
    unset = (name for name, param in likelihood.params.items() if param.value is None)
    return likelihood.with_values({name: starts[name] for name in unset}), derivation


def _errors(
    likelihood: BaseLikelihood, derivation: Derivation | None, seed: int
) -> Iterator[tuple[str, Any]]:
    starts = {s.name: d.start for s, d in derivation.domains.items()} if derivation else {}
    known = {k: np.float64(x or starts.get(k) or _KNOWN) for k, x in likelihood.known.items()}
    latents = _LATENTS
    if likelihood.latents > 1:
        latents = np.outer(_LATENTS, np.linspace(-1, 1, likelihood.latents))
    for f in latents:
        density = partial(_normalised, likelihood, known, f)
        mass, missed = total_mass(
            density, likelihood.support, likelihood.levels, likelihood.support_ends
        )
        yield "normalisation", abs(mass - 1) - missed
    first = derivation.normaliser.first_count if derivation else 0
    outcomes = _OUTCOMES.get(likelihood.support, (first, first + 1))
    if likelihood.support == "bounded":
        outcomes = from_line(np.array(_OUTCOMES["real"]), likelihood.support_ends)
    for y in outcomes:
        obs = {"y": np.float64(y), **known}
        grid = np.multiply.outer(np.array([0.0, 1e-3, 1.0, 10.0]), latents)
        values, gradients = jax.device_get(_density_and_gradients(likelihood, obs, grid))
        yield "finite gradients", sum(np.sum(~np.isfinite(x)) for x in jax.tree.leaves(gradients))
        if derivation is None:
            continue
        numbers = obs | {name: param.value for name, param in likelihood.params.items()}
        probe = {derivation.symbols[name]: float(value) for name, value in numbers.items()}
        yield "log density", _density_error(derivation, probe, grid.ravel(), values.ravel())
        if isinstance(likelihood, CompiledLikelihood) and derivation.augmentation is not None:
            mixture = AugmentationChecks(likelihood, obs, derivation, probe)
            yield from mixture.exact_errors()
            yield from mixture.sampling_errors(seed)


def _density_error(
    derivation: Derivation, probe: probes.Probe, latents: NDArray, values: NDArray
) -> NDArray:
    """The emitted log density may differ from the declared one only by the C that was derived."""
    normaliser, precise = derivation.normaliser, probes.Precise(200)
    module = load(module_source(derivation), on_numpy=True) if normaliser.integral else None

    @np.errstate(all="ignore")
    def declared(f: float) -> float:
        point = probe | {derivation.reading.variables[2]: f}
        at, supplied = probes.by_name(point), normaliser.factor / derivation.declared_factor
        log = derivation.reading.typed(at, 200) + precise.mp.log(precise.of(supplied, point)).real
        return float(log) - (module.log_integral(at) if module else 0.0)

    wanted = np.array([declared(f) for f in latents])
    # Where the declared formula is 0/0 or beyond 200 digits, there is nothing to compare with.
    values, wanted = values[np.isfinite(wanted)], wanted[np.isfinite(wanted)]
    if not len(wanted):  # The declaration rules this y out.
        return np.zeros(1)
    gaps, nearest = values - wanted, np.argmin(np.abs(wanted))
    return np.abs(gaps - gaps[nearest]) / (1 + np.abs(wanted) + np.abs(gaps))


@jax.jit
def _normalised(likelihood: BaseLikelihood, known: Observations, f: Array, y: Array) -> Array:
    f = jnp.broadcast_to(f, y.shape + f.shape)
    return likelihood.normalised_log_density({"y": y, **known}, f)


@jax.jit
def _density_and_gradients(
    likelihood: BaseLikelihood, obs: Observations, f: Array
) -> tuple[Array, Any]:
    values, pull_back = jax.vjp(lambda model, x: model.log_density(obs, x), likelihood, f)
    return values, pull_back(jnp.ones_like(values))
