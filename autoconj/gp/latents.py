"""One entry in a model's list of latent functions."""

from collections.abc import Mapping

import equinox as eqx

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.gp.parameters import Param, map_params, named_params, replaced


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
