"""Results whose posterior over f is one Gaussian: cavi, svi, laplace and ep."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from jax.tree_util import Partial

from autoconj.data.dataset import Dataset
from autoconj.errors import NumericalError
from autoconj.gp.linalg import correlated_noise
from autoconj.gp.solvers import NeighbourPredictor, PerLatent, Predictor
from autoconj.likelihood.observations import weights_of
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.results.fit import Fit
from autoconj.results.summary import Summary, describe_rows, parameter_rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GaussianFit(Fit):
    """A Gaussian posterior over f, at one value of the parameters."""

    posterior: Predictor
    converged: bool
    """Whether the optimiser reached a maximum."""

    @property
    def parts(self) -> tuple[Predictor, ...]:
        """The posterior of each of the model's latents."""
        return self.posterior.parts if isinstance(self.posterior, PerLatent) else (self.posterior,)

    def summary(self) -> Summary:
        rows = parameter_rows(self.model, self.schema)
        points = f"{len(self.posterior.inputs):,} inducing points"
        size = describe_rows(self.data) if self.data else points
        ending = "converged" if self.converged else "did not converge"
        title = f"{self.method}: {self.model.likelihood.name} likelihood, {size}"
        if isinstance(found := self.parts[0], NeighbourPredictor):
            title += f", {len(found.inducing):,} inducing points and {found.count} neighbours"
            ending += ".\nThe ELBO is that of the neighbours' approximation, and no strict bound."
            if found.widening > 1:
                ending += f"\nPredictions multiply the variance of f by {found.widening:.2g}, "
                ending += "so that 90% intervals cover held-out rows."
            ending += "\nThis result holds its training rows, and so does a file that it saves"
        return Summary(title, rows, (f"{self._objective}; {ending}.",))

    @property
    @abstractmethod
    def _objective(self) -> str:
        """The name and final value of what the fit maximised."""

    @property
    def _values_a_row(self) -> int:
        return 1

    def _mixture(self, inputs: np.ndarray) -> Mixture:
        return self._as_mixture(*self.posterior.marginals(self.model, inputs))

    def _training_mixture(self, data: Dataset) -> Mixture:
        return self._as_mixture(*self.posterior.at_training_rows(self.model)[:2])

    def _cavities(self, data: Dataset) -> Mixture:
        mean, variance = self.posterior.at_training_rows(self.model, weights_of(data.obs))[2:]
        if (improper := np.isnan(mean + variance).reshape(len(mean), -1).any(axis=1)).any():
            raise NumericalError(
                f"Row {improper.argmax()} cannot be left out without refitting: the approximation "
                "has no posterior without it. Score held-out rows, with log_density or compare."
            )
        return self._as_mixture(mean, variance)

    def _as_mixture(self, *moments: np.ndarray) -> Mixture:
        mean, variance = (np.asarray(x)[None] for x in moments)
        return Mixture.of_draws(self.model.likelihood, mean, variance, {})

    def _joint(self, inputs: np.ndarray, latent: int) -> tuple[np.ndarray, np.ndarray]:
        return self.parts[latent].joint(self.model.latents[latent], inputs)

    def _traceable(self, latent: int) -> Partial:
        return self.parts[latent].traceable(self.model.latents[latent])

    def _sample(self, inputs: np.ndarray, num: int, rng: np.random.Generator) -> np.ndarray:
        rows, draws = len(inputs), []
        for latent in range(len(self.model.latents)):
            mean, covariance = self._joint(inputs, latent)
            functions = zip(
                mean.reshape(rows, -1).T, covariance.reshape(-1, rows, rows), strict=True
            )
            draws += [centre + correlated_noise(block, num, rng) for centre, block in functions]
        return np.stack(draws, axis=-1).reshape(num, rows, *self.model.likelihood.latent_shape)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariationalFit(GaussianFit):
    """The result of `cavi` or `svi`."""

    kind = "variational"

    elbo: float
    """The evidence lower bound (ELBO) at the end of the fit."""
    elbo_trace: np.ndarray
    """The ELBO through the fit."""

    @property
    def _objective(self) -> str:
        return f"ELBO {self.elbo:.6g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EvidenceFit(GaussianFit):
    """The result of `laplace` or `ep`."""

    kind = "evidence"

    log_evidence: float
    """The approximate log marginal likelihood at the end of the fit."""
    trace: np.ndarray
    """`log_evidence` through the fit."""

    @property
    def _objective(self) -> str:
        return f"Approximate log evidence {self.log_evidence:.6g}"
