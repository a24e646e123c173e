"""The plot of a likelihood and of its mixing law."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from autoconj.data.blocks import Known
from autoconj.gp.latents import by_latent
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.supports import label_codes, ordinary_value
from autoconj.results.fit import Fit
from autoconj.results.plots.axes import AS_TYPED, axis_scale, new_axes
from autoconj.runtime import entry_point


@entry_point
def likelihood(
    source: BaseLikelihood | Fit,
    *,
    f: float | Mapping[str, float] = 0.0,
    tilts: Sequence[float] = (0.5, 2.0, 5.0),
    known: Known = None,
    ax: Any = None,
) -> Any:
    """p(y | f) and, beside it, the CDF of ω if the likelihood has an augmentation.

    Args:
        source: A likelihood, or a fit for its fitted likelihood.
        f: The latent value, or a dict of them by latent. Those left out are 0.
        tilts: The values of c = |h| at which ω is shown.
        known: One value of each known quantity.
        ax: Axes to draw on, one for each panel.

    Returns:
        An array of one or two axes.

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> [ax.get_title() for ax in autoconj.plots.likelihood(zoo.logistic())]
        ['logistic', 'mixing law']
    """
    law: Any = source.model.likelihood if isinstance(source, Fit) else source
    if not isinstance(law, BaseLikelihood) or law.support == "categorical":
        raise TypeError("plots.likelihood takes a likelihood other than the softmax, or its fit.")
    title, values = law.name, by_latent(f, law.latent_names, "f")
    values = {name: float(values.get(name, 0.0)) for name in law.latent_names}
    obs: Mapping[str, Any] = law.observations(
        ordinary_value(*law.support_ends) if law.support == "bounded" else 1.0, known
    )
    # With several latents, all is shown given the others: for the first that has an ω, if any has.
    shown = int(np.argmax([given.is_super_gaussian for given in law.conditionals]))
    name, f = list(values.items())[shown]
    if len(values) > 1:
        law, obs = law.given_others(shown, obs, np.array(list(values.values())))
    known = {key: value for key, value in obs.items() if key != "y"}
    panels = 2 if law.is_super_gaussian else 1
    axes = np.atleast_1d(new_axes(1, panels, (4.5 * panels, 3.5)) if ax is None else ax)
    if law.levels:
        latent = f + np.linspace(-6, 6, 201)
        for code in label_codes(law.support, law.levels):
            axes[0].plot(
                latent, np.exp(law.log_prob(code, latent, known=known)), label=f"y = {code:g}"
            )
        axes[0].set_xlabel(name)
        axes[0].legend()
    else:
        given = {key: np.ravel(value)[:1] for key, value in known.items()}
        point = np.full((1, 1), float(f))
        certain = Mixture(law, point, 0 * point, np.ones(1), np.zeros(1, np.intp), {}, given)
        low, high = quantiles(certain, np.array([0.01, 0.99]))[0]
        y = np.linspace(low, high, 601)
        y, style = (np.unique(y.round()), "o") if law.support == "count" else (y, "-")
        axes[0].plot(y, np.exp(law.log_prob(y, f, known=known)), style)
        at = ", ".join(f"{key} = {value:g}" for key, value in values.items())
        axes[0].set(xlabel=f"y, at {at}", ylim=(0, None))
    axes[0].set_ylabel(f"p(y | {', '.join(values)})")
    axes[0].set_title(title, **AS_TYPED)
    if law.is_super_gaussian:
        _mixing_law(law, tilts, obs["y"], known, axes[1])
    return axes


def _mixing_law(law: Any, tilts: Sequence[float], y: Any, known: Known, ax: Any) -> None:
    """As a CDF, since a mixing law may have atoms and no density."""
    u = np.linspace(0.002, 0.998, 250)
    curves = np.array([law.tilted(c, y, known=known).ppf(u) for c in tilts])
    for c, omega in zip(tilts, curves, strict=True):
        ax.plot(omega, u, label=f"c = {c:g}")
    ax.set(xlabel="ω", ylabel="P(weight ≤ ω | c)", xscale=axis_scale(curves), title="mixing law")
    ax.legend()
