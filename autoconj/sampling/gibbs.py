"""`gibbs`: the exact posterior of f and every parameter, for small data."""

from collections.abc import Mapping
from typing import Any

from autoconj.data.dataset import prepare
from autoconj.data.limits import check_dense
from autoconj.gp.model import GP, model_to_fit
from autoconj.gp.parameters.free import FreeParameters
from autoconj.likelihood.tilted.sampling import warn_if_blurred
from autoconj.options import flag, whole_number
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.runtime import entry_point
from autoconj.sampling.augmented.held import SHORTEST_WARMUP, HeldSweep
from autoconj.sampling.augmented.multiclass import multiclass_sweep
from autoconj.sampling.augmented.sweep import Sweep
from autoconj.sampling.chains import Sampler
from autoconj.sampling.driver import run_chains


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
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int = 1,
    checkpoint: PathLike | None = None,
    plain: bool = False,
) -> SampledFit:
    """Draw from the joint posterior of f and the parameters by augmented Gibbs sampling.

    Each chain runs `warmup` sweeps, in which proposals adapt, and then keeps every `thin`-th sweep
    until it has `draws`. `learn=False` holds every parameter at its starting value. `checkpoint`
    names a file from which a killed run resumes. `plain=True` leaves out the moves that only speed
    up mixing; with `learn=False` that is the published sampler.
    """
    model = model_to_fit(model, learn)
    likelihood = model.likelihood
    if not likelihood.has_augmentation:
        raise ValueError(
            f"gibbs needs an augmentation, and {likelihood.name} has none: {likelihood.reason}. "
            "Use autoconj.mcmc, which samples any likelihood."
        )
    data = prepare(likelihood, X, y, known)
    check_dense(len(data.X), "gibbs")
    plain, warmup = flag(plain, "plain"), whole_number(warmup, "warmup", 0)

    def build(free: FreeParameters) -> Sampler:
        if likelihood.has_several_latents:
            return multiclass_sweep(free, data, plain)
        warn_if_blurred(likelihood, "gibbs is not exact here. autoconj.mcmc is")
        sweep = Sweep(free, data, plain)
        return sweep if free.size or plain or warmup < SHORTEST_WARMUP else HeldSweep(sweep)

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
    )
