"""The one place where the moves of a sweep are chosen."""

from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.linalg import cholesky
from autoconj.gp.model import prior_at
from autoconj.gp.parameters.scales import spread_of, tamed
from autoconj.gp.solvers import landmarks_of
from autoconj.sampling.gibbs.collapsed import (
    CollapsedHamiltonian,
    CollapsedWalk,
    SketchedHamiltonian,
)
from autoconj.sampling.gibbs.conjugate import (
    DrawClasses,
    DrawLatents,
    DrawOmega,
    DrawOmegaAndLatents,
)
from autoconj.sampling.gibbs.latent_hamiltonian import PosteriorHamiltonian, PriorHamiltonian
from autoconj.sampling.gibbs.move import AugmentedPosterior, Gaussian, Move
from autoconj.sampling.gibbs.single_parameters import SingleParameterWalk, amplitude_names
from autoconj.sampling.gibbs.sweep import Sweep
from autoconj.sampling.gibbs.whitened import ReferenceScheme, WhitenedWalk
from autoconj.sampling.reference.options import McmcOptions
from autoconj.sampling.reference.sampler import first_expansion

# Up to here a fitted Student-t proposal beats gradients, which cost three factorisations each.
_MOST_WALKED_DIMENSIONS = 6
# With fewer rows the exact density costs little more than a sketch.
_FEWEST_SKETCHED_ROWS = 160

# The moves of a sweep in order, and those among them that are rivals for one job.
Plan = tuple[list[Move], list[Move]]


def plan_sweep(free: FreeParameters, data: Dataset, plain: bool) -> Sweep:
    """The sweep for this model. `plain` leaves out the moves that only speed up mixing."""
    likelihood = free.model.likelihood
    mean, covariance = map(np.asarray, prior_at(free.model, data.X))
    fixed_prior = None if len(free.indices("kernel")) else (covariance, cholesky(covariance))
    posterior = AugmentedPosterior(free, data.X, data.obs, _theta_indices(free), fixed_prior)
    readings = likelihood.latent_guess(data.obs)  # None for labels and counts
    if likelihood.has_several_latents:
        moves, rivals = _class_by_class(posterior, plain)
    elif fixed_prior is not None and not free.size and not plain:
        with np.errstate(all="ignore"):
            hamiltonian = PosteriorHamiltonian(posterior, Gaussian(mean, *fixed_prior))
        moves = rivals = [DrawOmegaAndLatents(), hamiltonian]
    else:
        moves, rivals = _collapsed(posterior, covariance, plain, has_readings=readings is not None)
    # f starts about what y says of it, with the noise that a fit starts from, or about its mean.
    centre = mean if readings is None else tamed(readings)
    spread = 1.0 if readings is None else 0.3 * spread_of(centre)
    names = tuple(move.name for move in rivals) if len(rivals) > 1 else ()
    return Sweep(posterior, tuple(moves), names, (centre, spread))


def _theta_indices(free: FreeParameters) -> tuple[int, ...]:
    """The kernel's and the mean's parameters, and those of the likelihood that ϕ does not contain.

    The prior of ω is free of them, so the augmented model gives their density in closed form.
    """
    likelihood: Any = free.model.likelihood
    own = [name for name in likelihood.params if name not in likelihood.parameters_in("phi")]
    names = ["kernel", "mean", *(f"likelihood.{name}" for name in own)]
    return tuple(free.indices(*names).tolist())


def _collapsed(
    posterior: AugmentedPosterior, covariance: np.ndarray, plain: bool, has_readings: bool
) -> Plan:
    """ω given f; θ given ω; f given θ and ω; and then the moves that need no ω."""
    free, rows, size = posterior.free, len(covariance), len(posterior.theta_indices)
    # With few rows a factorisation costs less than the rest of a sweep, so more proposals pay.
    proposals = min(max(600 // rows, 2), 12)
    given_omega: list[Move] = [CollapsedWalk(proposals)] if size else []
    if size > _MOST_WALKED_DIMENSIONS:
        given_omega = [CollapsedHamiltonian()]
        if rows >= _FEWEST_SKETCHED_ROWS and not plain:
            given_omega.append(SketchedHamiltonian(landmarks_of(covariance)))
    moves = [DrawOmega(), *given_omega, DrawLatents()]

    whitened: list[Move] = []
    singly, amplitude = ["likelihood"], []
    # For labels and counts, ω can give f far more precision than the data do.
    if not (has_readings or plain):
        whitened = [WhitenedWalk(proposals)] if posterior.fixed_prior is None else []
        moves += [PriorHamiltonian(), *whitened]
        singly.append("mean")
        amplitude = amplitude_names(free.model.kernel, "kernel", free)
    if len(free.indices(*singly, *amplitude)):
        moves.append(SingleParameterWalk(free, singly, amplitude))
    return moves, [*given_omega, *whitened]


def _class_by_class(posterior: AugmentedPosterior, plain: bool) -> Plan:
    """No augmentation makes all classes conjugate at once, so f cannot be integrated out."""
    moves: list[Move] = [DrawClasses()] if plain else [DrawClasses(), PriorHamiltonian()]
    schemes: Any = McmcOptions(scheme="post", latent="elliptical").updates(posterior.free)
    return moves + [ReferenceScheme(scheme, first_expansion(posterior)) for scheme in schemes], []
