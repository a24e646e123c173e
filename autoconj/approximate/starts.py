"""Other places than the usual start at which a fit may begin, as values of u."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.kernels import Kernel, Periodic, Sum
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.kernels.categorical import category_columns
from autoconj.gp.model import GP
from autoconj.gp.parameters import named_params
from autoconj.gp.parameters.periods import strong_periods
from autoconj.gp.parameters.transforms import to_real
from autoconj.gp.parameters.weighted import spread_of
from autoconj.gp.starting import latent_signal, start
from autoconj.likelihood.observations import WEIGHT

# A starting value this many times too large or small was probably meant for other units.
_IMPLAUSIBLE = 10.0


def candidate_starts(given: GP, free: FreeParameters, data: Dataset) -> list[NDArray]:
    """u = 0 and, if some given scale is far from what the data suggest, that suggestion too."""
    origin = np.zeros(free.size)
    scales = {f"likelihood.{name}" for name, power in given.likelihood.units.items() if power}
    names = [
        name
        for name in free.names
        if given.params[name].value is not None
        and (name in scales or name.endswith((".variance", ".lengthscale", "mean.constant")))
    ]
    if not names:
        return [origin]
    suggested = start(given.with_values(dict.fromkeys(names)), data).params
    u = origin.copy()
    for name in names:
        where, param = free.indices(name), suggested[name]
        real = np.ravel(to_real(param.value, param.bounds))
        real = real if len(real) == len(where) else real.mean()
        u[where] = (real - free.origin[where]) / free.step[where]
    return [origin, np.clip(u, *free.box())] if np.abs(u).max() > np.log(_IMPLAUSIBLE) else [origin]


def scattered_starts(given: GP, free: FreeParameters, data: Dataset, count: int) -> NDArray:
    """`count` values of u, (count, size), spread over what the user left unset."""
    rng, model = np.random.default_rng(0), free.model
    starts = np.zeros((count, free.size))

    def log_uniform(low: float, high: float) -> NDArray:
        """(count, 1), with one value in each of `count` equal strata."""
        return low * (high / low) ** ((rng.permutation(count)[:, None] + 0.5) / count)

    def put(name: str, values: NDArray) -> None:
        where, bounds = free.indices(name), model.params[name].bounds
        if values.shape[1] != len(where):
            values = np.exp(np.log(values).mean(axis=1, keepdims=True))
        with np.errstate(all="ignore"):
            u = (to_real(values, bounds) - free.origin[where]) / free.step[where]
        starts[:, where] = np.where(np.isfinite(u), u, 0)  # outside the bounds, keep the start

    unset = _open_to_search(given, free)
    for k, prefix, part in _kernel_parts(model):
        X = _selected(part, data.X)
        rows, width = X.shape
        for name in (name for name in unset if name.rpartition(".")[0] == prefix):
            if name.endswith(".period") and isinstance(part, Periodic):
                signal = latent_signal(model.likelihood, data.obs, k)
                put(name, np.column_stack([_periods(x, signal, count, rng) for x in X.T]))
            elif name.endswith(".lengthscale") and isinstance(part, Periodic):
                put(name, np.sqrt(width) * log_uniform(0.5, 2))
            elif name.endswith(".lengthscale"):
                # From about the distance between neighbouring rows to beyond the data's extent.
                shortest = min(0.2, 3 * rows ** (-1 / width))
                # Each column strays from the rest by about a factor of 2.
                by_column = np.exp(rng.normal(size=(count, width)) * 0.7 * (width > 1))
                lengths = (
                    spread_of(X, data.obs.get(WEIGHT)) * np.sqrt(width) * log_uniform(shortest, 4)
                )
                is_category = np.isin(part.columns or range(width), category_columns(part))
                put(name, np.where(is_category, model.params[name].value, lengths) * by_column)
            else:
                starts[:, free.indices(name)] = np.log(log_uniform(0.1, 3))
    # Mostly less noise is tried, as from more a fit ends by explaining nothing. Where there is no
    # noise scale, a larger shape does the same, as for the negative binomial.
    units = model.likelihood.units
    for name, power in units.items():
        if f"likelihood.{name}" in (unset if any(units.values()) else free.names):
            starts[:, free.indices(f"likelihood.{name}")] = np.log(
                log_uniform(0.1, 1.5) ** power if any(units.values()) else log_uniform(0.5, 20)
            )
    return np.clip(starts, *free.box())


def other_periods(given: GP, free: FreeParameters, data: Dataset, u: NDArray) -> list[NDArray]:
    """`u`, with one periodic term begun afresh at a harmonic of its period, or at another peak.

    A sharp cycle fits almost as well at twice its period, and a cycle with two peaks at half.
    """
    starts, unset = [], _open_to_search(given, free)
    periods = free.indices(*(name for name in free.names if name.endswith(".period")))
    for k, prefix, part in _kernel_parts(free.model_at(u)):
        if not isinstance(part, Periodic) or f"{prefix}.period" not in unset:
            continue
        ratios, X = [2, 1 / 2, 3, 1 / 3], _selected(part, data.X)
        if X.shape[1] == 1:
            peaks = strong_periods(X[:, 0], latent_signal(free.model.likelihood, data.obs, k))
            ratios += list(np.append(peaks, 2 * peaks) / part.period.value)
        term = next(term for term in _terms(given) if f"{prefix}.".startswith(f"{term}."))
        where = free.indices(f"{prefix}.period")
        for ratio in ratios:
            if abs(np.log(ratio)) > 0.05:  # any closer, and it would climb back to `u`
                moved = u.copy()
                moved[np.setdiff1d(free.indices(term), periods)] = 0
                moved[where] += np.log(ratio) / free.step[where]
                starts.append(np.clip(moved, *free.box()))
    return starts


def _kernel_parts(model: GP) -> Iterator[tuple[int, str, Any]]:
    """Each elementary kernel, after its latent's position and its own name."""
    for k, latent in enumerate(model.latents):
        for name, part in elementary_parts(latent.kernel, f"{latent.prefix}kernel"):
            yield k, name, part


def _terms(model: GP) -> Iterator[str]:
    """The names of the terms that add up to each latent's kernel."""
    for latent in model.latents:
        name = f"{latent.prefix}kernel"
        yield from latent.kernel.part_names(name) if isinstance(latent.kernel, Sum) else [name]


def _selected(part: Kernel, X: NDArray) -> NDArray:
    columns = getattr(part, "columns", None)
    return X if columns is None else X[:, columns]


def _open_to_search(given: GP, free: FreeParameters) -> list[str]:
    """Unset parameters, and those of a term that is another's twin, as the two would stay alike."""
    unset = [name for name in free.names if given.params[name].value is None]
    seen: list[str] = []
    for k, prefix, part in _kernel_parts(given):
        twin = repr((k, type(part), getattr(part, "columns", None), named_params(part, "")))
        if twin in seen:
            unset += [name for name in free.names if name.rpartition(".")[0] == prefix]
        seen.append(twin)
    return list(dict.fromkeys(unset))


def _periods(column: NDArray, signal: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Draws that favour the most marked peaks. A peak may be a harmonic of the true period."""
    peaks = strong_periods(column, signal)
    weights = 1 / np.arange(1, len(peaks) + 1)
    multiples = rng.choice([1, 2, 3], count, p=[0.7, 0.2, 0.1])
    return rng.choice(peaks, count, p=weights / weights.sum()) * multiples
