"""Coordinate-ascent variational inference on the full GP."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from autoconj.approximate.ascent import LOOSE, TIGHT
from autoconj.approximate.checks import check_options, has_augmentation
from autoconj.approximate.full.bound import Bound
from autoconj.approximate.full.driver import Driver, pose
from autoconj.gp.model import GP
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
    callback: Callable[[int, VariationalFit], Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> VariationalFit:
    """Fit a Gaussian posterior to up to a few thousand rows, and learn the parameters.

    Closed-form updates maximise the augmented bound. With `refine`, the fit goes on from there
    to the exact ELBO, which also serves likelihoods that have no augmentation. `learn=False`
    holds every parameter at its start. `callback(step, fit)` sees each improvement, and stops
    the fit by returning True. Nothing here is random, so `seed` has no effect.
    """
    check_options(model, refine, callback)
    augmented = has_augmentation(model.likelihood)
    problem = pose("cavi", model, X, y, known, learn, seed)
    report = None if callback is None else lambda run: callback(len(run.trace), _result(run))
    driver = Driver("cavi", problem, progress, report)

    def from_the_start() -> None:
        bound = Bound(problem, exact=not augmented, offer=driver.offer)
        driver.climb(bound, driver.first_point(bound))

    def refinement() -> None:
        bound, best = Bound(problem, exact=True, offer=driver.offer), driver.best
        point = bound.at_sites(best.prior, best.state.sites)
        if point is None:
            driver.converged = False
        elif model.likelihood.is_pseudo:
            # An unnormalised density rewards a large, rough f, and the exact ELBO would chase it.
            point = bound.evaluate(best.prior.u, point, TIGHT) or point
            driver.converged &= point.settled
        else:
            driver.climb(bound, bound.evaluate(best.prior.u, point, LOOSE) or point)

    driver.run(from_the_start, *([refinement] if refine and augmented else []))
    return _result(driver)


def _result(driver: Driver) -> VariationalFit:
    data, best = driver.problem.data, driver.best
    return VariationalFit(
        method="cavi",
        model=driver.fitted_model(),
        schema=data.schema,
        posterior=best.state.posterior(best.prior.K, data.X),
        data=data,
        elbo=best.bound,
        elbo_trace=np.array(driver.trace),
        converged=driver.converged,
    )
