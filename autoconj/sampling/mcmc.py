"""`mcmc`: the exact posterior by the classic schemes, for any likelihood."""

from typing import Any

from autoconj.data.dataset import prepare
from autoconj.data.limits import check_array, check_dense
from autoconj.data.schema import Known
from autoconj.gp.model import GP, model_to_fit
from autoconj.gp.parameters.free import FreeParameters
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike
from autoconj.runtime import entry_point
from autoconj.sampling.driver import run_chains
from autoconj.sampling.reference.options import Options
from autoconj.sampling.reference.problem import Problem
from autoconj.sampling.reference.sampler import ReferenceSampler, first_anchor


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
) -> SampledFit:
    """Sample f and the parameters from their joint posterior, with no augmentation.

    Every choice below gives the same posterior, and tunes itself during warm-up.

    scheme: what is held while parameters move: "sa", "aa", "asis", "surr", "post", "pm" or "khr".
    latent: the operator on f: "elliptical", "mh_v1", "mh_v2", "hmc", "hmc_v1", "hmc_v2", "smmala"
        or "single_site". `latent_steps` is its number of updates an iteration.
    hyper: the operator on parameters: "mh", "slice", "hmc" or "smmala". The default is "mh" for
        "pm" and "khr", and otherwise "slice" for up to 8 parameters and "hmc" for more.
    noise: the sites of "surr" and "post": "adapted" (the default), "site" or "taylor".
    approximation: the proposal for f in "pm" and "khr": "laplace" (the default) or "ep".
    importance_samples: their number in "pm"; 16 by default.
    leapfrog_steps: the most in any HMC trajectory; 10 by default.
    persistence: the share of its momentum that hyper="hmc" keeps between iterations.
    """
    options = Options(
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
    data = prepare(model.likelihood, X, y, known)
    check_dense(len(data.X), "mcmc")
    at_once = max(options.importance_samples or 1, options.latent_steps or 1)
    check_array(
        8 * at_once * len(data.X),
        f"Working on {at_once:,} latent vectors at once",
        "Lower importance_samples or latent_steps.",
    )

    def build(free: FreeParameters) -> ReferenceSampler:
        problem = Problem(free, data.X, data.obs)
        updates, operator = options.updates(free), options.latent_operator()
        return ReferenceSampler(problem, first_anchor(problem), updates, operator)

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
