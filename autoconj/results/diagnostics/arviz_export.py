"""Draws as ArviZ data: InferenceData for ArviZ 0.x, a DataTree for 1.x."""

from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.results.extras import require
from autoconj.results.summary import axis_labels
from autoconj.runtime import entry_point


def to_arviz(
    model: GP,
    data: Dataset,
    draws: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    log_likelihood: np.ndarray,
) -> Any:
    """A sampler's output, with each axis labelled by row, column or class."""
    arviz = require("arviz", "arviz")
    y = data.obs["y"]
    coords: dict[str, Any] = {"row": np.arange(len(y))}
    dims = {"f": ["row"], "y": ["row"]}
    if draws["f"].ndim == 4:
        coords["class"], dims["f"] = data.schema.classes, ["row", "class"]
    for name in draws.keys() - {"f"}:
        axes = axis_labels(model, data.schema, name)
        dims[name] = [f"{name}_dim_{axis}" for axis in range(len(axes))]
        coords.update(zip(dims[name], axes, strict=True))
    groups = {
        "posterior": dict(draws),
        "log_likelihood": {"y": log_likelihood},
        "observed_data": {"y": y},
    }
    if stats:
        groups["sample_stats"] = dict(stats)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


@entry_point
def pareto_smoothed_loo(exported: Any) -> np.ndarray:
    """ArviZ's leave-one-out log density of each row. It warns where its weights are unreliable."""
    arviz = require("arviz", "arviz")
    result = arviz.loo(exported, pointwise=True)
    return np.asarray(result.loo_i if arviz.__version__.startswith("0.") else result.elpd_i)
