"""The softmax likelihood, with one latent function for each class."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from autoconj.likelihood.base import BaseLikelihood, Observations, Parameter
from autoconj.likelihood.sites import Sites
from autoconj.likelihood.tilted.polya_gamma import sample_any_shape, sample_exactly
from autoconj.likelihood.tilted.rejection import stream_of


class Softmax(BaseLikelihood):
    """p(y = k | f) ∝ exp(f_k), for unordered labels.

    f is (..., n, classes). The latent functions share a kernel, and each has its own mean.

    Args:
        classes: The number of classes. If left out, it comes from the labels.

    Examples:
        >>> import autoconj
        >>> round(float(autoconj.Softmax(3).log_prob(0, [0.0, 0.0, 0.0])), 4)
        -1.0986
    """

    classes: int | None = eqx.field(static=True)

    def __init__(self, classes: int | None = None) -> None:
        if classes is not None and not isinstance(classes, int | np.integer):
            raise TypeError(f"classes is a count, such as 3, not {classes!r}; or leave it out.")
        if classes is not None and classes < 2:
            raise ValueError(f"Softmax needs at least 2 classes, not {classes}.")
        self.classes = None if classes is None else int(classes)

    @property
    def name(self) -> str:
        return "softmax"

    @property
    def support(self) -> str:
        return "categorical"

    @property
    def params(self) -> dict[str, Parameter]:
        return {}

    @property
    def levels(self) -> int | None:
        return self.classes

    @property
    def latents(self) -> int:
        """The number of classes; 1 until that is known."""
        return self.classes or 1

    @property
    def has_several_latents(self) -> bool:
        return True

    @property
    def has_augmentation(self) -> bool:
        return True

    def with_classes(self, classes: int | None) -> "Softmax":
        return Softmax(classes)

    def log_prob(self, y: Any, f: Any, *, known: Any = None) -> np.ndarray:
        """log p(y | f), broadcasting.

        Args:
            y: Classes, as 0, 1, 2 and so on.
            f: Latent values, whose last axis runs over the classes.
            known: Not used: the softmax has no known quantities.

        Returns:
            The log probabilities.

        Examples:
            >>> import autoconj
            >>> autoconj.Softmax().log_prob([0, 1], [2.0, 0.0]).round(3)
            array([-0.127, -2.127])
        """
        sized = self if self.classes else Softmax(np.atleast_1d(f).shape[-1])
        return BaseLikelihood.log_prob(sized, y, f, known=known)

    def log_density(self, obs: Observations, f: Array) -> Array:
        return jnp.where(_is_own(obs, f), jax.nn.log_softmax(f), 0.0).sum(-1)

    def curvature(self, f: Array) -> Array:
        """The second derivative of the log density in each latent value, whatever y is."""
        p = jax.nn.softmax(f)
        return p * (p - 1)

    def class_sites(
        self, key: Array, obs: Observations, f: Array, k: int | Array, copies: Any = None
    ) -> Sites:
        """A Pólya-Gamma draw of the sites on f[:, k], for so many `copies` of each row.

        Given the other classes, the likelihood is a logistic with an offset.
        """
        offset = logsumexp(jnp.where(jnp.arange(f.shape[-1]) == k, -jnp.inf, f), axis=-1)
        z = jnp.abs(jnp.take(f, k, axis=-1) - offset) / 2
        sample = sample_exactly if copies is None else sample_any_shape
        shape = jnp.ones_like(z) * (1.0 if copies is None else copies)
        precision = sample(stream_of(key), shape, z) / 4
        return Sites(precision, shape * ((obs["y"] == k) - 0.5) + precision * offset)

    def augmented_bound(self, obs: Observations, mean: Array, variance: Array) -> Array:
        return self.bound_sites(obs, mean, variance)[0]

    def bound_sites(self, obs: Observations, mean: Array, variance: Array) -> tuple[Array, Sites]:
        """A lower bound (n,) on E[log p(y|f)], and the sites (n, classes) that raise it.

        p(y|f) ≥ Π sigmoid(f_y − f_k) over k ≠ y, and each factor takes the augmented bound.
        """
        own = _is_own(obs, mean)

        def at_own(values: Array) -> Array:
            return jnp.where(own, values, 0.0).sum(-1, keepdims=True)

        def over_others(values: Array) -> Array:
            return jnp.where(own, 0.0, values).sum(-1, keepdims=True)

        gap = at_own(mean) - mean
        # The floor keeps c/2 and its gradient defined where the gap and the variances are all 0.
        half = jnp.sqrt(gap**2 + at_own(variance) + variance + 1e-16) / 2
        bound = over_others(gap / 2 - half - jnp.log1p(jnp.exp(-2 * half)))[..., 0]
        omega = jnp.tanh(half) / (4 * half)
        slope = 0.5 - omega * gap
        precision = jnp.where(own, over_others(omega), omega)
        return bound, Sites(
            precision, jnp.where(own, over_others(slope), -slope) + precision * mean
        )


def _is_own(obs: Observations, f: Array) -> Array:
    """True at each row's own class."""
    return jnp.asarray(obs["y"])[..., None] == jnp.arange(f.shape[-1])
