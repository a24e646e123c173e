"""Choosing between fits by how well they predict."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.dataset import Dataset
from autoconj.data.outcomes import weighted
from autoconj.data.partitions import evaluate_together, is_shuffled
from autoconj.data.targets import read_weights
from autoconj.likelihood.observations import LOWER, UPPER, weights_of
from autoconj.likelihood.supports import CONTINUOUS
from autoconj.results.fit import Fit
from autoconj.results.summary import Summary
from autoconj.runtime import entry_point

_COLUMNS = ("log_density", "se", "difference", "difference_se")
# Each fit's log density at every row, and the rows' weights.
Scores = tuple[dict[str, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summary):
    """A table of fits, best first."""

    pointwise: dict[str, np.ndarray]
    """Each fit's log density at every row, but those of weight 0."""

    @property
    def best(self) -> str:
        """The name of the fit with the highest score."""
        return next(iter(self.rows))


@entry_point
def compare(
    fits: Mapping[str, Fit] | Iterable[Fit],
    X: Any = None,
    y: Any = None,
    *,
    known: Known = None,
    sample_weight: Any = None,
) -> Comparison:
    """Rank fits by their mean log predictive density.

    Args:
        fits: A dict from names to fits, or a list of fits.
        X: Held-out rows. Without X and y, each training row is left out in turn.
        y: The observed values of the held-out rows, which may be `Censored`.
        known: Their known quantities. Each fit takes those of its own likelihood.
        sample_weight: Their weights. Leave-one-out uses the weights that the fits were given.

    Returns:
        A table, best first. `difference` is from the best fit, and `difference_se` is its
        standard error over the rows.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = np.linspace(0, 6, 30)
        >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> y[7] += 3
        >>> fit = autoconj.cavi(autoconj.GP(zoo.student_t()), X, y)
        >>> plain = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
        >>> autoconj.compare([plain, fit]).best
        'student_t'
    """
    named = _named(fits)
    if (X is None) != (y is None) or (X is None and not (known is None and sample_weight is None)):
        raise TypeError("Give compare both X and y (held-out rows), or neither (leave-one-out).")
    _check_supports(named)
    if X is None:
        pointwise, weights = _left_out(named)
    else:
        pointwise, weights = _held_out(named, X, y, known, sample_weight)
    scores = {name: _mean_and_error(logs, weights) for name, logs in pointwise.items()}
    ranked = sorted(scores, key=lambda name: -scores[name][0])
    rows = {}
    for name in ranked:
        cells = *scores[name], *_mean_and_error(pointwise[name] - pointwise[ranked[0]], weights)
        rows[name] = dict(zip(_COLUMNS, cells, strict=True))
    kind, size = "leave-one-out" if X is None else "held-out", f"{len(weights):,} rows"
    if np.any(weights != 1):
        size += f" of total weight {weights.sum():,.10g}"
    title = f"Mean {kind} log density over {size}; higher is better"
    note = "A difference of less than twice its standard error may be chance."
    return Comparison(title, rows, (note,), pointwise=pointwise)


def _named(fits: Mapping[str, Fit] | Iterable[Fit]) -> dict[str, Fit]:
    listed: Any = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise TypeError("compare takes a list or dict of fits, such as {'t': autoconj.cavi(...)}.")
    if isinstance(fits, Mapping):
        return dict(zip(map(str, fits), listed, strict=True))
    names = [fit.model.likelihood.name for fit in listed]
    return {
        name if names.count(name) == 1 else f"{name} ({place})": fit
        for place, (name, fit) in enumerate(zip(names, listed, strict=True))
    }


def _check_supports(fits: dict[str, Fit]) -> None:
    if len({fit.schema.support in CONTINUOUS for fit in fits.values()}) > 1:
        supports = {name: fit.schema.support for name, fit in fits.items()}
        raise ValueError(
            f"Densities cannot be compared with probabilities: the supports are {supports}. "
            "Compare only continuous likelihoods, or only discrete ones."
        )


def _left_out(fits: dict[str, Fit]) -> Scores:
    outcomes = [_outcomes(fit.data) for fit in fits.values() if fit.data]
    if not all(np.array_equal(outcomes[0], other) for other in outcomes):
        raise ValueError(
            "Leave-one-out needs fits to the same y, in the same order and units, with the same "
            "censoring and sample weights. Refit them on the same rows, or pass held-out X and y."
        )
    pointwise = {name: fit.loo_log_density() for name, fit in fits.items()}
    return pointwise, outcomes[0][-1]


def _outcomes(data: Dataset) -> np.ndarray:
    """(3, n): the lower and upper ends of each y, and its weight."""
    ends = (data.obs.get(end, data.targets) for end in (LOWER, UPPER))
    return np.array(np.broadcast_arrays(*ends, weights_of(data.obs)))


def _held_out(fits: dict[str, Fit], X: Any, y: Any, known: Known, sample_weight: Any) -> Scores:
    weights: Any = 1.0
    if sample_weight is not None:
        block = evaluate_together(Block(X, weighted(y, sample_weight), known)).sliceable()
        weights = read_weights(block.y.weight, block.X.shape, 0)
        if not weights.any():
            raise ValueError("sample_weight is 0 in every row, so there is nothing to score.")
        X, kept, known, _ = block.select(np.flatnonzero(weights))
        y, weights = kept.y, weights[weights > 0]
    elif is_shuffled(X):  # the fits' scores are compared row by row
        X, y, known, _ = evaluate_together(Block(X, y, known))
    pointwise = {
        name: fit.log_density(X, y, known=_known_to(fit, known, fits)) for name, fit in fits.items()
    }
    return pointwise, weights * np.ones_like(next(iter(pointwise.values())))


def _known_to(fit: Fit, known: Known, fits: dict[str, Fit]) -> Known:
    """`known` without what only the other fits take. Unknown names stay, to be refused."""
    if not isinstance(known, Mapping):
        return known
    foreign = {name for other in fits.values() for name in other.schema.known} - {*fit.schema.known}
    return {name: values for name, values in known.items() if name not in foreign}


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error, as if each row were repeated as often as its weight."""
    count, mean = weights.sum(), float(np.average(values, weights=weights))
    variance = np.average((values - mean) ** 2, weights=weights)
    return mean, float(np.sqrt(variance / (count - 1))) if count > 1 else np.inf
