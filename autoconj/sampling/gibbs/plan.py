"""The one place where the moves of a sweep are chosen."""

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.linalg import cholesky
from autoconj.gp.model import prior_at
from autoconj.gp.parameters.weighted import spread_of, tamed
from autoconj.likelihood.observations import is_censored
from autoconj.sampling.gibbs.augmented_rows import sources_of
from autoconj.sampling.gibbs.collapsed import CollapsedHamiltonian, CollapsedWalk
from autoconj.sampling.gibbs.conjugate import (
    DrawClasses,
    DrawLatents,
    DrawOmega,
    DrawUnseenAndOmega,
)
from autoconj.sampling.gibbs.latent_hamiltonian import PosteriorHamiltonian, PriorHamiltonian
from autoconj.sampling.gibbs.move import AugmentedPosterior, Gaussian, Move
from autoconj.sampling.gibbs.probes import probe_pattern
from autoconj.sampling.gibbs.single_parameters import (
    SingleParameterWalk,
    WalkAndRedraw,
    amplitude_names,
)
from autoconj.sampling.gibbs.student_walk import StudentWalk
from autoconj.sampling.gibbs.sweep import Sweep
from autoconj.sampling.gibbs.whitened import OccasionalWhitenedWalk, WhitenedWalk
from autoconj.sampling.in_turn import Block, InTurn
from autoconj.sampling.posterior import Posterior, posteriors_of
from autoconj.sampling.reference.options import McmcOptions
from autoconj.sampling.reference.sampler import ReferenceSampler, first_expansion

# Up to here a fitted Student-t proposal beats gradients, of which a trajectory takes three.
_MOST_WALKED_DIMENSIONS = 6


def plan_sweep(free: FreeParameters, data: Dataset, plain: bool) -> InTurn:
    """The sweep for this model. `plain` leaves out the moves that only speed up mixing."""
    posteriors = posteriors_of(free, data)
    return InTurn(tuple(block for each in posteriors for block in _blocks(each, plain)))


def settles_quickly(sampler: InTurn) -> bool:
    """Whether gradients lead all of θ. Random walks can take hundreds of sweeps to arrive."""
    return all(
        isinstance(block, Sweep) and any(isinstance(m, CollapsedHamiltonian) for m in block.moves)
        for block in sampler.blocks
    )


def _blocks(posterior: Posterior, plain: bool) -> list[Block]:
    """Exact draws of one latent if it has an augmentation, and `mcmc`'s moves for what is left."""
    likelihood, options = posterior.likelihood(), McmcOptions("post", "hmc_v1")
    blocks: list[Block] = [_sweep(posterior, plain)] if likelihood.has_augmentation else []
    if not blocks:
        updates, operator = options.updates(posterior), options.latent_operator()
    elif likelihood.has_several_latents and posterior.free.size:
        # No augmentation makes all classes conjugate at once, so f cannot be integrated out.
        updates, operator = options.updates(posterior), None
    elif is_censored(posterior.obs) and not plain:
        # A drawn y holds f far more tightly than its interval does. These moves use the interval.
        options = McmcOptions("post", "hmc_v1", latent_steps=1)
        walk = StudentWalk(_proposals(posterior))
        updates, operator = options.updates(posterior, walk), options.latent_operator()
    else:
        return blocks
    return [*blocks, ReferenceSampler(posterior, first_expansion(posterior), updates, operator)]


def _sweep(given: Posterior, plain: bool) -> Sweep:
    free, X, obs, likelihood = given.free, given.X, given.obs, given.likelihood()
    mean, covariance = map(np.asarray, prior_at(given.model, X))
    fixed_prior = None if given.names("kernel") else (covariance, cholesky(covariance))
    posterior = AugmentedPosterior(
        free, X, obs, _theta_indices(given), fixed_prior, sources_of(obs), latent=given.latent
    )
    readings = likelihood.latent_guess(obs)  # None for labels and counts
    # Only then does f have one fixed density, which can be approximated once and for all.
    is_held = not free.size and len(free.model.latents) == 1 and not is_censored(obs)
    moves: list[Move]
    if likelihood.has_several_latents:
        moves = [DrawClasses()] if plain else [DrawClasses(), PriorHamiltonian()]
    elif fixed_prior is not None and is_held and not plain:
        with np.errstate(all="ignore"):
            moves = [PosteriorHamiltonian(posterior, Gaussian(mean, *fixed_prior))]
    else:
        moves = _collapsed(posterior, covariance, plain, has_readings=readings is not None)
    # f starts about what y says of it, with the noise that a fit starts from, or about its mean.
    centre = mean if readings is None else tamed(readings)
    spread = 1.0 if readings is None else 0.3 * spread_of(centre)
    return Sweep(posterior, tuple(moves), (centre, spread))


def _theta_indices(posterior: Posterior) -> tuple[int, ...]:
    """The kernel's and the mean's parameters, and those of the likelihood that ϕ does not contain.

    The prior of ω is free of them, so the augmented model gives their density in closed form.
    """
    likelihood = posterior.likelihood()
    own = [name for name in likelihood.params if name not in likelihood.parameters_in("phi")]
    names = [*posterior.names("kernel", "mean"), *(f"likelihood.{name}" for name in own)]
    return tuple(posterior.free.indices(*names).tolist())


def _proposals(posterior: Posterior) -> int:
    """With few rows a factorisation costs less than the rest of a sweep, so more proposals pay."""
    return min(max(600 // len(posterior.X), 2), 12)


def _collapsed(
    posterior: AugmentedPosterior, first_covariance: NDArray, plain: bool, has_readings: bool
) -> list[Move]:
    """ω given f; θ given ω; f given θ and ω; and then the moves that need no ω."""
    free, theta, proposals = posterior.free, posterior.theta_indices, _proposals(posterior)
    takes_gradients = len(theta) > _MOST_WALKED_DIMENSIONS
    omega = DrawUnseenAndOmega() if is_censored(posterior.obs) else DrawOmega()
    given_omega = (
        CollapsedHamiltonian(probe_pattern(first_covariance, len(theta)))
        if takes_gradients
        else CollapsedWalk(proposals)
    )
    moves: list[Move] = [omega, *([given_omega] if theta else []), DrawLatents()]

    singly, amplitude = posterior.names("likelihood"), []
    # For labels and counts, ω can give f far more precision than the data do.
    if not (has_readings or plain):
        moves.append(PriorHamiltonian())
        if posterior.fixed_prior is None:
            # Only rare labels need this move, so it gets a third of the other's proposals.
            whitened = OccasionalWhitenedWalk if takes_gradients else WhitenedWalk
            moves.append(whitened(max(proposals // 3, 1)))
        singly += posterior.names("mean")
        amplitude = amplitude_names(posterior.model.kernel, f"{posterior.prefix}kernel", free)
    if singly or amplitude:
        repeats = takes_gradients and has_readings and not plain
        walk: type[SingleParameterWalk] = WalkAndRedraw if repeats else SingleParameterWalk
        moves.append(walk(free, singly, amplitude))
    return moves
