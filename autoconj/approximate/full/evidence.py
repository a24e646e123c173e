"""Type-II maximum likelihood on an approximate evidence: what laplace and ep have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from autoconj.approximate.ascent import Point
from autoconj.approximate.full.driver import Driver
from autoconj.approximate.full.problem import DenseProblem, Derivatives, Hyperparameters, Values
from autoconj.compiling import jit_for
from autoconj.errors import NumericalError
from autoconj.gp.model import GP, check_model
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.observations import is_censored
from autoconj.likelihood.sites import Sites
from autoconj.padding import pad_zeros
from autoconj.results.gaussian import EvidenceFit

# The ascent's tolerances suit a bound, whose error is second order in that of the sites.
_TIGHTER = 1e-4
_TIGHTEST = 1e-12


class EvidenceInputs(NamedTuple):
    """The arguments of a method's compiled functions, padded."""

    started: BaseLikelihood
    values: Values
    obs: dict[str, Any]
    K: Any
    mean: Any
    copies: Any  # each row's sample weight, and 0 at the rows that are padding

    @property
    def likelihood(self) -> BaseLikelihood:
        """The likelihood at the current parameters."""
        return self.started.with_values(self.values)


class Approximation(NamedTuple):
    """A method: how it finds sites, and the gradient of its evidence at them."""

    find_sites: Callable[..., tuple[Sites, Array, Array]]
    max_cubic_ops: int
    derivatives: Callable[[EvidenceInputs, Sites], Derivatives]


def check_one_latent(model: GP, method: str) -> BaseLikelihood:
    """The model's likelihood, if it has one latent function."""
    likelihood = check_model(model).likelihood
    if likelihood.has_several_latents:
        raise ValueError(
            f"{method} takes one latent function, and {likelihood.name} has several. "
            "Use autoconj.cavi, autoconj.svi or autoconj.gibbs."
        )
    return likelihood


def jit_on_inputs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of `EvidenceInputs`, but quicker to compile for censored data."""
    usual = jax.jit(function)

    def call(inputs: EvidenceInputs, *others: Any) -> Any:
        jitted = (
            jit_for(len(inputs.K), function, censored=True) if is_censored(inputs.obs) else usual
        )
        return jitted(inputs, *others)

    return call


@jit_on_inputs
def _solve(
    inputs: EvidenceInputs, find_sites: Partial, start: Sites, tolerance: Array
) -> tuple[Sites, Array, Array]:
    return find_sites(
        inputs.likelihood, inputs.obs, inputs.K, inputs.mean, start, tolerance, inputs.copies
    )


class Evidence:
    """An approximate evidence as an objective."""

    def __init__(self, driver: Driver, approximation: Approximation) -> None:
        self.driver, self.approximation = driver, approximation

    @property
    def problem(self) -> DenseProblem:
        return self.driver.problem

    def inputs(self, prior: Hyperparameters) -> EvidenceInputs:
        """The arguments of the compiled functions at this prior."""
        problem, copies = self.problem, self.problem.row_weights
        # Added rows are independent of the real ones, and have the last one's variance.
        K = pad_zeros(prior.K, problem.size, problem.size)
        K[copies == 0, copies == 0] = prior.K[-1, -1]
        likelihood, mean = problem.model.likelihood, problem.padded(prior.mean)
        return EvidenceInputs(likelihood, prior.likelihood_values, problem.obs, K, mean, copies)

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """Find the sites at u, starting from those of `near`."""
        prior, method = self.problem.at(u), self.approximation
        start = Sites(*np.zeros((2, self.problem.size))) if near is None else near.state
        tolerance = max(_TIGHTER * tolerance, _TIGHTEST)
        solved = _solve(self.inputs(prior), Partial(method.find_sites), start, tolerance)
        sites, log_evidence, cubic_ops = jax.device_get(solved)
        point = Point(prior, float(log_evidence), sites, bool(cubic_ops < method.max_cubic_ops))
        if not (np.isfinite(point.value) and np.all(np.isfinite(sites))):
            return None
        # Unlike a bound, an evidence that has not settled may be far too high.
        if near is not None and near.settled and not point.settled:
            return None
        self.driver.offer(point)
        return point

    def gradient(self, point: Point) -> NDArray:
        """The gradient of the evidence, with the sites following the parameters."""
        derivatives = self.approximation.derivatives(self.inputs(point.position), point.state)
        return self.problem.gradient(point.position.u, jax.device_get(derivatives))

    def maximise(self, driver: Driver) -> None:
        """Learn the parameters, and leave the last point as the driver's best."""
        point = driver.climb(self, driver.first_point(self))
        if point is not driver.best:
            driver.keep(point)

    def result(self) -> EvidenceFit:
        """The fit at the best point."""
        driver = self.driver
        prior = driver.best.position
        precision, shift = np.array(driver.best.state)[:, : self.problem.rows]
        conditioned = self.problem.condition(
            prior, Sites(precision, shift - precision * prior.mean)
        )
        if not np.all(conditioned.variances() > 0):
            raise NumericalError(
                f"{driver.method} ended where the posterior is lost to rounding. "
                "Give the noise scale a lower bound, or use autoconj.cavi."
            )
        fields = driver.result_fields(conditioned)
        return EvidenceFit(**fields, log_evidence=driver.best.bound, trace=np.array(driver.trace))
