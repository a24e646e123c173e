"""What every solver offers.

A site is a factor exp(η·f − ½·λ·f²) on one latent value. A method chooses the sites, and a solver
multiplies the prior by them. Means, variances and sites are (n,), or (n, K) for K latent functions.
"""

from typing import Any, Protocol

from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.likelihood.sites import Sites


class PriorProcess(Protocol):
    """A GP prior, such as a model or one of its latents."""

    @property
    def kernel(self) -> Kernel: ...
    @property
    def mean(self) -> Mean: ...


class Predictor(Protocol):
    """The posterior at any input: all that results and saved files hold. NumPy in and out."""

    @property
    def inputs(self) -> Array | NDArray:
        """The (M, d) training rows or inducing points that it stores."""

    def marginals(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and variance of f at each row."""

    def traceable(self, model: PriorProcess) -> Partial:
        """`marginals` as a pure JAX function of a float64 X, for jit, grad and vmap."""

    def joint(self, model: PriorProcess, X: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and the covariance, (n, n) or (K, n, n), of f at the rows."""

    def at_training_rows(self, model: PriorProcess, copies: Any = 1.0) -> tuple[NDArray, ...]:
        """If `inputs` are the training rows: f's mean and variance there, then the cavities'.

        `copies` is each row's sample weight. A cavity lacks one copy, or all of a lighter row. It
        is NaN if the other sites leave no proper Gaussian, which takes negative precisions.
        """


class Conditioned(Protocol):
    """The prior times the sites, normalised."""

    @property
    def log_evidence(self) -> Array:
        """log ∫ prior · Π sites df, or the solver's approximation to it.

        It is differentiable, but for the neighbours solver's, which is worked out on the host.
        """

    def marginals(self) -> tuple[Array, Array]:
        """The mean and variance of f at the training rows."""

    def predictor(self) -> Predictor:
        """The posterior at any input."""


class Solver(Protocol):
    """One way to condition a GP. It holds the training inputs, and what it derives from them."""

    def condition(self, kernel: Kernel, mean: Mean, sites: Sites) -> Conditioned:
        """Multiply the prior by one site a training row."""
