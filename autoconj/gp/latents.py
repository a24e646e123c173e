"""One entry in a model's list of latent functions."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.gp.parameters import Param, map_params, named_params, replaced

# The words that begin a parameter's name, after any latent's prefix. "local" is `WithLocal`'s.
ROLES = {"kernel": "kernel", "local": "kernel", "mean": "mean", "likelihood": "likelihood"}


class Latent(eqx.Module):
    """The GP prior of one symbol in the likelihood.

    A symbol may be a vector, as f is under the softmax. Its components are then independent
    functions that share the kernel, and the mean has a value for each.
    """

    name: str = eqx.field(static=True)
    kernel: Kernel
    mean: Mean
    # What its parameters' names begin with: nothing for a model's first latent, else "name.".
    prefix: str = eqx.field(static=True)
    # Whether the user left the kernel unset, which allows a method to add to it.
    has_default_kernel: bool = eqx.field(static=True)

    @property
    def params(self) -> dict[str, Param]:
        """The kernel's and the mean's parameters, by dotted name."""
        return {
            **named_params(self.kernel, f"{self.prefix}kernel"),
            **named_params(self.mean, f"{self.prefix}mean"),
        }

    def with_params(self, params: Mapping[str, Param]) -> "Latent":
        """This latent with those of the named parameters that are its own."""
        return replaced(
            self,
            kernel=map_params(params.get, self.kernel, f"{self.prefix}kernel"),
            mean=map_params(params.get, self.mean, f"{self.prefix}mean"),
        )


def by_latent(given: Any, names: tuple[str, ...], argument: str) -> dict[str, Any]:
    """An argument as a dict by latent. Anything but a dict is the first latent's; None is unset."""
    if not isinstance(given, Mapping):
        given = {names[0]: given}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the likelihood's latents are {list(names)}."
        )
    return {name: value for name, value in given.items() if value is not None}


def role_of(name: str) -> str:
    """Whether a dotted parameter name is of a "kernel", a "mean" or the "likelihood"."""
    return next(ROLES[word] for word in name.split(".") if word in ROLES)
