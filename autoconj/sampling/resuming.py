"""A set of chains to and from the named arrays of a checkpoint.

Draws and each chain's position mean the same to any sampler, so they are always restored. The
rest of a chain's state is its tuning. If another release laid that out differently, the chains
warm up again from where they stand, and then add the draws that are missing.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from autoconj.gp.free import FreeParameters
from autoconj.results.storage.checkpoint import Saved, filled, named
from autoconj.results.storage.version1_start import values_at
from autoconj.sampling.chains import Chains, state_at

# Raise this whenever a name in a sampler's state, or its meaning, changes.
STATE_VERSION = 5
_COUNTERS = ("done", "warmup_began", "earlier_draws")


def state_of(run: Chains) -> dict[str, Any]:
    """All that a checkpoint holds. The statistics include those of a draw still being thinned."""
    u, f = map(np.stack, zip(*map(run.sampler.record, run.states), strict=True))
    return named(
        {
            "counters": {name: getattr(run, name) for name in _COUNTERS},
            "draws": {name: values[:, : run.kept] for name, values in run.draws.items()},
            "stats": {name: values[:, : run.kept + 1] for name, values in run.stats.items()},
            "position": {"f": f, **run.free.values(u)},
            "chains": jax.tree.map(lambda *arrays: np.stack(arrays), *run.states),
        }
    )


def restore(run: Chains, saved: Saved) -> None:
    """Bring fresh chains to where a checkpoint left off."""
    try:
        state = _from_version_1(saved.state, run) if saved.version == 1 else saved.state
        _restore(run, state, has_tuning=saved.version == STATE_VERSION)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            "The checkpoint's state does not fit this sampler; delete it to start afresh."
        ) from error


def _restore(run: Chains, state: Mapping[str, np.ndarray], has_tuning: bool) -> None:
    for name in _COUNTERS:
        setattr(run, name, int(state[f"counters/{name}"]))
    kept = run.kept
    for name, values in run.draws.items():
        values[:, :kept] = state[f"draws/{name}"]
    stats = kept + 1 if has_tuning else kept
    for name, values in run.stats.items():
        # A move that the earlier sampler did not make has no acceptance rate.
        stored = state.get(f"stats/{name}")
        values[:, :stats] = np.nan if stored is None else stored[:, :stats]
    for chain, first in enumerate(run.states):
        own = {name: array[chain] for name, array in state.items() if array.ndim}
        if has_tuning:
            run.states[chain] = jax.device_put(filled({"chains": first}, own)["chains"])
        else:
            u = run.free.unconstrain({name: own[f"position/{name}"] for name in run.free.names})
            run.states[chain] = state_at(run.sampler, u, own["position/f"])
        if jax.tree.map(np.shape, run.states[chain]) != jax.tree.map(np.shape, first):
            raise ValueError("an array has another shape")
    if not has_tuning and run.done < run.total:
        run.warmup_began, run.earlier_draws = run.done, kept


def _from_version_1(state: Mapping[str, np.ndarray], run: Chains) -> dict[str, Any]:
    """Version 1 held the iteration, draws of u and f, statistics in order of name, and then the
    arrays of each chain in turn, of which u and f came first. u was relative to the start."""
    done, u, f, *rest = (state[str(position)] for position in range(len(state)))
    count = next(index for index, array in enumerate(rest) if array.ndim == 1)
    stats, chains = rest[:count], rest[count:]
    size, kept = len(chains) // len(u), max(int(done) - run.warmup, 0) // run.thin
    later = {"accept_whitened", "cubic_ops"}
    rates = sorted(run.stats.keys() - later - ({"accept_f"} if f.ndim == 4 else set()))
    model, names = run.free.model, run.free.names
    return named(
        {
            "counters": {"done": done, "warmup_began": np.array(0), "earlier_draws": np.array(0)},
            "draws": {"f": f[:, :kept], **values_at(model, names, u[:, :kept])},
            "stats": dict(zip(rates if len(rates) == count - 1 else [], stats, strict=False))
            | {"cubic_ops": stats[-1]},
            "position": {"f": np.stack(chains[1::size])}
            | values_at(model, names, np.stack(chains[::size])),
        }
    )


def version_1_options(
    stored: Mapping[str, str], free: FreeParameters, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """What version 1 held of the sampler's options: its classes, spelled out as text."""
    text = stored.get("sampler", "").strip("'")
    if "plain" in settings:
        was_plain = text.rstrip(")").endswith("True") and not text.startswith("HeldSweep")
        is_same = settings["plain"] == was_plain
    else:
        is_same = f" {_VERSION_1_OPERATORS[settings['latent']]}(" in text
    return {"learned": free.names, "sampler": text if is_same else dict(settings)}


_VERSION_1_OPERATORS = {
    "elliptical": "EllipticalSlice",
    "mh_v1": "PriorWalk",
    "mh_v2": "PriorAutoregression",
    "hmc": "IdentityMass",
    "hmc_v1": "PosteriorMass",
    "hmc_v2": "PriorMass",
    "smmala": "LatentSmmala",
    "single_site": "SingleSiteScan",
}
