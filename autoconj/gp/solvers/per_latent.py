"""Latent functions that each have a kernel of their own, and are independent in the posterior.

The solvers give whatever belongs to one latent function a first axis over the functions. Under the
softmax the kernel's matrices lack that axis and broadcast, since all classes share them. With
several declared latents they have it too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from autoconj.gp.model import GP
from autoconj.gp.solvers.interface import Predictor
from autoconj.likelihood.special import namespace


def stack_latents(model: GP, function: Callable[..., Any], *stacked: Any) -> Any:
    """`function(latent, *its own part of stacked)` for each latent, stacked on a first axis.

    A model with one `Latent` has no such axis, in the arguments or in the results.
    """
    if len(model.latents) == 1:
        return function(model.latents[0], *stacked)
    results = [function(*own) for own in zip(model.latents, *stacked, strict=True)]
    return jax.tree.map(lambda *parts: namespace(*parts).stack(parts), *results)


class PerLatent(NamedTuple):
    """One predictor of any solver for each of `model.latents`. Means and variances are (n, L)."""

    parts: tuple[Predictor, ...]

    @classmethod
    def of(cls, parts: Sequence[Any]) -> Any:
        """The predictor for a model with these latents: for one latent, its own."""
        return parts[0] if len(parts) == 1 else cls(tuple(parts))

    @classmethod
    def parts_of(cls, predictor: Any) -> tuple[Any, ...]:
        """The inverse of `of`."""
        return predictor.parts if isinstance(predictor, cls) else (predictor,)

    @property
    def inputs(self) -> Array | NDArray:
        """The first latent's. The others have as many, but inducing points of their own."""
        return self.parts[0].inputs

    def marginals(self, model: GP, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and variance of each latent at each row."""
        found = stack_latents(model, lambda latent, part: part.marginals(latent, X), self.parts)
        return found[0].T, found[1].T

    def traceable(self, model: GP) -> Partial:
        """`marginals` as a pure JAX function of X."""
        pairs = zip(self.parts, model.latents, strict=True)
        return Partial(_side_by_side, [part.traceable(latent) for part, latent in pairs])

    def joint(self, model: GP, X: NDArray) -> tuple[NDArray, NDArray]:
        """The means, (n, L), and each latent's covariance, (L, n, n)."""
        found = stack_latents(model, lambda latent, part: part.joint(latent, X), self.parts)
        return found[0].T, found[1]

    def at_training_rows(self, model: GP, copies: Any = 1.0) -> tuple[NDArray, ...]:
        """The means and variances at the training rows, then those of the cavities."""
        found = stack_latents(
            model, lambda latent, part: part.at_training_rows(latent, copies), self.parts
        )
        return tuple(map(np.transpose, found))


def _side_by_side(functions: Sequence[Partial], X: Array) -> tuple[Array, Array]:
    means, variances = zip(*(function(X) for function in functions), strict=True)
    return jnp.column_stack(means), jnp.column_stack(variances)
