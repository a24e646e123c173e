"""The model: a likelihood on top of a Gaussian process."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.kernels import RBF, Kernel
from autoconj.gp.latents import Latent
from autoconj.gp.linalg import JITTER
from autoconj.gp.means import Mean, as_mean
from autoconj.gp.parameters import Param, replaced
from autoconj.likelihood.base import BaseLikelihood
from autoconj.options import flag


class GP(eqx.Module):
    """A model: y | f follows `likelihood`, and f is a Gaussian process.

    Args:
        likelihood: A `Likelihood`, a zoo entry or `Softmax()`.
        kernel: One of `autoconj.kernels`. The default is an RBF with one lengthscale a column.
        mean: "constant", "zero", "linear", a number, a function of X, or one of `autoconj.means`.

    Attributes:
        latents: The prior of each latent function that the likelihood names.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> model = autoconj.GP(zoo.logistic(), autoconj.kernels.Matern32(), mean="zero")
        >>> list(model.params)
        ['kernel.variance', 'kernel.lengthscale']
    """

    likelihood: BaseLikelihood
    latents: tuple[Latent, ...]

    def __init__(
        self,
        likelihood: BaseLikelihood,
        kernel: Kernel | None = None,
        mean: str | float | Param | Mean | Callable[[Any], Any] = "constant",
    ) -> None:
        if not isinstance(likelihood, BaseLikelihood):
            raise TypeError(
                f"likelihood must be an autoconj.Likelihood, not {likelihood!r}. "
                "Zoo entries are functions, so call them: zoo.student_t()."
            )
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel such as kernels.RBF(), not {kernel!r}.")
        self.likelihood = likelihood
        prior = RBF() if kernel is None else kernel, as_mean(mean)
        self.latents = tuple(
            Latent(name, *prior, f"{name}." if position else "", kernel is None)
            for position, name in enumerate(likelihood.latent_names)
        )

    @property
    def kernel(self) -> Kernel:
        """The first latent's kernel."""
        return self.latents[0].kernel

    @property
    def mean(self) -> Mean:
        """The first latent's mean."""
        return self.latents[0].mean

    @property
    def params(self) -> dict[str, Param]:
        """Every parameter, by dotted name."""
        priors = {name: param for latent in self.latents for name, param in latent.params.items()}
        own = sorted(self.likelihood.params.items())
        return priors | {f"likelihood.{name}": param for name, param in own}

    def with_values(self, values: Mapping[str, Any]) -> "GP":
        """This model with new values for some parameters.

        Args:
            values: Arrays, which may be traced, by the dotted names of `params`.

        Returns:
            A new model.

        Examples:
            >>> import numpy as np, autoconj, likelihood_zoo as zoo
            >>> model = autoconj.GP(zoo.logistic()).with_values({"kernel.variance": np.array(4.0)})
            >>> float(model.params["kernel.variance"].value)
            4.0
        """
        params = self.params
        if unknown := set(values) - set(params):
            raise ValueError(f"No parameters {sorted(unknown)}; the model has {list(params)}.")
        return self.with_params({name: params[name].replace(value=values[name]) for name in values})

    def with_params(self, params: Mapping[str, Param]) -> "GP":
        """This model with the named parameters replaced; unchecked and traceable."""
        own = {n: params.get(f"likelihood.{n}", p) for n, p in self.likelihood.params.items()}
        latents = tuple(latent.with_params(params) for latent in self.latents)
        return replaced(self, likelihood=self.likelihood.with_params(own), latents=latents)

    def with_first_latent(self, **fields: Any) -> "GP":
        """This model with some fields of its first `Latent` replaced; unchecked."""
        return replaced(self, latents=(replaced(self.latents[0], **fields), *self.latents[1:]))

    def covariance(self, X: Array | NDArray) -> Array:
        """The samplers' prior covariance: the Gram matrix, with jitter so that it factors."""
        jitter = JITTER["float64"] * jnp.mean(self.kernel.diagonal(X)) + 1e-300
        return self.kernel.gram(X) + jitter * jnp.eye(len(X))


def check_model(model: Any) -> GP:
    """`model`, if it is one."""
    if not isinstance(model, GP):
        raise TypeError(f"model must be autoconj.GP(likelihood), not {type(model).__name__}.")
    return model


def model_to_fit(model: Any, learn: bool) -> GP:
    """The checked model, with a pseudo-likelihood normalised if its parameters are to be learned.

    Otherwise learning would raise the total over y instead of fitting the data.
    """
    likelihood = check_model(model).likelihood
    learned = flag(learn, "learn") and not all(p.fixed for p in likelihood.params.values())
    if likelihood.is_pseudo and learned:
        return replaced(model, likelihood=likelihood.renormalised())
    return model


@jax.jit
def prior_at(model: GP, X: Array | NDArray) -> tuple[Array, Array]:
    """The prior mean and covariance at the rows, for a caller on the host."""
    return model.mean(X), model.covariance(X)
