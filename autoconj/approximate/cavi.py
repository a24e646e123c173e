"""Coordinate-ascent variational inference on the full GP."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from autoconj.approximate.ascent import LOOSE, TIGHT, Point
from autoconj.approximate.checks import check_options
from autoconj.approximate.full.bound import Bound
from autoconj.approximate.full.driver import Driver
from autoconj.approximate.full.problem import DenseProblem
from autoconj.approximate.full.search import has_tight_augmentation, retreat_from_plateau
from autoconj.approximate.reliability import warn_if_kernel_vanished
from autoconj.data.dataset import prepare
from autoconj.gp.model import GP, model_to_fit
from autoconj.likelihood.observations import is_censored
from autoconj.results.gaussian import VariationalFit
from autoconj.runtime import entry_point


@entry_point
def cavi(
    model: GP,
    X: Any,
    y: Any,
    *,
    learn: bool = True,
    refine: bool = True,
    known: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    callback: Callable[[int, VariationalFit], Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> VariationalFit:
    """Fit a Gaussian posterior to up to a few thousand rows, and learn the parameters.

    Closed-form updates maximise the augmented bound. Refinement goes on from there to the exact
    ELBO, which also serves likelihoods that have no augmentation. For counts and labels the
    augmented bound can be far too low, so their parameters are learned on the exact one alone.

    Args:
        model: The `GP` to fit.
        X: Inputs, as an array or a frame, in their raw units.
        y: One target for each row, or `Censored` intervals.
        learn: False holds every parameter at its starting value.
        refine: False stops at the augmented bound.
        known: The likelihood's known quantities, such as trials, by name.
        sample_weight: One weight a row. A row of weight w counts as w copies of itself.
        callback: Called as `callback(step, fit)` at each improvement. Return True to stop.
        seed: Has no effect, because nothing here is random.
        progress: Whether to show a progress bar. By default, long fits in a terminal do.

    Returns:
        A `VariationalFit`.

    Examples:
        >>> import numpy as np, autoconj, likelihood_zoo as zoo
        >>> x = np.linspace(0, 6, 40)
        >>> y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_t(3, 40)
        >>> fit = autoconj.cavi(autoconj.GP(zoo.student_t()), x, y)
        >>> fit.predict([1.6, 4.7]).round()
        array([ 1., -1.])
    """
    model = model_to_fit(model, learn)
    check_options(model, refine, callback)
    data = prepare(model.likelihood, X, y, known, sample_weight)
    report = None if callback is None else lambda run: callback(len(run.trace), _result(run))
    driver = Driver("cavi", model, data, learn, seed, progress, report)
    driver.run(partial(_maximise, refine=refine))
    fit = _result(driver)
    if not refine and _augmentation_may_mislead(driver.problem):
        warn_if_kernel_vanished(driver.problem.model, fit.model)
    return driver.checked(fit)


def _augmentation_may_mislead(problem: DenseProblem) -> bool:
    is_tight = has_tight_augmentation(problem.model.likelihood, problem.data.obs)
    return problem.free.size > 0 and not is_tight


def _maximise(driver: Driver, refine: bool) -> None:
    """Climb the augmented bound where that helps or is asked for, and then the exact ELBO."""
    problem = driver.problem
    likelihood = problem.model.likelihood
    is_costly = is_censored(problem.obs) and not likelihood.is_pseudo
    skips_augmented = refine and (is_costly or _augmentation_may_mislead(problem))
    augmented = likelihood.has_augmentation and not skips_augmented
    bound = Bound(problem, exact=not augmented, offer=driver.offer)
    driver.climb(bound, driver.first_point(bound))
    if refine and augmented:
        _refine(driver)


def _refine(driver: Driver) -> None:
    bound, best = Bound(driver.problem, exact=True, offer=driver.offer), driver.best
    q = bound.at_sites(best.position, best.state.natural)
    if q is None:
        driver.converged = False
        return
    # Only rounding can put it below the augmented bound, but then no refined q would be kept.
    q = q._replace(bound=max(q.bound, best.bound))
    point = Point(best.position, q.bound, q, False)
    if driver.problem.model.likelihood.is_pseudo:
        # An unnormalised density rewards a large, rough f, and the exact ELBO would chase it.
        point = bound.evaluate(best.position.u, point, TIGHT) or point
        driver.converged &= point.settled
    else:
        point = bound.evaluate(best.position.u, point, LOOSE) or point
        if other := retreat_from_plateau(bound, point):
            point = max(point, driver.climb(bound, other), key=lambda end: end.value)
        driver.climb(bound, point)


def _result(driver: Driver) -> VariationalFit:
    fields = driver.result_fields(driver.best.state.conditioned)
    return VariationalFit(**fields, elbo=driver.best.bound, elbo_trace=np.array(driver.trace))
