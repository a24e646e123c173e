"""Murray and Adams (2010), section 5: six representations on two Cox processes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels
from autoconj.runtime import entry_point
from benchmarks.common import read_table, spread, table
from benchmarks.papers.runs import (
    CHAINS,
    FLAG_NOTE,
    Settings,
    compile_together,
    mixing,
    ranking,
    verdict,
)

METHODS = {
    "fixed": {"scheme": "sa"},
    "prior-white": {"scheme": "aa"},
    **{
        f"{scheme}-{noise}": {"scheme": scheme, "noise": noise}
        for scheme in ("surr", "post")
        for noise in ("site", "taylor")
    },
}
MCMC = partial(autoconj.mcmc, latent="elliptical", hyper="slice")
# The paper's findings, as the method that is better and the method that is worse.
CLAIMS = {
    "coal": [
        ("prior-white", "fixed"),
        ("post-taylor", "prior-white"),
        ("surr-site", "prior-white"),
    ],
    "redwood": [
        ("prior-white", "fixed"),
        ("surr-taylor", "post-taylor"),
        ("surr-site", "surr-taylor"),
        ("post-site", "post-taylor"),
    ],
}


def coal(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """191 disasters in 112 bins of 365 days."""
    years = read_table(settings.data, "coal")[:, 0]
    edges = years.min() + np.arange(113) * 365 / 365.25
    return edges[:-1], np.histogram(years, edges)[0]


def redwood(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """195 trees on a grid over the unit square."""
    edges = np.linspace(0, 1, (25 if settings.full else 15) + 1)
    counts = np.histogram2d(*read_table(settings.data, "redwood").T, bins=edges)[0]
    corners = np.stack(np.meshgrid(edges[:-1], edges[:-1], indexing="ij"), axis=-1)
    return corners.reshape(-1, 2), counts.ravel()


@jax.jit
def _complete_log_likelihood(model: Any, X: Any, obs: Any, draws: dict[str, Any]) -> jax.Array:
    def one(draw: dict[str, Any]) -> jax.Array:
        at = model.with_values({name: value for name, value in draw.items() if name != "f"})
        prior = jax.scipy.stats.multivariate_normal.logpdf(draw["f"], at.mean(X), at.covariance(X))
        return prior + jnp.sum(at.likelihood.log_density(obs, draw["f"]))

    return jax.lax.map(lambda chain: jax.lax.map(one, chain), draws)


@entry_point
def complete_log_likelihood(fit: Any) -> np.ndarray:
    """log p(y, f | parameters) at each draw: the trace whose ESS the paper reports."""
    return np.asarray(_complete_log_likelihood(fit.model, fit.data.X, fit.data.obs, fit.draws))


def run(settings: Settings) -> None:
    problems = {
        "coal": (coal(settings), 20.0, settings.length(150, 800)),
        "redwood": (redwood(settings), 0.1, settings.length(80, 300)),
    }
    rows, rankings, claims, sizes = [], [], [], []
    for name, ((X, y), lengthscale, length) in problems.items():
        model, results = autoconj.GP(zoo.poisson(), kernels.RBF(lengthscale=lengthscale)), {}
        compile_together((model, X, y), (partial(MCMC, **options) for options in METHODS.values()))
        for method, options in METHODS.items():
            runs = settings.runs(MCMC, model, X, y, **options, **length)
            found = results[method] = mixing(runs, complete_log_likelihood)
            medians = [run.fit.params["kernel.lengthscale"].item() for run in runs]
            rows.append(
                [name, method, found.shown(1e3 * found.per_draw), found.largest_rhat]
                + [found.shown(1e4 * found.per_operation), spread(medians)]
            )
        sizes.append(f"{name} has {len(y)} bins and {length['draws']:,} draws a chain")
        rankings.append(f"- {name}: {ranking(results)}")
        for better, worse in CLAIMS[name]:
            a, b = results[better], results[worse]
            ratios = a.per_draw / b.per_draw
            held = verdict(ratios > 1, a, b)
            claims.append([name, f"{better} beats {worse}", held, spread(ratios.tolist())])
    header = ["data", "method", "ESS / 1,000 draws", "largest R̂", "ESS / 10,000 cubic operations"]
    settings.report(
        "2010",
        "Surrogate data on Cox processes: Murray and Adams (2010)",
        "Poisson counts in bins, with the kernel's variance, its lengthscale and a constant mean "
        "sampled. Each iteration slices each parameter once and makes ten elliptical slices of f. "
        "ESS is that of the complete-data log likelihood, as in the paper.",
        table([*header, "median lengthscale"], rows),
        "By ESS per draw:",
        "\n".join(rankings),
        "The paper gives its results as a bar chart, so the comparison is with its findings.",
        table(
            ["data", "the paper finds", "seeds on which it holds", "ratio of ESS per draw"], claims
        ),
        f"Differences in set-up: {', and '.join(sizes)}, in {CHAINS} chains; the paper has 112 and "
        "625 bins, and 10 chains of 20,000 and 5,000. Priors are the defaults. Site noise comes "
        "from matched moments where the paper used Laplace's approximation, and slices follow "
        "directions learned in warm-up, not the axes.",
        FLAG_NOTE,
    )
