"""Whether chains have mixed, and what to try if they have not."""

from collections.abc import Mapping

import numpy as np

from autoconj.results.diagnostics.chains import FEWEST_DRAWS, ess_bulk, rhat

# The highest R-hat and lowest bulk ESS that pass. The worst of hundreds of latent values is
# further out by chance alone, so theirs are wider.
PARAMETER_LIMITS = (1.05, 100)
LATENT_LIMITS = (1.1, 50)

# Ranking every latent value would outlast a fast run. So only those are diagnosed whose means
# vary most over a few batches of each chain: slow mixing shows there first.
_SUSPECTS = 24
_BATCHES = 8


def mixing_problem(parameters: Mapping[str, np.ndarray], f: np.ndarray, method: str) -> str | None:
    """What is wrong with the (chains, draws) `parameters` and the draws of f, if anything."""
    chains, length = f.shape[:2]
    if length < FEWEST_DRAWS:
        return (
            f"{length} draw(s) a chain are too few to tell whether the chains have mixed. "
            "Ask for more, such as draws=1000."
        )
    latents = {f"f{list(map(int, i))}": f[:, :, *i] for i in _suspects(f)}
    faults = _faults(parameters, *PARAMETER_LIMITS) + _faults(latents, *LATENT_LIMITS)[:1]
    if not faults:
        return None
    more = f" and {len(faults) - 3} more" if len(faults) > 3 else ""
    remedies = [f"more draws and warm-up (draws={max(4 * length, 1000)}, or thin=4)"]
    if chains == 1:
        remedies.append("several chains")
    if method != "gibbs":
        remedies.append("another scheme, or autoconj.gibbs if the likelihood allows it")
    if parameters:
        remedies.append("tighter priors on parameters that the data say little about")
    return (
        f"The chains have not mixed: {', '.join(faults[:3])}{more}. Try {'; '.join(remedies)}. "
        "summary() and autoconj.plots.trace show more."
    )


def _faults(series: Mapping[str, np.ndarray], highest_rhat: float, lowest_ess: float) -> list[str]:
    """Descriptions of the series that fail, worst first."""
    if not series:
        return []
    names, draws = list(series), np.stack(list(series.values()), axis=-1)
    stuck = (np.ptp(draws, axis=1) == 0).any(axis=0)
    r, ess = rhat(draws), np.where(stuck, 0.0, ess_bulk(draws))
    return [
        f"{names[i]} never moved in a chain"
        if stuck[i]
        else f"{names[i]} has R-hat {r[i]:.2f} and {ess[i]:.0f} effective draws"
        for i in np.argsort(ess)
        if r[i] > highest_rhat or ess[i] < lowest_ess
    ]


def _suspects(f: np.ndarray) -> np.ndarray:
    """The indices of the latent values whose batch means vary most."""
    batches = np.array_split(f, min(_BATCHES, f.shape[1]), axis=1)
    means = np.concatenate([batch.mean(axis=1) for batch in batches])
    within = np.concatenate([batch.var(axis=1) for batch in batches]).mean(axis=0)
    drift = np.divide(
        means.var(axis=0), within, out=np.full(within.shape, np.inf), where=within > 0
    )
    worst = np.argsort(-drift, axis=None)[:_SUSPECTS]
    return np.column_stack(np.unravel_index(worst, drift.shape))
