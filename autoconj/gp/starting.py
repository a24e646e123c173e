"""Starting a model from the data: every unset value, and every default prior."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from autoconj.data.dataset import Dataset
from autoconj.gp.kernels.categorical import with_grouping_columns
from autoconj.gp.model import GP
from autoconj.gp.parameters import REAL, Param, named_params, replaced
from autoconj.gp.parameters.calibration import calibrated_location, calibrated_scale
from autoconj.gp.parameters.scales import Scales, spread_of, tamed
from autoconj.gp.parameters.times import check_time_columns
from autoconj.likelihood.base import BaseLikelihood

# Noise starts below the signal: from above, a fit can settle on explaining nothing.
_NOISE_SHARE = 0.3
_LEVEL_ROWS = 2048  # enough to find a constant f to the grid's precision
# Constants to try for f: fine steps for log odds and log rates, then any size for other links.
_HALF_GRID = np.concatenate([np.arange(0.1, 8, 0.1), np.geomspace(8, 1e12, 256)])
_LEVELS = np.concatenate([[0.0], _HALF_GRID, -_HALF_GRID])


def start(model: GP, data: Dataset) -> GP:
    """The model with every parameter given a value and calibrated to these data."""
    likelihood = model.likelihood.with_classes(data.schema.class_count)
    # What a row says of f may depend on the parameters, so give them provisional values.
    provisional = _started_likelihood(likelihood.as_declared(), 1.0)
    readings = provisional.latent_guess(data.obs)
    if readings is None:
        guess, spread = _constant_guess(provisional, data.obs), 1.0
    else:
        guess = tamed(np.asarray(readings))
        spread = float(spread_of(guess))

    for name, param in named_params(model.mean, "mean").items():
        check_time_columns(param.kinds, data.schema.kinds, name)
    mean, prior_mean = model.mean.started(data.X, guess, spread)
    # The kernel must also span whatever offset or trend the mean leaves wrong.
    variance = max(spread**2, float(np.mean((guess - prior_mean) ** 2)))
    names = None if data.schema.columns is None else tuple(data.schema.columns)
    headroom = 1.0 if readings is None else max(1.0, float(np.var(readings)) / variance)
    scales = Scales(
        data.X, latent_signal(provisional, data.obs), variance, names, data.schema.kinds, headroom
    )
    kernel = model.kernel.started(with_grouping_columns(scales, [model.kernel]), "kernel")
    likelihood = _started_likelihood(likelihood, 1.0 if readings is None else _NOISE_SHARE * spread)
    return replaced(model, likelihood=likelihood).with_first_latent(kernel=kernel, mean=mean)


def latent_signal(likelihood: BaseLikelihood, obs: dict[str, NDArray]) -> NDArray:
    """A number for each row that rises with the f that the row points to, in any units."""
    readings = likelihood.latent_guess(obs)
    if readings is not None or likelihood.has_several_latents:
        return tamed(obs["y"] if readings is None else np.asarray(readings))
    # How much a row prefers a higher f allows for exposures and trials, as y itself does not.
    level = _constant_guess(likelihood, obs)
    lower, higher = likelihood.host_log_density(obs, level + np.array([[-0.5], [0.5]]))
    # Normal scores of the ranks, since counts that span decades would leave only the peaks.
    with np.errstate(all="ignore"):
        preference = np.nan_to_num(higher - lower)
    _, group, counts = np.unique(preference, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(level))[group]


def _started_likelihood(likelihood: BaseLikelihood, noise: float) -> BaseLikelihood:
    def calibrated(name: str, param: Param) -> Param:
        power, dotted = likelihood.units.get(name, 0.0), f"likelihood.{name}"
        if power == 0:
            typical = 1.0 if param.value is None else param.value
            # A shape may grow until, like Student-t's nu, it has reached its limiting law.
            return calibrated_scale(param, dotted, typical, log_spread=1.0, reach=(8.0, 14.0))
        if param.bounds == REAL:
            return calibrated_location(param, dotted, 0.0, noise**power)
        # Noise may grow without harm, but must not shrink until it is lost to rounding.
        quieter, louder = 9.0 * abs(power), 25.0 * abs(power)
        reach = (quieter, louder) if power > 0 else (louder, quieter)
        return calibrated_scale(param, dotted, noise**power, log_spread=2 * abs(power), reach=reach)

    params = {name: calibrated(name, param) for name, param in likelihood.params.items()}
    return likelihood.with_params(params)


def _constant_guess(likelihood: BaseLikelihood, obs: dict[str, NDArray]) -> NDArray:
    """The one value of f that best explains labels or counts, repeated for each row."""
    rows = len(obs["y"])
    if (constant := likelihood.constant_guess(obs)) is not None:
        return np.tile(constant, (rows, 1))
    # Evenly spaced order statistics stand for all rows.
    chosen = np.argsort(obs["y"], kind="stable")[
        (2 * np.arange(_LEVEL_ROWS) + 1) * rows // (2 * _LEVEL_ROWS)
    ]
    table = np.column_stack([column[chosen] for column in obs.values()])
    distinct, counts = np.unique(table, axis=0, return_counts=True)
    logs = likelihood.host_log_density(dict(zip(obs, distinct.T, strict=True)), _LEVELS[:, None])
    with np.errstate(all="ignore"):
        fit = np.nan_to_num(np.sum(logs * (counts / _LEVEL_ROWS), axis=1), nan=-np.inf)
    # A faint pull to 0 keeps the level finite when, say, every count is 0.
    pull = np.log1p(_LEVELS**2 / 16) / min(rows, _LEVEL_ROWS)
    return np.full(rows, _LEVELS[np.argmax(fit - pull)])
