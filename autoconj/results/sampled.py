"""The result of a sampler: draws, their diagnostics, and predictions averaged over them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jax.tree_util import Partial

from autoconj.data.dataset import Dataset
from autoconj.data.limits import check_array
from autoconj.errors import ConvergenceWarning
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.solvers import GivenDraws, traceable_mixture
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.options import whole_number
from autoconj.results.diagnostics import arviz_export, ess_bulk, ess_tail, rhat
from autoconj.results.diagnostics.mixing import mixing_problem
from autoconj.results.fit import Fit
from autoconj.results.sampled_loo import cavities_given_omega, has_cavities
from autoconj.results.summary import Summary, describe_rows, entry_labels
from autoconj.runtime import warn

_DIAGNOSTICS = {"r_hat": rhat, "ess_bulk": ess_bulk, "ess_tail": ess_tail}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledFit(Fit):
    """Draws from the posterior, as `gibbs` and `mcmc` return them.

    Predictions are mixtures over `prediction_draws` evenly spaced draws.
    """

    kind = "sampled"

    data: Dataset
    draws: dict[str, np.ndarray]
    """Each sampled parameter and "f", as (chains, draws, ...) in the user's units.

    With several latents, "f" has a last axis over `likelihood.latent_names`.
    """
    stats: dict[str, np.ndarray]
    """Acceptance probabilities and counts of cubic operations, each (chains, draws)."""
    draw_limit: int | None = None
    moves: tuple[str, ...] = ()
    """The moves of a Gibbs sweep in words, in order."""

    @property
    def prediction_draws(self) -> int:
        """The number of draws that predictions average over. `using_draws` sets it.

        It is all of them if the kernel and mean were fixed. Otherwise each costs a factorisation,
        and the more rows there are, the fewer draws are used.
        """
        return self._limited(costly=bool(self._prior_names))

    def using_draws(self, count: int) -> Self:
        """This result, predicting from `count` evenly spaced draws, or all if there are fewer.

        Args:
            count: The number of draws. With learned kernel parameters, each costs O(n³).

        Returns:
            A result that shares these draws.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo
            >>> model = autoconj.GP(zoo.gaussian(1.0), autoconj.kernels.White(1.0), "zero")
            >>> fit = autoconj.gibbs(model, [0, 1], [2.0, -4.0], learn=False, plain=True)
            >>> fit.using_draws(50).prediction_draws
            50
        """
        return replace(self, draw_limit=whole_number(count, "count", 1))

    def log_likelihood(self) -> np.ndarray:
        """The pointwise log likelihood of each draw.

        Returns:
            (chains, draws, n) values of log p(y_i | f_i), normalised. A censored row has the
            probability of its interval, and a weighted row the value of one copy.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo
            >>> model = autoconj.GP(zoo.gaussian(1.0), autoconj.kernels.White(1.0), "zero")
            >>> fit = autoconj.gibbs(model, [0, 1], [2.0, -4.0], learn=False, plain=True)
            >>> fit.log_likelihood().shape
            (4, 1000, 2)
        """
        logs = self._on_training_rows(density.log_likelihoods, self._training_mixture, "")
        return logs.reshape(self.draws["f"].shape[:3])

    def loo_log_density(self) -> np.ndarray:
        if has_cavities(self.model, self.data):
            return super().loo_log_density()
        return arviz_export.pareto_smoothed_loo(self.to_arviz())

    def to_arviz(self) -> Any:
        """This result for ArviZ 0.23 or 1.x.

        Returns:
            ArviZ's container, with the draws, `stats`, encoded y and the pointwise log likelihood.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo
            >>> model = autoconj.GP(zoo.gaussian(1.0), autoconj.kernels.White(1.0), "zero")
            >>> fit = autoconj.gibbs(model, [0, 1], [2.0, -4.0], learn=False, plain=True)
            >>> fit.to_arviz().posterior["f"].shape
            (4, 1000, 2)
        """
        return arviz_export.to_arviz(
            self.model, self.data, self.draws, self.stats, self.log_likelihood()
        )

    def parameter_draws(self) -> dict[str, np.ndarray]:
        """The draws of the parameters, one scalar at a time.

        Returns:
            (chains, draws) for each entry of each sampled parameter, labelled as in `summary`.

        Examples:
            >>> import autoconj, likelihood_zoo as zoo
            >>> held = autoconj.Param(1.0, fixed=True)
            >>> model = autoconj.GP(zoo.gaussian(), autoconj.kernels.White(held), "zero")
            >>> fit = autoconj.gibbs(model, [0, 1], [2.0, -4.0], plain=True)
            >>> list(fit.parameter_draws())
            ['likelihood.sigma']
        """
        return {
            label: self.draws[name].reshape(*self.draws["f"].shape[:2], -1)[..., entry]
            for name in self.model.params
            if name in self.draws
            for entry, label in enumerate(entry_labels(self.model, self.schema, name))
        }

    def warn_if_unmixed(self) -> None:
        """Give a `ConvergenceWarning`, with what to try, if the chains have not mixed."""
        if problem := mixing_problem(self.parameter_draws(), self.draws["f"], self.method):
            warn(problem, ConvergenceWarning)

    def summary(self) -> Summary:
        f, parameters = self.draws["f"], self.parameter_draws()
        rows = {label: _describe(values) for label, values in parameters.items()}
        for place, latent in enumerate(self.model.latents):
            rows[f"{latent.name} (worst)"] = {
                name: (np.max if name == "r_hat" else np.min)(measure(self._of_latent(f, place)))
                for name, measure in _DIAGNOSTICS.items()
            }
        held = [
            f"{label} = {value:.4g}"
            for name, values in self.params.items()
            if name not in self.draws
            for label, value in zip(
                entry_labels(self.model, self.schema, name), np.ravel(values), strict=True
            )
        ]
        rates = [
            f"{name.removeprefix('accept_')} {np.nanmean(values):.2f}"
            for name, values in self.stats.items()
            if name.startswith("accept_") and not np.isnan(values).all()
        ]
        cubic = self.stats.get("cubic_ops")
        notes = [
            held and f"Fixed: {', '.join(held)}.",
            self.moves and "\n  - ".join(["Moves of a sweep, in order:", *self.moves]),
            rates and f"Acceptance rates: {', '.join(rates)}.",
            cubic is not None
            and f"Cubic operations: {cubic.mean():.3g} a draw, {cubic.sum():,.0f} after warm-up.",
            f"Predictions average over {self.prediction_draws:,} draws.",
            mixing_problem(parameters, f, self.method),
        ]
        title = (
            f"{self.method}: {self.model.likelihood.name} likelihood, {describe_rows(self.data)}, "
            f"{f.shape[0]} chain(s) of {f.shape[1]:,} draws"
        )
        return Summary(title, rows, tuple(note for note in notes if isinstance(note, str)))

    @property
    def _total(self) -> int:
        return self.draws["f"].shape[0] * self.draws["f"].shape[1]

    @property
    def _values_a_row(self) -> int:
        return max(self.prediction_draws, len(self.data.X) // 4)

    @property
    def _prior_names(self) -> list[str]:
        return [name for name in self.draws if name != "f" and role_of(name) != "likelihood"]

    def _limited(self, costly: bool) -> int:
        # 100 draws leave an error of a tenth of the spread between draws; 1,000 suit few rows.
        default = min(max(200_000 // len(self.data.X), 100), 1000) if costly else self._total
        return min(self.draw_limit or default, self._total)

    def _evenly(self, count: int) -> np.ndarray:
        return ((np.arange(count) + 0.5) * self._total / count).astype(np.intp)

    def _take(self, name: str, chosen: Any) -> np.ndarray:
        return self.draws[name][np.divmod(chosen, self.draws[name].shape[1])]

    def _model_at(self, draw: int, names: list[str]) -> GP:
        return self.model.with_values({name: np.asarray(self._take(name, draw)) for name in names})

    def _own_prior_names(self, latent: int) -> list[str]:
        return [name for name in self.model.latents[latent].params if name in self.draws]

    def _given(self, draws: np.ndarray, latent: int) -> GivenDraws:
        """One latent's GP given these draws, which share its kernel and mean."""
        model = self._model_at(draws[0], self._own_prior_names(latent)).for_latent(latent)
        return GivenDraws(model, self.data.X, self._of_latent(self._take("f", draws), latent))

    def _by_prior(self, chosen: np.ndarray, latent: int) -> Iterator[tuple[np.ndarray, GivenDraws]]:
        """The places in `chosen` of the draws that share a kernel and mean, and their GP."""
        names = self._own_prior_names(latent)
        values = [self._take(name, chosen).reshape(len(chosen), -1) for name in names]
        keys = np.column_stack([np.zeros(len(chosen)), *values])
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        for places in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
            yield places, self._given(chosen[places], latent)

    def _as_mixture(self, chosen: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Mixture:
        own = {
            name.removeprefix("likelihood."): self._take(name, chosen)
            for name in self.draws
            if name.startswith("likelihood.")
        }
        return Mixture.of_draws(self.model.likelihood, mean, variance, own)

    def _mixture(self, inputs: np.ndarray) -> Mixture:
        chosen = self._evenly(self.prediction_draws)
        mean, variance = np.empty((2, len(chosen), len(inputs), *self.draws["f"].shape[3:]))
        for latent in range(len(self.model.latents)):
            own_mean, own_variance = (self._of_latent(part, latent) for part in (mean, variance))
            for places, given in self._by_prior(chosen, latent):
                own_mean[places], own_variance[places] = given.marginals(inputs)
        return self._as_mixture(chosen, mean, variance)

    def _joint(self, inputs: np.ndarray, latent: int) -> tuple[np.ndarray, np.ndarray]:
        chosen, within = self._evenly(self.prediction_draws), np.zeros((len(inputs),) * 2)
        means = np.empty((len(chosen), len(inputs), *self.model.value_shape))
        for places, given in self._by_prior(chosen, latent):
            means[places], covariance = given.joint(inputs)
            within += len(places) * covariance
        offsets = (means - means.mean(axis=0)).T
        return means.mean(axis=0), (within + offsets @ offsets.mT) / len(chosen)

    def _traceable(self, latent: int) -> Partial:
        chosen = self._evenly(self.prediction_draws)
        groups = chosen[:, None] if self._own_prior_names(latent) else chosen[None]
        # The factors, a stack of them, and JAX's copy of that.
        size, what = 3 * len(groups) * len(self.data.X) ** 2, f"{len(groups):,} draws' factors"
        check_array(size, f"A predictor that holds {what}", "Use fit.using_draws(20).predictor().")
        return traceable_mixture(self._given(draws, latent) for draws in groups)

    def _training_mixture(self, data: Dataset) -> Mixture:
        f = self.draws["f"].reshape(self._total, *self.draws["f"].shape[2:])
        return self._as_mixture(np.arange(self._total), f, np.broadcast_to(0.0, f.shape))

    def _cavities(self, data: Dataset) -> Mixture:
        chosen = self._evenly(self._limited(costly=True))
        names = [name for name in self.draws if name != "f"]
        moments = [
            cavities_given_omega(self._model_at(i, names), data.X, data.obs, self._take("f", i), i)
            for i in chosen
        ]
        mean, variance = np.array(moments).swapaxes(0, 1)
        return self._as_mixture(chosen, mean, variance)

    def _sample(self, inputs: np.ndarray, num: int, rng: np.random.Generator) -> np.ndarray:
        chosen = np.resize(rng.permutation(self._evenly(self.prediction_draws)), num)
        samples = np.empty((num, len(inputs), *self.draws["f"].shape[3:]))
        for latent in range(len(self.model.latents)):
            for places, given in self._by_prior(chosen, latent):
                self._of_latent(samples, latent)[places] = given.sample(inputs, rng)
        return samples


def _describe(draws: np.ndarray) -> dict[str, Any]:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    figures = {"mean": draws.mean(), "sd": draws.std(), "5%": low, "median": median, "95%": high}
    return figures | {name: measure(draws) for name, measure in _DIAGNOSTICS.items()}
