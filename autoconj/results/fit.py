"""The interface that every result shares: predictions, parameters, a summary and saving."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.schema import Known
from autoconj.likelihood.observations import WEIGHT, censored_rows, is_censored
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.results.latent_predictions import checked_finite
from autoconj.results.predictions import Predictions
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
        """How much a robust fit trusts each row, which is E[ω]. Outliers have small weights.

        That holds for heavy-tailed noise. For labels and counts, ω says nothing of outliers.

        Args:
            X: Rows to weigh. Leave out X and y for the training rows.
            y: Their observed values.
            known: The likelihood's known quantities for these rows, such as `{"trials": 20}`.

        Returns:
            (n,) weights, with NaN for a censored row. They leave out any `sample_weight`.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> y[7] += 3
            >>> fit = autoconj.cavi(autoconj.GP(zoo.student_t()), X, y)
            >>> int(fit.weights().argmin())
            7
        """
        likelihood = self.model.likelihood
        if not any(given.is_super_gaussian for given in likelihood.conditionals):
            raise ValueError(
                f"The likelihood {likelihood.name!r} has no omega, so rows have no weights. "
                "Use log_density to find the rows that fit badly."
            )
        if X is not None and y is not None:
            values, censored = self._map(_exact_row_weights, X, y, known)
        elif X is not None or y is not None or known is not None:
            raise TypeError("Give weights both X and y, or nothing for the training rows.")
        else:
            values, censored = self._on_training_rows(
                _exact_row_weights, self._training_mixture, "Call weights(X, y)."
            )
        return np.where(censored, np.nan, checked_finite(values))

    def loo_log_density(self) -> np.ndarray:
        """Leave-one-out log densities, estimated without refitting.

        A row with a `sample_weight` above 1 stands for several, and one of those is left out.

        Returns:
            (n,) estimates of log p(y_i | all other training rows). Rows of weight 0 are not listed.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> y[7] += 3
            >>> fit = autoconj.cavi(autoconj.GP(zoo.student_t()), X, y)
            >>> int(fit.loo_log_density().argmin())
            7
        """
        remedy = "Score it on held-out rows: log_density(X, y), or compare(fits, X, y)."
        logs = self._on_training_rows(density.left_out_log_density, self._cavities, remedy)
        return checked_finite(logs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as one file, which `autoconj.load` reads back.

        Args:
            path: The file. If writing fails, any old file stays whole.

        Examples:
            >>> import tempfile
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/sine.autoconj")
        """
        save(self, path)

    @abstractmethod
    def summary(self) -> Summary:
        """The parameters and how the run went.

        Returns:
            A table to print. `summary[row][column]` is one of its cells.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo, numpy as np
            >>> X = np.linspace(0, 6, 30)
            >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
            >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
            >>> round(float(fit.summary()["likelihood.sigma"]["value"]), 1)
            0.1
        """

    def __repr__(self) -> str:
        name = self.model.likelihood.name
        return f"<{type(self).__name__} of {name} by {self.method}; see .summary()>"

    @abstractmethod
    def _training_mixture(self, data: Dataset) -> Mixture:
        """The posterior of f at the training rows."""

    @abstractmethod
    def _cavities(self, data: Dataset) -> Mixture:
        """The posterior of f at each training row without that row's own y."""

    @entry_point
    def _on_training_rows(
        self,
        compute: Callable[..., Any],
        posterior: Callable[[Dataset], Mixture],
        remedy: str,
    ) -> Any:
        if self.data is None:
            raise ValueError(f"A fit by {self.method} does not keep its training rows. {remedy}")
        self._check_means()
        known = {name: values for name, values in self.data.obs.items() if name != WEIGHT}
        y = known.pop("y")
        return compute(replace(posterior(self.data), known=known), y)


def _exact_row_weights(mixture: Mixture, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[ω], with 0 for a censored row, and which rows those are."""
    obs = mixture.known
    censored = censored_rows(obs) if is_censored(obs) else np.zeros(len(y), bool)
    return np.where(censored, 0.0, density.weights(mixture, y)), censored
