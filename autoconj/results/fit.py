"""The interface that every result shares: predictions, parameters, a summary and saving."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.schema import Known
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.results.predictions import Predictions, checked_finite
from autoconj.results.storage.save import save
from autoconj.results.summary import Summary
from autoconj.runtime import entry_point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Predictions):
    """A fitted model. `model` holds the fitted values, and `data` the training rows, if kept."""

    kind: ClassVar[str]  # of posterior, as saved files name it

    method: str
    data: Dataset | None

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value by its dotted name: for samplers, the posterior median."""
        return {name: np.array(param.value)[()] for name, param in self.model.params.items()}

    def weights(self, X: Any = None, y: Any = None, *, known: Known = None) -> np.ndarray:
        """E[omega] for each training row, or for the rows given. Outliers have small weights."""
        likelihood = self.model.likelihood
        if not likelihood.is_super_gaussian:
            raise ValueError(
                f"The likelihood {likelihood.name!r} has no omega, so rows have no weights. "
                "Use log_density to find the rows that fit badly."
            )
        if X is not None and y is not None:
            return self._map(density.weights, X, y, known)
        if X is not None or y is not None or known is not None:
            raise TypeError("Give weights both X and y, or nothing for the training rows.")
        remedy = "Call weights(X, y)."
        return checked_finite(
            self._on_training_rows(density.weights, self._training_mixture, remedy), 0
        )

    def loo_log_density(self) -> np.ndarray:
        """(n,) estimates of log p(y_i | all other training rows), with no refitting."""
        remedy = "Score it on held-out rows: log_density(X, y), or compare(fits, X, y)."
        return checked_finite(
            self._on_training_rows(density.left_out_log_density, self._cavities, remedy), 0
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `autoconj.load` reads back."""
        save(self, path)

    @abstractmethod
    def summary(self) -> Summary:
        """The parameters and how the run went, as a table to print."""

    def __repr__(self) -> str:
        name = self.model.likelihood.name
        return f"<{type(self).__name__} of {name} by {self.method}; see .summary()>"

    @abstractmethod
    def _training_mixture(self, data: Dataset) -> Mixture:
        """The belief at the training rows."""

    @abstractmethod
    def _cavities(self, data: Dataset) -> Mixture:
        """The belief at each training row without that row's own y."""

    @entry_point
    def _on_training_rows(
        self, compute: Callable[..., np.ndarray], belief: Callable[[Dataset], Mixture], remedy: str
    ) -> np.ndarray:
        if self.data is None:
            raise ValueError(f"A fit by {self.method} does not keep its training rows. {remedy}")
        self.model.mean.check_unchanged()
        known = dict(self.data.obs)
        y = known.pop("y")
        return compute(replace(belief(self.data), known=known), y)
