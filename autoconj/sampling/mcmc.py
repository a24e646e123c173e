"""`mcmc`: the exact posterior by the classic schemes, for any likelihood."""

from typing import Any

from autoconj.data.dataset import prepare
from autoconj.data.limits import check_array, check_dense
from autoconj.data.schema import Known
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP, model_to_fit
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.runtime import entry_point
from autoconj.sampling.chains import Sampler
from autoconj.sampling.driver import run_chains
from autoconj.sampling.in_turn import InTurn
from autoconj.sampling.posterior import posteriors_of
from autoconj.sampling.reference.options import McmcOptions
from autoconj.sampling.reference.sampler import ReferenceSampler, first_expansion


@entry_point
def mcmc(
    model: GP,
    X: Any,
    y: Any,
    *,
    scheme: str = "post",
    latent: str = "hmc_v1",
    hyper: str | None = None,
    noise: str | None = None,
    approximation: str | None = None,
    importance_samples: int | None = None,
    latent_steps: int | None = None,
    leapfrog_steps: int | None = None,
    persistence: float | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int = 1,
    learn: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    known: Known = None,
    sample_weight: Any = None,
) -> SampledFit:
    """Sample f and the parameters from their joint posterior, with no augmentation.

    Every choice below gives the same posterior, and tunes itself during warm-up.

    Args:
        model: A `GP` with any likelihood.
        X: The inputs, one row an observation: an array or a data frame.
        y: The response, one value a row, or a `Censored`.
        scheme: What is held while parameters move: "sa", "aa", "asis", "surr", "post", "pm" or
            "khr".
        latent: The update of f: "elliptical", "mh_v1", "mh_v2", "hmc", "hmc_v1", "hmc_v2",
            "smmala" or "single_site".
        hyper: The update of parameters: "mh", "slice", "hmc" or "smmala". The default is "mh"
            for "pm" and "khr", and otherwise "slice" for up to 8 parameters and "hmc" for more.
        noise: The sites of "surr" and "post": "adapted" (the default), "site" or "taylor".
        approximation: The proposal for f in "pm" and "khr": "laplace" (the default) or "ep".
        importance_samples: Their number in "pm"; 16 by default.
        latent_steps: The number of updates of f an iteration; each kind has its default.
        leapfrog_steps: The most in any HMC trajectory; 10 by default.
        persistence: The share of its momentum that hyper="hmc" keeps between iterations.
        draws: The number of draws that each chain keeps.
        warmup: The number of iterations before them, in which proposals are tuned.
        chains: The number of chains. As many run at once as there are cores.
        thin: Keep every `thin`-th iteration.
        learn: Whether parameters are sampled; False holds each at its starting value.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar; by default, only in a terminal.
        checkpoint: A file from which a killed run resumes when the call is repeated.
        known: The likelihood's known quantities by name, such as each row's exposure.
        sample_weight: How many copies of each row there are: the power of its likelihood.

    Returns:
        A `SampledFit`, as from `gibbs`.

    Examples:
        >>> import autoconj
        >>> noise = autoconj.Likelihood("exp(-r/2)", "y - f")
        >>> model = autoconj.GP(noise, autoconj.kernels.White(1.0), "zero")
        >>> fit = autoconj.mcmc(model, [0, 1], [2.0, -4.0], learn=False, latent="elliptical")
        >>> fit.draws["f"].mean(axis=(0, 1)).round()
        array([ 1., -2.])
    """
    options = McmcOptions(
        scheme,
        latent,
        hyper,
        noise,
        approximation,
        importance_samples,
        latent_steps,
        leapfrog_steps,
        persistence,
    )
    model = model_to_fit(model, learn)
    options.check_likelihood(model.likelihood)
    data = prepare(model.likelihood, X, y, known, sample_weight)
    check_dense(len(data.X), "mcmc")
    at_once = max(options.importance_samples or 1, options.latent_steps or 1)
    check_array(
        8 * at_once * len(data.X),
        f"Working on {at_once:,} latent vectors at once",
        "Lower importance_samples or latent_steps.",
    )

    def build(free: FreeParameters) -> Sampler:
        operator = options.latent_operator()
        samplers = [
            ReferenceSampler(each, first_expansion(each), options.updates(each), operator)
            for each in posteriors_of(free, data)
        ]
        # On its own, a sampler keeps its factorisations from one iteration to the next.
        return samplers[0] if len(samplers) == 1 else InTurn(tuple(samplers))

    return run_chains(
        build,
        model,
        data,
        method="mcmc",
        settings=vars(options),
        learn=learn,
        draws=draws,
        warmup=warmup,
        chains=chains,
        thin=thin,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
    )
