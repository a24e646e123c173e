"""A frozen copy of autoconj 0.1's rules for starting values and default priors. Never edit them.

A checkpoint of format version 1 stores parameters as offsets from the starting values, but not the
starting values. Only these rules recover its draws, its fixed values and the priors it sampled
under. They share no rule with `gp/parameters/`, so that the rules there are free to improve. The
checkpoint's hash of the started model confirms the outcome to 11 digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset
from autoconj.gp import kernels, means, priors
from autoconj.gp.kernels.stationary import Stationary
from autoconj.gp.model import GP
from autoconj.gp.parameters import REAL, Calibration, Param
from autoconj.gp.parameters.transforms import from_real, to_real

_HALF_GRID = np.concatenate([np.arange(0.1, 8, 0.1), np.geomspace(8, 1e12, 256)])
_LEVELS = np.concatenate([[0.0], _HALF_GRID, -_HALF_GRID])


class _Scales(NamedTuple):
    X: NDArray
    signal: NDArray
    variance: float
    headroom: float
    shrink: float = 1.0


def candidate_models(given: GP, started: GP, data: Dataset) -> list[GP]:
    """The started models that 0.1 may have run. `started`, today's, lends only its structure.

    The samplers replaced given scales by those of the data if they seemed to be in other units.
    """
    params = _started_params(given.params, started, data)
    as_given = started.with_params(params)
    scales = {f"likelihood.{name}" for name, power in given.likelihood.units.items() if power}
    unset = {
        name: param.replace(value=None)
        for name, param in given.params.items()
        if param.value is not None
        and not param.fixed
        and (name in scales or name.endswith((".variance", ".lengthscale", "mean.constant")))
    }
    suggested = _started_params(given.params | unset, started, data)
    for name, param in params.items():
        if not param.fixed:
            real = _origin(param)
            if name in unset:
                wanted = np.ravel(to_real(suggested[name].value, suggested[name].bounds))
                real = wanted.reshape(real.shape) if wanted.size == real.size else wanted.mean()
            real = np.clip(real, param.calibration.floor, param.calibration.ceiling)
            params[name] = param.replace(value=from_real(real, param.bounds))
    return [as_given, started.with_params(params)]


def values_at(model: GP, names: tuple[str, ...], u: NDArray) -> dict[str, NDArray]:
    """The learned parameters `names` in the user's units, from offsets u that 0.1 stored."""
    values, position = {}, 0
    for name in names:
        param: Any = model.params[name]
        origin = _origin(param)
        offset = u[..., position : position + origin.size].reshape(*u.shape[:-1], *origin.shape)
        values[name] = from_real(origin + param.calibration.step * offset, param.bounds)
        position += origin.size
    return values


def _started_params(given: dict[str, Param], model: GP, data: Dataset) -> dict[str, Any]:
    """A parameter that 0.1 had no rule for, as in a user's own class, keeps today's start."""
    likelihood = model.likelihood.with_params(_likelihood_params(given, model, 1.0))
    readings = likelihood.latent_guess(data.obs)
    if readings is None:
        guess, signal, spread = _constant_guess(likelihood, data.obs), data.obs["y"], 1.0
    else:
        guess = signal = _without_outliers(np.asarray(readings))
        spread = float(_spread(guess))
    params = model.params | _mean_params(given, model.mean, data.X, guess, spread)
    prior_mean = np.asarray(model.with_params(params).mean(data.X))
    variance = max(spread**2, float(np.mean((guess - prior_mean) ** 2)))
    headroom = 1.0 if readings is None else max(1.0, float(np.var(readings)) / variance)
    scales = _Scales(data.X, _without_outliers(signal), variance, headroom)
    own = _likelihood_params(given, model, 1.0 if readings is None else 0.3 * spread)
    params |= _kernel_params(given, model.kernel, "kernel", scales)
    return params | {f"likelihood.{name}": param for name, param in own.items()}


def _likelihood_params(given: dict[str, Param], model: GP, noise: float) -> dict[str, Param]:
    def started(param: Param, power: float) -> Param:
        if power == 0:
            return _scale(param, 1.0 if param.value is None else param.value, 1.0, (8.0, 14.0))
        if param.bounds == REAL:
            return _location(param, 0.0, noise**power)
        reach = (9.0 * power, 25.0 * power) if power > 0 else (-25.0 * power, -9.0 * power)
        return _scale(param, noise**power, 2 * abs(power), reach)

    units, names = model.likelihood.units, model.likelihood.params
    return {name: started(given[f"likelihood.{name}"], units.get(name, 0.0)) for name in names}


def _constant_guess(likelihood: Any, obs: dict[str, NDArray]) -> NDArray:
    rows = len(obs["y"])
    if likelihood.has_several_latents:
        log_counts = np.log1p(np.bincount(obs["y"].astype(int), minlength=likelihood.latents))
        return np.tile(log_counts - log_counts.mean(), (rows, 1))
    chosen = np.argsort(obs["y"], kind="stable")[(2 * np.arange(2048) + 1) * rows // 4096]
    table = np.column_stack([column[chosen] for column in obs.values()])
    distinct, counts = np.unique(table, axis=0, return_counts=True)
    logs = likelihood.host_log_density(dict(zip(obs, distinct.T, strict=True)), _LEVELS[:, None])
    with np.errstate(all="ignore"):
        fit = np.nan_to_num(np.sum(logs * (counts / 2048), axis=1), nan=-np.inf)
    return np.full(rows, _LEVELS[np.argmax(fit - np.log1p(_LEVELS**2 / 16) / min(rows, 2048))])


def _mean_params(given: dict, mean: Any, X: NDArray, guess: NDArray, spread: float) -> dict:
    params = {}
    if isinstance(mean, means.Linear):
        centre, widths = X.mean(axis=0), _spread(X)
        origin = _location(given["mean.origin"], centre, widths)
        standard = (X - centre) / widths
        ridge = standard.T @ standard + np.eye(len(widths))
        fitted = np.linalg.solve(ridge, standard.T @ (guess - guess.mean(axis=0)))
        unit = widths.reshape(-1, *[1] * (guess.ndim - 1))
        slope = _location(_repeated(given["mean.slope"], fitted), fitted / unit, spread / unit)
        guess = guess - (X - origin.value) @ slope.value
        spread *= np.sqrt(1 + np.sum(((centre - origin.value) / widths) ** 2))
        params = {"mean.origin": origin, "mean.slope": slope}
    if isinstance(mean, means.Linear | means.Constant):
        level = guess.mean(axis=0)
        params["mean.constant"] = _location(_repeated(given["mean.constant"], level), level, spread)
    return params


def _repeated(param: Param, like: NDArray) -> Param:
    is_single = param.value is not None and param.value.ndim == 0
    return param.replace(value=np.full(like.shape, param.value)) if is_single else param


def _kernel_params(given: dict, kernel: Any, name: str, scales: _Scales) -> dict[str, Param]:
    if not isinstance(kernel, kernels.Sum | kernels.Product):
        if not hasattr(kernel, "columns"):
            return {}
        own = {key.removeprefix(f"{name}."): param for key, param in given.items()}
        X = scales.X if kernel.columns is None else scales.X[:, kernel.columns]
        started = _term_params(own, kernel, scales._replace(X=X))
        return {f"{name}.{field}": param for field, param in started.items()}
    params: dict[str, Param] = {}
    given = dict(given)
    kinds = [(type(part), getattr(part, "columns", None)) for part in kernel.parts]
    for index, part in enumerate(kernel.parts):
        share, variance = scales, given.get(f"{name}.{index}.variance")
        if isinstance(kernel, kernels.Sum):
            shrink = scales.shrink / 4 ** kinds[:index].count(kinds[index])
            share = scales._replace(variance=scales.variance / len(kinds), shrink=shrink)
        elif index:
            share = scales._replace(variance=1.0)
            if variance is not None and variance.value is None and variance.prior is None:
                given[f"{name}.{index}.variance"] = variance.replace(fixed=True)
        params |= _kernel_params(given, part, f"{name}.{index}", share)
    return params


def _term_params(own: dict[str, Param], kernel: Any, scales: _Scales) -> dict[str, Param]:
    params, X = {}, scales.X
    variance: Any = (0.1 if isinstance(kernel, kernels.White) else 1.0) * scales.variance
    if isinstance(kernel, kernels.Linear):
        params["origin"] = _location(own["origin"], X.mean(axis=0), _spread(X))
        squares = _spread(X) ** 2 + (X.mean(axis=0) - params["origin"].value) ** 2
        is_single = own["variance"].value is not None and own["variance"].value.ndim == 0
        variance = variance / (X.shape[1] * (squares.mean() if is_single else squares))
    elif isinstance(kernel, kernels.Periodic):
        period, width = own["period"].value, X.shape[1]
        typical = _periods(scales) if period is None else np.full(width, period.mean())
        step = np.minimum(1.0, np.min(typical / (4 * _spread(X))))
        params["period"] = _scale(own["period"], typical, step=step)
        lengthscales = np.full(width, np.sqrt(width) * scales.shrink)
        params["lengthscale"] = _scale(own["lengthscale"], lengthscales)
    elif isinstance(kernel, Stationary):
        params["lengthscale"] = _scale(own["lengthscale"], _lengthscales(scales))
    if isinstance(kernel, kernels.RationalQuadratic):
        params["alpha"] = _scale(own["alpha"], 1.0, reach=(7.0, 12.0))
    if isinstance(kernel, kernels.PoweredExponential):
        params["power"] = _scale(own["power"], 1.5, reach=(6.0, 12.0))
    reach = 20.0, 10.0 + math.log(scales.headroom)
    return params | {"variance": _scale(own["variance"], variance, 2.0, reach)}


def _lengthscales(scales: _Scales) -> NDArray:
    varying = max(1, int(np.count_nonzero(np.ptp(scales.X, axis=0))))
    broad, (X, signal) = _spread(scales.X) * np.sqrt(varying), _subsample(scales, 256)
    if varying > 3 or not np.any(signal):
        return broad * scales.shrink
    scaled = (X - X[0]) / broad
    squared = ((scaled[:, None] - scaled[None]) ** 2).sum(axis=-1)
    fractions, scores = 3.0 ** -np.arange(5), []
    for fraction in fractions:
        eigenvalues, vectors = np.linalg.eigh(np.exp(-0.5 * squared / fraction**2))
        variances = eigenvalues + np.logspace(-2, 1.5, 8)[:, None]
        misfit = ((signal @ vectors) ** 2 / variances).sum(axis=1)
        scores.append(-0.5 * np.min(len(X) * np.log(misfit) + np.log(variances).sum(axis=1)))
    return broad * fractions[np.argmax(np.array(scores) - 2 * np.arange(5))] * scales.shrink


def _periods(scales: _Scales) -> NDArray:
    def strongest(column: NDArray) -> float:
        span, distinct = np.ptp(column), len(np.unique(column))
        if distinct < 8:
            return float(4 * _spread(column))
        position = (column - column.mean()) / span
        residual = signal - position * (position @ signal) / (position @ position)
        cycles = np.arange(1.5, distinct / 2, 0.125)
        power = np.abs(np.exp(2j * np.pi * np.outer(cycles, position)) @ residual)
        return float(span / cycles[np.argmax(power)])

    X, signal = _subsample(scales, 1024)
    return np.array([strongest(column) for column in X.T])


def _subsample(scales: _Scales, rows: int) -> tuple[NDArray, NDArray]:
    order = np.lexsort(scales.X.T)
    if len(order) > rows:
        order = order[np.random.default_rng(0).choice(len(order), rows, replace=False)]
    signal = scales.signal[order] - scales.signal[order[0]]
    return scales.X[order], signal - signal.mean()


def _without_outliers(values: NDArray) -> NDArray:
    middle = np.median(values)
    distances = np.abs(values - middle)
    if not np.any(distances):
        return values
    reach = 10 * (np.median(distances) or np.median(distances[distances > 0]))
    return np.clip(values, middle - reach, middle + reach)


def _spread(values: NDArray) -> NDArray:
    size, deviation = np.abs(values[0]), (values - values[0]).std(axis=0)
    return np.where(deviation > 1e-14 * size, deviation, np.where(size > 0, size, 1.0))


def _scale(
    param: Param, size: Any, log_spread: float = 1.5, reach: tuple = (12.0, 12.0), step: Any = 1.0
) -> Param:
    param, typical = _with_value(param, size)
    low, high = param.bounds
    if param.bounds == REAL:
        return _location(param, typical, np.maximum(np.abs(typical), 1.0))
    prior: priors.Prior = priors.Normal(typical, 3 * np.maximum(np.abs(typical), 1.0))
    if low >= 0 and high > 50 * typical.max():
        prior = priors.LogNormal(np.log(typical), log_spread)
    elif math.isfinite(high - low):
        prior = priors.Uniform(low, high)
    return _calibrated(param, typical, prior, step, reach)


def _location(param: Param, size: Any, spread: Any) -> Param:
    param, typical = _with_value(param, size)
    width = np.asarray(spread, dtype=np.float64)
    width = np.broadcast_to(width if typical.ndim else width.mean(), typical.shape)
    step, reach = (width, 1e8 * width) if param.bounds == REAL else (1.0, 25.0)
    return _calibrated(param, typical, priors.Normal(typical, 2 * width), step, (reach, reach))


def _calibrated(param: Param, typical: NDArray, prior: Any, step: Any, reach: tuple) -> Param:
    centre, origin = to_real(typical, param.bounds), _origin(param)
    steps = np.broadcast_to(np.asarray(step, dtype=np.float64), origin.shape)
    floor = np.asarray(np.minimum(centre - reach[0], origin - steps))
    ceiling = np.asarray(np.maximum(centre + reach[1], origin + steps))
    return param.replace(calibration=Calibration(prior, steps, floor, ceiling))


def _origin(param: Param) -> NDArray:
    value, (low, high) = param.value, param.bounds
    margin = 0.01 * np.minimum(high - low, np.where(value == 0, 1.0, np.abs(value)))
    inside = np.where(value <= low, value + margin, np.where(value >= high, value - margin, value))
    return np.asarray(to_real(inside, param.bounds))


def _with_value(param: Param, size: Any) -> tuple[Param, NDArray]:
    typical, value, (low, high) = np.asarray(size, dtype=np.float64), param.value, param.bounds
    if param.prior is not None and not param.fixed:
        support = param.prior.support()
        low, high = max(low, float(support[0])), min(high, float(support[1]))
    if value is not None and value.shape != typical.shape:
        typical = np.full(value.shape, np.sqrt(np.mean(typical**2)) if typical.ndim else size)

    def inside(point: NDArray) -> NDArray:
        one_sided = low + (abs(low) or 1.0) if math.isfinite(low) else high - (abs(high) or 1.0)
        fallback = 0.5 * (low + high) if math.isfinite(high - low) else one_sided
        return np.where((point > low) & (point < high), point, fallback)

    typical = inside(typical)
    if value is None and param.prior is not None:
        draws = param.prior.sample(np.random.default_rng(0), (201, *typical.shape))
        value = inside(
            np.clip(typical, *np.quantile(draws, [0.05, 0.95], axis=0, method="nearest"))
        )
    return param.replace(value=typical if value is None else value, bounds=(low, high)), typical
