"""The model: a likelihood on top of a Gaussian process."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.kernels import RBF, Kernel
from autoconj.gp.means import Mean, as_mean
from autoconj.gp.parameters import Param, map_params, named_params, replaced
from autoconj.likelihood.base import BaseLikelihood
from autoconj.options import flag

JITTER = 1e-8


class GP(eqx.Module):
    """y | f follows `likelihood`, and f is a Gaussian process with this kernel and mean.

    The default kernel is an RBF with one lengthscale a column. `mean` is "constant", "zero",
    "linear", a function of X, or one of `autoconj.means`.
    """

    likelihood: BaseLikelihood
    kernel: Kernel
    mean: Mean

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
        self.kernel = RBF() if kernel is None else kernel
        self.mean = as_mean(mean)

    @property
    def params(self) -> dict[str, Param]:
        """Every parameter, by dotted name."""
        own = sorted(self.likelihood.params.items())
        return {
            **named_params(self.kernel, "kernel"),
            **named_params(self.mean, "mean"),
            **{f"likelihood.{name}": param for name, param in own},
        }

    def with_values(self, values: Mapping[str, Any]) -> "GP":
        """This model with new values, which may be traced, for the named parameters."""
        unknown = set(values) - set(self.params)
        if unknown:
            raise ValueError(f"No parameters {sorted(unknown)}; the model has {list(self.params)}.")
        params = self.params
        return self.with_params({name: params[name].replace(value=values[name]) for name in values})

    def with_params(self, params: Mapping[str, Param]) -> "GP":
        """This model with the named parameters replaced; unchecked and traceable."""
        change = params.get
        own = {name: change(f"likelihood.{name}", p) for name, p in self.likelihood.params.items()}
        return replaced(
            self,
            likelihood=self.likelihood.with_params(own),
            kernel=map_params(change, self.kernel, "kernel"),
            mean=map_params(change, self.mean, "mean"),
        )

    def covariance(self, X: Array | NDArray) -> Array:
        """The samplers' prior covariance: the Gram matrix, with jitter so that it factors."""
        jitter = JITTER * jnp.mean(self.kernel.diagonal(X)) + 1e-300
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
