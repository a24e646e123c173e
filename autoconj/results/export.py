"""Draws as ArviZ data: InferenceData for ArviZ 0.x, a DataTree for 1.x."""

from typing import TYPE_CHECKING, Any

import numpy as np

from autoconj.results.extras import require
from autoconj.results.summary import axis_labels
from autoconj.runtime import entry_point

if TYPE_CHECKING:
    from autoconj.results.sampled import SampledFit


def to_arviz(fit: "SampledFit") -> Any:
    arviz = require("arviz", "arviz")
    y = fit.data.obs["y"]
    coords: dict[str, Any] = {"row": np.arange(len(y))}
    dims = {"f": ["row"], "y": ["row"]}
    if fit.draws["f"].ndim == 4:
        coords["class"], dims["f"] = fit.classes, ["row", "class"]
    for name in fit.draws.keys() - {"f"}:
        axes = axis_labels(fit.model, fit.schema, name)
        dims[name] = [f"{name}_dim_{axis}" for axis in range(len(axes))]
        coords.update(zip(dims[name], axes, strict=True))
    groups = {
        "posterior": dict(fit.draws),
        "log_likelihood": {"y": fit.log_likelihood()},
        "observed_data": {"y": y},
    }
    if fit.stats:
        groups["sample_stats"] = dict(fit.stats)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


@entry_point
def pareto_smoothed_loo(fit: "SampledFit") -> np.ndarray:
    """ArviZ's leave-one-out log density of each row. It warns where its weights are unreliable."""
    arviz = require("arviz", "arviz")
    result = arviz.loo(to_arviz(fit), pointwise=True)
    return np.asarray(result.loo_i if arviz.__version__.startswith("0.") else result.elpd_i)
