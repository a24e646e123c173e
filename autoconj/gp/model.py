"""The model: a likelihood on top of a Gaussian process."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.kernels import RBF, Kernel
from autoconj.gp.latents import ROLES, Latent, by_latent
from autoconj.gp.linalg import JITTER
from autoconj.gp.means import Mean, as_mean
from autoconj.gp.parameters import Param, replaced
from autoconj.likelihood.base import BaseLikelihood
from autoconj.options import flag

MeanLike = str | float | Param | Mean | Callable[[Any], Any]


class GP(eqx.Module):
    """A model: y | f follows `likelihood`, and f is a Gaussian process.

    Args:
        likelihood: A `Likelihood`, a zoo entry or `Softmax()`.
        kernel: One of `autoconj.kernels`. The default is an RBF with one lengthscale a column.
        mean: "constant", "zero", "linear", a number, a function of X, or one of `autoconj.means`.

    If the likelihood has several latents, `kernel` and `mean` may be dicts by latent, as in
    `kernel={"f": Matern32(), "s": RBF()}`. A latent that is left out gets the default. A single
    kernel or mean is the first latent's alone, since the others are in other units.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> model = autoconj.GP(zoo.logistic(), autoconj.kernels.Matern32(), mean="zero")
        >>> list(model.params)
        ['kernel.variance', 'kernel.lengthscale']
    """

    likelihood: BaseLikelihood
    """The law of y given the latents."""
    latents: tuple[Latent, ...]
    """For each latent that the likelihood names: its `name`, `kernel` and `mean`."""

    def __init__(
        self,
        likelihood: BaseLikelihood,
        kernel: Kernel | Mapping[str, Kernel | None] | None = None,
        mean: MeanLike | Mapping[str, MeanLike] = "constant",
    ) -> None:
        if not isinstance(likelihood, BaseLikelihood):
            raise TypeError(
                f"likelihood must be an autoconj.Likelihood, not {likelihood!r}. "
                "Zoo entries are functions, so call them: zoo.student_t()."
            )
        names = likelihood.latent_names
        kernels, means = by_latent(kernel, names, "kernel"), by_latent(mean, names, "mean")
        for given in kernels.values():
            if not isinstance(given, Kernel):
                raise TypeError(f"kernel must be a kernel such as kernels.RBF(), not {given!r}.")
        if mean is None:
            raise ValueError('mean must be one of "zero", "constant" and so on, not None.')
        if taken := [name for name in names[1:] if name in ROLES]:
            raise ValueError(
                f"Parameters' names begin with {taken[0]!r} already. Rename that latent, or list "
                "it first."
            )
        self.likelihood = likelihood
        self.latents = tuple(
            Latent(
                name,
                kernels.get(name, RBF()),
                as_mean(means.get(name, "constant")),
                prefix=f"{name}." if position else "",
                has_default_kernel=name not in kernels,
            )
            for position, name in enumerate(names)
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
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one latent's value at a row: (K,) under the softmax, and otherwise ()."""
        return self.likelihood.latent_shape if len(self.likelihood.latent_names) == 1 else ()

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

    def latent_index(self, latent: int | str) -> int:
        """The position in `latents` of the latent with this name or position."""
        names = [entry.name for entry in self.latents]
        if latent not in (*names, *range(len(names))):
            raise ValueError(f"latent must be one of {names}, not {latent!r}.")
        return names.index(latent) if isinstance(latent, str) else latent

    def for_latent(self, latent: int | str) -> "GP":
        """This model with only one of its latents, whose prior `kernel` and `mean` then give.

        Parameters keep their names, and the likelihood stays whole. It is traceable.
        """
        return replaced(self, latents=(self.latents[self.latent_index(latent)],))

    def with_latent(self, latent: int | str, **fields: Any) -> "GP":
        """This model with some fields of one `Latent` replaced; unchecked."""
        latents, index = list(self.latents), self.latent_index(latent)
        latents[index] = replaced(latents[index], **fields)
        return replaced(self, latents=tuple(latents))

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
