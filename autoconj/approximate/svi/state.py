"""What the parts of a step pass to one another."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from numpy.typing import NDArray

from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.gp.solvers import WhitenedPosterior


class SviConfig(eqx.Module):
    """What stays the same through a round of steps. A new static field compiles anew."""

    free: FreeParameters
    rows: Any  # their total weight
    inducing_count: Any  # any further points only pad the arrays to a shape that is compiled
    inducing_units: Any  # (1, d): how far a unit step of Adam moves a point; 0 holds the points
    largest_gradient: Any  # each derivative is clipped to this before Adam sees it
    jitter: Any
    dtype: str = eqx.field(static=True)  # of the products with rows
    exact: bool = eqx.field(static=True)  # the ELBO by quadrature, or else the augmented bound
    coarse: bool = eqx.field(static=True)  # whether quadrature takes few nodes
    # For each named latent, whether its sites at E[ω] are a useful guide.
    augmented: tuple[bool, ...] = eqx.field(static=True)

    def model_at(self, hyperparameters: "Hyperparameters") -> GP:
        """The model with these values."""
        return self.free.model.with_values(hyperparameters.values)


class Hyperparameters(NamedTuple):
    """All that Adam learns, or a gradient in it."""

    values: dict[str, Any]  # the kernel's, mean's and likelihood's parameters, in the user's units
    inducing: Any  # Z: (M, d), or (L, M, d) for L latents with a kernel each


class StepSizes(NamedTuple):
    """How one step is taken. The defaults only measure the bound."""

    natural_rate: Any = 0.0  # ρ, the weight of these rows in the running natural parameters
    adam_rate: Any = 0.0
    precision_floor: Any = 0.0  # if above 0, each λ is at least this share of its safe value
    learning: Any = False  # whether the hyperparameters are differentiated, and may move

    def as_arrays(self) -> "StepSizes":
        """In fixed dtypes: a Python float beside a NumPy one would compile again."""
        return StepSizes(*map(np.float64, self[:3]), np.bool_(self.learning))  # type: ignore[call-arg]


class SviState(NamedTuple):
    """All that one step hands to the next."""

    u: Any  # the parameters on the unconstrained scale of `FreeParameters`
    hyperparameters: Hyperparameters  # those that `posterior` is expressed in
    posterior: WhitenedPosterior
    adam: optax.ScaleByAdamState  # for u, then the inducing points, as one vector
    gradient: Any  # of the ELBO plus `penalty` in u, before the last step
    penalty: Any  # the log prior of the parameters
    rounding_loss: Any  # about how many nats a row are lost by computing in `SviConfig.dtype`


def blank_state(free: FreeParameters, u: NDArray, inducing: NDArray) -> SviState:
    """Zeros in NumPy, which compiles nothing. `Engine.moved_to(state, u)` makes them the prior."""
    posterior = WhitenedPosterior.zeros(inducing, free.model.likelihood.latent_shape)
    hyperparameters = Hyperparameters(jax.tree.map(np.asarray, free.values(u)), inducing)
    moment: Any = np.zeros(u.size + inducing.size)
    adam = optax.ScaleByAdamState(np.zeros((), np.int32), moment, moment)
    return SviState(u, hyperparameters, posterior, adam, np.zeros_like(u), *np.zeros(2))
