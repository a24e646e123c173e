"""Plots of fits and likelihoods. Each returns its matplotlib axes, and draws on `ax` if given."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np

from autoconj.data.blocks import Block, Known
from autoconj.data.partitions import evaluate_together
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.supports import label_codes
from autoconj.results.extras import require
from autoconj.results.fit import Fit
from autoconj.results.gaussian import EvidenceFit, GaussianFit, VariationalFit
from autoconj.results.sampled import SampledFit
from autoconj.runtime import entry_point

_MOST_POINTS = 5000
_MOST_TRACES = 12
# For the user's own names, in which matplotlib would read "$...$" as mathematics.
_AS_TYPED = {"parse_math": False, "usetex": False}


@entry_point
def fit(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    column: int | str = 0,
    levels: Sequence[float] = (0.5, 0.95),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """The prediction along one column, with intervals for y or the probability of each class.

    Other columns and known quantities are held at their medians. The points are X and y, or else
    the training rows.
    """
    rows = _rows(result, X, y, known)
    index = _position(result, column)
    grid = np.tile(np.median(rows.X, axis=0), (160, 1))
    grid[:, index] = x = _span(rows.X[:, index], len(grid))
    ax = ax or _new_axes()
    if result.classes is None:
        for level in sorted(levels, reverse=True):
            band = result.predict_interval(grid, level, known=rows.known)
            opacity = 0.45 - 0.3 * level
            ax.fill_between(x, *band, color="C0", alpha=opacity, lw=0, label=f"{level:.0%} of y")
        ax.plot(x, result.predict(grid, known=rows.known), color="C0", label="prediction")
        if rows.y is not None:
            ax.plot(rows.X[:, index], rows.y, ".", color="0.2", ms=4, label="data")
        ax.set_ylabel(result.schema.target, **_AS_TYPED)
        ax.legend()
    else:
        curves = []
        for k, curve in enumerate(result.predict_proba(grid, known=rows.known).T):
            curves += ax.plot(x, curve, color=f"C{k}", label=str(result.classes[k]))
            if rows.y is not None:
                seen = rows.X[rows.y == k, index]
                ax.plot(seen, np.full(len(seen), -0.04 * (k + 1)), "|", color=f"C{k}")
        ax.set_ylabel(f"probability of {result.schema.target}", **_AS_TYPED)
        _legend(ax, curves)
    _label(ax.xaxis, result, index)
    return ax


@entry_point
def probabilities(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    columns: Sequence[int | str] = (0, 1),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """Class probabilities over two columns: each class has a colour, and paler is less sure."""
    rows = _rows(result, X, y, known)
    if result.classes is None or result.schema.width < 2 or len(columns) != 2:
        raise ValueError("This plot needs a fit to labels, and two columns. Use plots.fit.")
    pair = [_position(result, column) for column in columns]
    mesh = np.meshgrid(*(_span(rows.X[:, index], 48) for index in pair))
    grid = np.tile(np.median(rows.X, axis=0), (mesh[0].size, 1))
    grid[:, pair] = np.column_stack([axis.ravel() for axis in mesh])
    surfaces = result.predict_proba(grid, known=rows.known).T.reshape(-1, *mesh[0].shape)
    ax = ax or _new_axes()
    colours = require("matplotlib.colors", "plot")
    bands = np.linspace(0.5, 1 + 1e-9, 6)
    markers = []
    for k, surface in enumerate(surfaces):
        shades = [colours.to_rgba(f"C{k}", alpha) for alpha in np.linspace(0.08, 0.5, 5)]
        if surface.max() > bands[0]:
            ax.contourf(*mesh, surface, levels=bands, colors=shades)
        lines = [level for level in (0.5, 0.9) if surface.min() < level < surface.max()]
        if lines:
            ax.clabel(ax.contour(*mesh, surface, lines, colors="0.3", linewidths=0.6), fontsize=8)
        seen = rows.X[:0] if rows.y is None else rows.X[rows.y == k]
        style = {"s": 16, "color": f"C{k}", "edgecolors": "white", "lw": 0.4, "zorder": 3}
        markers.append(ax.scatter(*seen[:, pair].T, label=str(result.classes[k]), **style))
    _label(ax.xaxis, result, pair[0])
    _label(ax.yaxis, result, pair[1])
    _legend(ax, markers, result.schema.target)
    return ax


@entry_point
def trace(result: Fit, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The objective through a fit, or a sampler's chains with one of the axes for each quantity.

    `names` are rows of `summary()`, or latent values such as "f[3]"; the default is up to 12.
    """
    if isinstance(result, SampledFit):
        return _chain_traces(result, names, ax)
    if not isinstance(result, VariationalFit | EvidenceFit):
        raise TypeError(f"plots.trace takes a fit, not {type(result).__name__}.")
    if isinstance(result, VariationalFit):
        values, label = np.asarray(result.elbo_trace), "ELBO"
    else:
        values, label = np.asarray(result.trace), "log evidence"
    ax = ax or _new_axes()
    ax.plot(values, marker="." if len(values) < 50 else None)
    ax.set(xlabel="iteration", ylabel=label)
    return ax


@entry_point
def weights(
    result: Fit,
    X: Any = None,
    y: Any = None,
    *,
    column: int | str | None = None,
    known: Known = None,
    ax: Any = None,
) -> Any:
    """Each row's weight E[omega], by row or along a column. The three lightest are numbered."""
    X, y, known, _ = evaluate_together(Block(X, y, known))
    rows = _rows(result, X, y, known, most=None)
    values = result.weights(X, y, known=known)
    index = None if column is None else _position(result, column)
    x = np.arange(len(values)) if index is None else rows.X[:, index]
    ax = ax or _new_axes()
    ax.plot(x, values, ".")
    for row in np.argsort(values)[:3]:
        ax.annotate(str(row), (x[row], values[row]), xytext=(4, 2), textcoords="offset points")
    ax.set(xlabel="row", ylabel="weight E[ω]", yscale=_scale(values))
    if index is not None:
        _label(ax.xaxis, result, index)
    return ax


@entry_point
def likelihood(
    source: BaseLikelihood | Fit,
    *,
    f: float = 0.0,
    tilts: Sequence[float] = (0.5, 2.0, 5.0),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """p(y|f) and, beside it, the CDF of omega at each tilt c = |h|. `ax` is a pair of axes."""
    law: Any = source.model.likelihood if isinstance(source, Fit) else source
    if not isinstance(law, BaseLikelihood) or law.support == "categorical":
        raise TypeError("plots.likelihood takes a likelihood of one latent value, or its fit.")
    obs = law.observations(1.0, known)
    panels = 2 if law.is_super_gaussian else 1
    axes = np.atleast_1d(_new_axes(1, panels, (4.5 * panels, 3.5)) if ax is None else ax)
    if law.levels:
        latent = f + np.linspace(-6, 6, 201)
        for code in label_codes(law.support, law.levels):
            axes[0].plot(
                latent, np.exp(law.log_prob(code, latent, known=known)), label=f"y = {code:g}"
            )
        axes[0].set_xlabel("f")
        axes[0].legend()
    else:
        given = {name: np.ravel(values)[:1] for name, values in obs.items() if name != "y"}
        point = np.full((1, 1), float(f))
        certain = Mixture(law, point, 0 * point, np.ones(1), np.zeros(1, np.intp), {}, given)
        low, high = quantiles(certain, np.array([0.01, 0.99]))[0]
        y = np.linspace(low, high, 601)
        y, style = (np.unique(y.round()), "o") if law.support == "count" else (y, "-")
        axes[0].plot(y, np.exp(law.log_prob(y, f, known=known)), style)
        axes[0].set(xlabel=f"y, at f = {f:g}", ylim=(0, None))
    axes[0].set_ylabel("p(y | f)")
    axes[0].set_title(law.name, **_AS_TYPED)
    if law.is_super_gaussian:
        _mixing_law(law, tilts, known, axes[1])
    return axes


def _mixing_law(law: Any, tilts: Sequence[float], known: Known, ax: Any) -> None:
    """As a CDF, since a mixing law may have atoms and no density."""
    u = np.linspace(0.002, 0.998, 250)
    curves = np.array([law.tilted(c, 1.0, known=known).ppf(u) for c in tilts])
    for c, omega in zip(tilts, curves, strict=True):
        ax.plot(omega, u, label=f"c = {c:g}")
    ax.set(xlabel="ω", ylabel="P(weight ≤ ω | c)", xscale=_scale(curves), title="mixing law")
    ax.legend()


def _chain_traces(result: SampledFit, names: Sequence[str] | None, ax: Any) -> Any:
    f = result.draws["f"]
    series = result.parameter_draws()
    latents = {f"f{list(index)}": f[:, :, *index] for index in np.ndindex(f.shape[2:])}
    if names is None:
        names = [*list(series)[: _MOST_TRACES - 1], next(iter(latents))]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in series and name not in latents]:
        raise ValueError(f"No draws of {unknown}. Choose from {[*series, next(iter(latents))]}.")
    size = (7, 0.6 + 1.2 * len(names))
    axes = np.atleast_1d(_new_axes(len(names), 1, size, sharex=True) if ax is None else ax)
    for own, name in zip(axes, names, strict=True):
        draws = (series | latents)[name]
        own.plot(draws.T, lw=0.5, alpha=0.7)
        own.set_title(name, fontsize=9, loc="left", pad=2, **_AS_TYPED)
        own.set_yscale(_scale(draws))
    axes[-1].set_xlabel("draw")
    return axes


class _Rows(NamedTuple):
    """Encoded rows to show, with labels as class indices, and typical known quantities."""

    X: np.ndarray
    y: np.ndarray | None
    known: Known


def _rows(result: Any, X: Any, y: Any, known: Known, most: int | None = _MOST_POINTS) -> _Rows:
    if not isinstance(result, Fit):
        raise TypeError(f"This plot takes a fit, not {type(result).__name__}.")
    if (X is None) != (y is None):
        raise TypeError("Give the plot both X and y, or neither for the training rows.")
    if X is not None:
        X, y, known, _ = evaluate_together(Block(X, y, known))
        result.schema.warn_if_omitted(known)
        inputs = result.schema.encode_inputs(X)
        obs = result.schema.encode_obs(y, known, len(inputs))
    elif result.data:
        inputs, obs = result.data.X, dict(result.data.obs)
    else:  # svi keeps no rows, but its inducing points span them
        return _Rows(np.asarray(cast(GaussianFit, result).posterior.inputs), None, known)
    targets = obs.pop("y")
    targets = np.maximum(targets, 0) if result.schema.support == "binary" else targets
    typical = {name: np.quantile(values, 0.5, method="lower") for name, values in obs.items()}
    shown = slice(None, None, -(-len(inputs) // (most or len(inputs))))
    return _Rows(
        inputs[shown], targets[shown], typical | dict(known or {}) if X is None else typical
    )


def _position(result: Fit, column: int | str) -> int:
    names = result.schema.columns or ()
    if column in names:
        return names.index(column)
    if isinstance(column, Integral) and 0 <= int(column) < result.schema.width:
        return int(column)
    raise ValueError(
        f"No column {column!r}. Choose from {list(names or range(result.schema.width))}."
    )


def _label(axis: Any, result: Fit, index: int) -> None:
    schema = result.schema
    name = schema.columns[index] if schema.columns else f"X column {index}"
    axis.set_label_text(name, **_AS_TYPED)
    if schema.kinds[index] == "time":  # held as days since 1970, as matplotlib's dates are
        dates = require("matplotlib.dates", "plot")
        axis.set_major_locator(locator := dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _legend(ax: Any, artists: list[Any], title: str | None = None) -> None:
    """The labels go in afterwards, since matplotlib drops those that start with an underscore."""
    legend = ax.legend(artists, ["class"] * len(artists), title=title)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **_AS_TYPED)
    legend.get_title().set(**_AS_TYPED)


def _scale(values: np.ndarray) -> str:
    return "log" if 0 < 200 * values.min() < values.max() else "linear"


def _span(values: np.ndarray, count: int) -> np.ndarray:
    margin = 0.04 * np.ptp(values) or 1.0
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4), sharex: bool = False
) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")[1]
