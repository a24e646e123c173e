"""`save`. The keys here are the file format, so they outlive the fields of the classes."""

from typing import Any

import numpy as np

from autoconj.data.labels import PLAIN_LABELS
from autoconj.data.schema import Schema
from autoconj.gp.description import Description, describe, latent_descriptions, own_kernel_names
from autoconj.gp.latents import Latent
from autoconj.gp.means import Function
from autoconj.gp.solvers import FactoredPredictor, NeighbourPredictor
from autoconj.results.storage.archive import PathLike, write_archive
from autoconj.results.storage.consistency import check_model_size
from autoconj.runtime import entry_point, warn

FACTORS = ("inputs", "weights", "shrink", "spread")
TREND = ("basis_weights", "root")


@entry_point
def save(result: Any, path: PathLike) -> None:
    """Write `result` as one file, atomically."""
    content = {
        "method": result.method,
        "model": describe(result.model),
        "schema": _describe_schema(result.schema),
        "data": None if result.data is None else {"X": result.data.X, "obs": result.data.obs},
        "posterior": _describe_posterior(result),
    }
    check_model_size(content["model"])
    described = latent_descriptions(content["model"])
    for latent, description in zip(result.model.latents, described, strict=True):
        if isinstance(latent.mean, Function):
            latent.mean.check_unchanged()
            content[f"{latent.prefix}mean_values"] = np.asarray(latent.mean(stored_inputs(result)))
        if own_kernel_names(description["kernel"]):
            content[f"{latent.prefix}kernel_values"] = kernel_values(result, latent)
    write_archive(path, "result", content)


def _describe_posterior(result: Any) -> Description:
    if result.kind == "sampled":
        return {
            "kind": "sampled",
            "draws": result.draws,
            "stats": result.stats,
            "draw_limit": result.draw_limit,
            "moves": list(result.moves),
        }
    if result.kind == "variational":
        objective, trace = result.elbo, result.elbo_trace
    else:
        objective, trace = result.log_evidence, result.trace
    first, *others = (
        (_describe_neighbours if isinstance(part, NeighbourPredictor) else _describe_factors)(part)
        for part in result.parts
    )
    return {
        "kind": result.kind,
        **first,
        **({"other_latents": others} if others else {}),
        "objective": np.asarray(objective, np.float64),
        "trace": np.asarray(trace, np.float64),
        "converged": bool(result.converged),
    }


def _describe_factors(predictor: FactoredPredictor) -> Description:
    *factors, trend = predictor
    arrays = {key: np.asarray(x, np.float64) for key, x in zip(FACTORS, factors, strict=True)}
    return arrays | {"trend": trend and dict(zip(TREND, trend, strict=True))}


def _describe_neighbours(predictor: NeighbourPredictor) -> Description:
    """Its inputs are the result's data, and are not stored twice."""
    return {
        "neighbours": {
            "count": predictor.count,
            "inducing": predictor.inducing,
            "directions": predictor.directions,
            "scales": predictor.scales,
            "categories": list(predictor.categories),
            "widening": predictor.widening,
            "mean_widths": predictor.widths,
            "site_precision": predictor.sites.precision,
            "site_shift": predictor.sites.shift,
            "mean": predictor.mean,
            "variance": predictor.variance,
            "feature_mean": predictor.features.mean,
            "feature_root": predictor.features.root,
        }
    }


def _describe_schema(schema: Schema) -> Description:
    return {
        "columns": schema.columns,
        "kinds": schema.kinds,
        "categories": schema.categories,
        "target": schema.target,
        "support": schema.support,
        "classes": None if schema.classes is None else _storable_labels(schema.classes.tolist()),
        "known": schema.known,
        "supplied": schema.supplied,
    }


def _storable_labels(labels: list[Any]) -> list[Any]:
    if all(type(label) in PLAIN_LABELS for label in labels):
        return labels
    texts = [str(label) for label in labels]
    warn(
        f"Labels such as {labels[0]!r} are saved as text, so the loaded result will predict "
        f"{texts[0]!r}. Its log_density takes either.",
        UserWarning,
    )
    return texts


def stored_inputs(result: Any) -> np.ndarray:
    """The rows that the file holds: the training rows, or else the inducing points."""
    return np.asarray(result.posterior.inputs if result.data is None else result.data.X)


def kernel_values(result: Any, latent: Latent) -> np.ndarray:
    """Covariances by which `load` knows the user's kernel again. A few rows keep them small."""
    return latent.kernel(stored_inputs(result)[:32])
