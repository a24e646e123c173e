"""`gibbs`: the exact posterior of f and every parameter, for small data."""

from collections.abc import Mapping
from typing import Any

from autoconj.data.dataset import prepare
from autoconj.data.limits import check_dense
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP, model_to_fit
from autoconj.likelihood.tilted.sampling import warn_if_blurred
from autoconj.options import flag
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.runtime import entry_point
from autoconj.sampling.chains import Sampler
from autoconj.sampling.driver import run_chains
from autoconj.sampling.gibbs.augmented_rows import check_drawable
from autoconj.sampling.gibbs.plan import plan_sweep, settles_quickly


@entry_point
def gibbs(
    model: GP,
    X: Any,
    y: Any,
    *,
    learn: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    known: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    checkpoint: PathLike | None = None,
    plain: bool = False,
) -> SampledFit:
    """Draw from the joint posterior of f and the parameters by augmented Gibbs sampling.

    Args:
        model: A `GP` whose likelihood is super-Gaussian in at least one latent, or the softmax.
        X: The inputs, one row an observation: an array or a data frame.
        y: The response, one value a row, or a `Censored`.
        learn: Whether parameters are sampled; False holds each at its starting value.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar; by default, only in a terminal.
        known: The likelihood's known quantities by name, such as each row's number of trials.
        sample_weight: How many copies of each row there are. A fraction is refused where the draws
            could not be exact.
        draws: The number of draws that each chain keeps.
        warmup: The number of sweeps before them, in which each chain tunes its proposals. Unset, it
            is 500, or as few as 200 where the chains can tune together.
        chains: The number of chains. As many run at once as there are cores.
        thin: Keep every `thin`-th sweep.
        checkpoint: A file from which a killed run resumes when the call is repeated.
        plain: Leave out the moves that only speed up mixing. With `learn=False`, that is the
            sampler of Galy-Fajou, Wenzel and Opper (2020).

    Returns:
        A `SampledFit`. Its `draws` map "f" and each parameter to an array (chains, draws, ...),
        and its `summary()` gives diagnostics and lists the moves of a sweep.

    Examples:
        >>> import autoconj
        >>> noise = autoconj.Likelihood("exp(-r/2)", "y - f")
        >>> model = autoconj.GP(noise, autoconj.kernels.White(1.0), "zero")
        >>> fit = autoconj.gibbs(model, [0, 1], [2.0, -4.0], learn=False, plain=True)
        >>> fit.draws["f"].mean(axis=(0, 1)).round()
        array([ 1., -2.])
    """
    model = model_to_fit(model, learn)
    likelihood = model.likelihood
    if not likelihood.has_augmentation:
        each = zip(likelihood.latent_names, likelihood.conditionals, strict=True)
        reasons = "; ".join(f"in {name}, {conditional.reason}" for name, conditional in each)
        raise ValueError(
            f"gibbs needs an augmentation, and {likelihood.name} has none: {reasons}. "
            "Use autoconj.mcmc, which samples any likelihood."
        )
    data = prepare(likelihood, X, y, known, sample_weight)
    mixtures = [each for each in likelihood.conditionals if each.is_super_gaussian]
    for mixture in mixtures:
        check_drawable(mixture, data.obs)
    check_dense(len(data.X), "gibbs")
    plain = flag(plain, "plain")

    def build(free: FreeParameters) -> Sampler:
        for mixture in mixtures:
            warn_if_blurred(mixture, "gibbs is not exact here. autoconj.mcmc is")
        return plan_sweep(free, data, plain)

    return run_chains(
        build,
        model,
        data,
        method="gibbs",
        settings={"plain": plain},
        learn=learn,
        draws=draws,
        warmup=warmup,
        chains=chains,
        thin=thin,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
        can_share_warmup=settles_quickly,
    )
