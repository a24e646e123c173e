"""Draws as ArviZ data: InferenceData for ArviZ 0.x, a DataTree for 1.x."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT, censored_rows, is_censored
from autoconj.results.extras import require
from autoconj.results.summary import axis_labels
from autoconj.runtime import entry_point


def draws_by_latent(model: GP, f: np.ndarray) -> dict[str, np.ndarray]:
    """A sampler's draws of f, split by the names of the latents."""
    names = model.likelihood.latent_names
    return dict(zip(names, np.moveaxis(f, -1, 0) if len(names) > 1 else [f], strict=True))


def to_arviz(
    model: GP,
    data: Dataset,
    draws: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    log_likelihood: np.ndarray,
) -> Any:
    """A sampler's output, with each axis labelled by row, column or class."""
    latents = draws_by_latent(model, draws["f"])
    parameters = {name: values for name, values in draws.items() if name != "f"}
    observed = {"y": data.obs["y"]}
    if is_censored(data.obs):
        exact = np.where(censored_rows(data.obs), np.nan, data.obs["y"])
        observed = {"y": exact, "y_lower": data.obs[LOWER], "y_upper": data.obs[UPPER]}
    if WEIGHT in data.obs:  # so that the terms add up to the log likelihood, as ArviZ assumes
        observed["sample_weight"] = data.obs[WEIGHT]
        log_likelihood = log_likelihood * data.obs[WEIGHT]
    coords: dict[str, Any] = {"row": np.arange(len(data.X))}
    dims = {name: ["row"] for name in latents | observed}
    if model.value_shape:
        coords["class"], dims["f"] = data.schema.classes, ["row", "class"]
    for name in parameters:
        axes = axis_labels(model, data.schema, name)
        dims[name] = [f"{name}_dim_{axis}" for axis in range(len(axes))]
        coords.update(zip(dims[name], axes, strict=True))
    groups = {
        "posterior": latents | parameters,
        "log_likelihood": {"y": log_likelihood},
        "observed_data": observed,
    }
    if stats:
        groups["sample_stats"] = dict(stats)
    return _from_groups(groups, coords=coords, dims=dims)


@entry_point
def pareto_smoothed_loo(exported: Any) -> np.ndarray:
    """ArviZ's leave-one-out log density of each row. It warns where its weights are unreliable.

    One copy of a weighted row is left out, or all of a row that weighs less than 1.
    """
    arviz = require("arviz", "arviz")
    weights = np.asarray(exported.observed_data.get("sample_weight", 1.0))
    logs, share = np.asarray(exported.log_likelihood["y"]) / weights, np.minimum(weights, 1)
    posterior = {name: np.asarray(values) for name, values in exported.posterior.data_vars.items()}
    left_out = _from_groups({"posterior": posterior, "log_likelihood": {"y": share * logs}})
    result = arviz.loo(left_out, pointwise=True)
    smoothed = np.asarray(result.loo_i if arviz.__version__.startswith("0.") else result.elpd_i)
    # The density is E[p^(1 − share)] / E[p^−share], and only the second mean needs smoothing.
    return smoothed + logsumexp((1 - share) * logs, axis=(0, 1)) - np.log(logs[..., 0].size)


def _from_groups(groups: dict[str, Any], **labels: Any) -> Any:
    arviz = require("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
