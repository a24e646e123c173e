"""Choosing between fits by how well they predict."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.partitions import evaluate_together, is_shuffled
from autoconj.results.fit import Fit
from autoconj.results.summary import Summary
from autoconj.runtime import entry_point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summary):
    """A table of fits, best first. `pointwise` holds each fit's log density at every row."""

    pointwise: dict[str, np.ndarray]

    @property
    def best(self) -> str:
        """The name of the fit with the highest score."""
        return next(iter(self.rows))


@entry_point
def compare(
    fits: Mapping[str, Fit] | Iterable[Fit], X: Any = None, y: Any = None, *, known: Known = None
) -> Comparison:
    """Rank fits by their mean log predictive density.

    Args:
        fits: A dict from names to fits, or a list of fits.
        X: Held-out rows. Without X and y, each training row is left out in turn.
        y: The observed values of the held-out rows.
        known: Their known quantities. Each fit takes those of its own likelihood.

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
    if (X is None) != (y is None) or (X is None and known is not None):
        raise TypeError("Give compare both X and y (held-out rows), or neither (leave-one-out).")
    _check_comparable(named, same_rows=X is None)
    if X is not None and is_shuffled(X):  # the fits' scores are compared row by row
        X, y, known, _ = evaluate_together(Block(X, y, known))
    pointwise = {
        name: fit.loo_log_density()
        if X is None
        else fit.log_density(X, y, known=_known_to(fit, known, named))
        for name, fit in named.items()
    }
    ranked = sorted(pointwise, key=lambda name: -pointwise[name].mean())
    best = pointwise[ranked[0]]
    rows = {
        name: {
            "log_density": pointwise[name].mean(),
            "se": _standard_error(pointwise[name]),
            "difference": (pointwise[name] - best).mean(),
            "difference_se": _standard_error(pointwise[name] - best),
        }
        for name in ranked
    }
    kind = "leave-one-out" if X is None else "held-out"
    title = f"Mean {kind} log density over {len(best):,} rows; higher is better"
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


def _check_comparable(fits: dict[str, Fit], same_rows: bool) -> None:
    if len({fit.schema.support in ("real", "positive") for fit in fits.values()}) > 1:
        supports = {name: fit.schema.support for name, fit in fits.items()}
        raise ValueError(
            f"Densities cannot be compared with probabilities: the supports are {supports}. "
            "Compare only continuous likelihoods, or only discrete ones."
        )
    targets = [fit.data.targets for fit in fits.values() if same_rows and fit.data]
    if not all(np.array_equal(targets[0], other) for other in targets):
        raise ValueError(
            "Leave-one-out needs fits to the same y, in the same order and units. "
            "Refit them on the same rows, or pass held-out X and y."
        )


def _known_to(fit: Fit, known: Known, fits: dict[str, Fit]) -> Known:
    """`known` without what only the other fits take. Unknown names stay, to be refused."""
    if not isinstance(known, Mapping):
        return known
    foreign = {name for other in fits.values() for name in other.schema.known} - {*fit.schema.known}
    return {name: values for name, values in known.items() if name not in foreign}


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.inf
