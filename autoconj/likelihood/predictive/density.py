"""Predictive densities, class probabilities and weights, averaged over a mixture."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.observations import censored_rows, is_censored
from autoconj.likelihood.predictive.evaluation import (
    JOINT_POINTS,
    classes_term,
    conditional_term,
    evaluate,
    evidence_term,
    marginal_classes_term,
    marginal_term,
    quick_marginal_term,
    weight_term,
)
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.other_latents import averaged, log_averaged
from autoconj.likelihood.quadrature import normal_points
from autoconj.likelihood.supports import label_codes


def log_density(
    mixture: Mixture,
    y: np.ndarray,
    row: np.ndarray | None = None,
    setting: np.ndarray | None = None,
    in_tails: bool = True,
) -> np.ndarray:
    """log p(y) at every row, or at the rows `row`, under the components' settings or `setting`.

    A row whose interval is among the known quantities gets the log probability of that. Without
    `in_tails`, several latents take one rule for all y, which is smooth in y but rough far out.
    """
    own_setting, *points = _by_component(mixture, y, row)
    logs = _marginals(mixture, own_setting if setting is None else setting, *points, adapt=in_tails)
    return _log_average(logs, mixture.weight)


def held_out_log_density(mixture: Mixture, y: np.ndarray, classes: int | None) -> np.ndarray:
    """log p(y) at every row. For labels it agrees exactly with `class_log_probabilities`."""
    if classes is None and (mixture.has_named_latents or is_censored(mixture.known)):
        # Each component then takes a double integral.
        return log_density(mixture.merged(settings=32, size=128), y)
    if classes is None:
        return log_density(mixture if mixture.settings else mixture.merged(1, size=512), y)
    index = np.maximum(y, 0).astype(np.intp)
    return class_log_probabilities(mixture, classes)[np.arange(len(y)), index]


def left_out_log_density(cavities: Mixture, y: np.ndarray) -> np.ndarray:
    """log p(y_i | the other rows), from the cavity distribution of each f_i.

    The components were drawn given y_i too, so each is weighted by one over its evidence for y_i.
    """
    points = _by_component(cavities, y, None)
    logs = evidence = _marginals(cavities, *points)
    if cavities.likelihood.is_pseudo:
        evidence = log_averaged(partial(evaluate, evidence_term), cavities, *points)
    return special.logsumexp(logs + special.log_softmax(-evidence, axis=0), axis=0)


def log_likelihoods(draws: Mixture, y: np.ndarray) -> np.ndarray:
    """(S, n) values of log p(y|f), with f at each component's mean."""
    return evaluate(conditional_term, draws, *_by_component(draws, y, None)[:-1])


def weights(mixture: Mixture, y: np.ndarray) -> np.ndarray:
    """E[omega] at every row, of the augmented latent if there are several; NaN if censored."""
    exact = replace(mixture, known=as_exact(mixture.known))
    exact = exact.merged(settings=32, size=128) if mixture.has_named_latents else exact
    each = averaged(partial(evaluate, weight_term), exact, *_by_component(exact, y, None))
    censored = is_censored(mixture.known) and censored_rows(mixture.known)
    return np.where(censored, np.nan, exact.weight @ each)


def class_log_probabilities(mixture: Mixture, classes: int) -> np.ndarray:
    """(n, classes), normalised."""
    if not mixture.is_softmax:
        codes = label_codes(mixture.likelihood.support, classes)
        row = np.arange(mixture.rows)[:, None]
        logs = log_density(mixture.merged(settings=32, size=64), codes, row)
    elif mixture.size == 1:
        logs = evaluate(marginal_classes_term, mixture, *_by_component(mixture, np.zeros(1), None))[
            0
        ]
    else:
        logs = _share_points_between_draws(mixture)
    return special.log_softmax(logs, axis=1)


def _by_component(
    mixture: Mixture, y: np.ndarray, row: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    row = np.arange(mixture.rows) if row is None else row
    setting = mixture.setting.reshape(-1, *(1,) * row.ndim)
    return setting, row, y, mixture.mean[:, row], mixture.variance[:, row]


def _marginals(mixture: Mixture, *points: np.ndarray, adapt: bool = True) -> np.ndarray:
    if mixture.is_softmax:
        return evaluate(marginal_term, mixture, *points)
    return log_averaged(_one_latent_marginals, mixture, *points, adapt=adapt)


def _one_latent_marginals(mixture: Mixture, *points: np.ndarray) -> np.ndarray:
    logs = evaluate(quick_marginal_term, mixture, *points)
    doubtful = np.isnan(logs)
    again = (np.broadcast_to(x, logs.shape)[doubtful] for x in points)
    logs[doubtful] = evaluate(marginal_term, mixture, *again)
    return logs


def _log_average(logs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(logs) == 1:
        return logs[0]
    return special.logsumexp(logs + np.log(weight).reshape(-1, *(1,) * (logs.ndim - 1)), axis=0)


def _share_points_between_draws(mixture: Mixture) -> np.ndarray:
    """With K latents a full rule for each draw is wasted: each takes a few points of one rule."""
    pairs, latents = -(-JOINT_POINTS // mixture.size), mixture.mean.shape[2]
    points = normal_points(2 * pairs * mixture.size, latents)[: pairs * mixture.size]
    points = points.reshape(pairs, mixture.size, 1, latents)
    *where, mean, variance = _by_component(mixture, np.zeros(1), None)
    spread, total = np.sqrt(variance), np.full(mean.shape[1:], -np.inf)
    for point in np.concatenate([points, -points]):
        logs = evaluate(classes_term, mixture, *where, mean + spread * point)
        total = np.logaddexp(total, _log_average(logs, mixture.weight))
    return total - np.log(2 * pairs)
