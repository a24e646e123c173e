"""The plot of a run: its objective, or its chains."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from autoconj.results.diagnostics.arviz_export import draws_by_latent
from autoconj.results.fit import Fit
from autoconj.results.gaussian import EvidenceFit, VariationalFit
from autoconj.results.plots.axes import AS_TYPED, axis_scale, new_axes
from autoconj.results.sampled import SampledFit
from autoconj.runtime import entry_point

# More panels than this do not fit on a screen.
_MOST_TRACES = 12


@entry_point
def trace(result: Fit, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The objective through a fit, or a sampler's chains.

    Args:
        result: A fit.
        names: For a sampler: rows of `summary()`, or latent values such as "f[3]". The
            default is up to 12 of them.
        ax: Axes to draw on. For a sampler, one for each name.

    Returns:
        The axes, or for a sampler an array of them.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = np.linspace(0, 6, 30)
        >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
        >>> autoconj.plots.trace(fit).get_ylabel()
        'ELBO'
    """
    if isinstance(result, SampledFit):
        return _chain_traces(result, names, ax)
    if not isinstance(result, VariationalFit | EvidenceFit):
        raise TypeError(f"plots.trace takes a fit, not {type(result).__name__}.")
    if isinstance(result, VariationalFit):
        values, label = np.asarray(result.elbo_trace), "ELBO"
    else:
        values, label = np.asarray(result.trace), "log evidence"
    ax = ax or new_axes()
    ax.plot(values, marker="." if len(values) < 50 else None)
    ax.set(xlabel="iteration", ylabel=label)
    return ax


def _chain_traces(result: SampledFit, names: Sequence[str] | None, ax: Any) -> Any:
    series, latents, firsts = result.parameter_draws(), {}, []
    for name, f in draws_by_latent(result.model, result.draws["f"]).items():
        own = {f"{name}{list(index)}": f[:, :, *index] for index in np.ndindex(f.shape[2:])}
        latents.update(own)
        firsts.append(next(iter(own)))
    if names is None:
        names = [*list(series)[: _MOST_TRACES - len(firsts)], *firsts]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in series and name not in latents]:
        raise ValueError(f"No draws of {unknown}. Choose from {[*series, *firsts]}.")
    size = (7, 0.6 + 1.2 * len(names))
    axes = np.atleast_1d(new_axes(len(names), 1, size, sharex=True) if ax is None else ax)
    for panel, name in zip(axes, names, strict=True):
        draws = (series | latents)[name]
        panel.plot(draws.T, lw=0.5, alpha=0.7)
        panel.set_title(name, fontsize=9, loc="left", pad=2, **AS_TYPED)
        panel.set_yscale(axis_scale(draws))
    axes[-1].set_xlabel("draw")
    return axes
