"""`save` and `load`. The keys here are the file format, so they outlive the classes' fields."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.labels import PLAIN_LABELS, class_array
from autoconj.data.schema import Schema, supplied_names
from autoconj.gp.description import Description, check_mean_function, describe, rebuild
from autoconj.gp.means import Function
from autoconj.gp.parameters import replaced
from autoconj.gp.solvers import FactoredPredictor, MeanUncertainty
from autoconj.results.fit import Fit
from autoconj.results.gaussian import EvidenceFit, VariationalFit
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike, read_archive, refusing_damage, write_archive
from autoconj.results.storage.consistency import (
    check_model_size,
    check_result,
    expect,
    expect_array,
)
from autoconj.runtime import entry_point, warn

_FACTORS = ("inputs", "weights", "shrink", "spread")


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
    if isinstance(result.model.mean, Function):
        result.model.mean.check_unchanged()
        content["mean_values"] = _mean_values(result)
    write_archive(path, "result", content)


@entry_point
def load(path: PathLike, *, mean: Callable[[Any], Any] | None = None) -> Any:
    """Read a result that `save` wrote. Nothing in the file is run.

    If the model's mean was a Python function, pass it again as `mean`. It must give the values
    that it gave on the stored rows.
    """
    # Only here, so that saving from an emitted module needs no SymPy.
    from autoconj.compiler.declare import Likelihood

    content = read_archive(path, "result", migrate=_from_version_1)
    with refusing_damage(path):
        check_model_size(content["model"])
        mean_kind = str(content["model"]["mean"]["kind"])
        expect((mean_kind == "function") == ("mean_values" in content), "mean")
    check_mean_function(mean_kind, mean)
    with refusing_damage(path):
        schema, rows = _rebuild_schema(content["schema"]), content["data"]
        result = _rebuild_result(
            content["posterior"],
            method=content["method"],
            model=rebuild(content["model"], Likelihood.from_declaration, mean),
            schema=schema,
            data=None if rows is None else Dataset(rows["X"], dict(rows["obs"]), schema),
        )
        check_result(result)
        if isinstance(result.model.mean, Function):
            shape = (len(_stored_inputs(result)), *result.model.mean.latent_shape)
            expect_array(content["mean_values"], shape, "mean_values")
    if mean is not None:
        _check_same_mean(_mean_values(result), content["mean_values"])
        pinned = result.model.mean.function.pinned(_stored_inputs(result))
        mean = replaced(result.model.mean, function=pinned)
        result = replace(result, model=replaced(result.model, mean=mean))
    return result


def _from_version_1(content: Description) -> Description:
    """Add the entries that version 1 lacks, with the values that keep its predictions."""
    content["posterior"]["trend"] = None
    schema, rows = content["schema"], content["data"]
    schema["supplied"] = supplied_names(schema["known"], {} if rows is None else rows["obs"])
    return content


def _describe_posterior(result: Any) -> Description:
    if isinstance(result, SampledFit):
        return {
            "kind": "sampled",
            "draws": result.draws,
            "stats": result.stats,
            "draw_limit": result.draw_limit,
        }
    if isinstance(result, VariationalFit):
        kind, objective, trace = "variational", result.elbo, result.elbo_trace
    else:
        kind, objective, trace = "evidence", result.log_evidence, result.trace
    return {
        "kind": kind,
        **_describe_factors(result.posterior),
        "objective": np.asarray(objective, np.float64),
        "trace": np.asarray(trace, np.float64),
        "converged": bool(result.converged),
    }


def _rebuild_result(stored: Description, **common: Any) -> Fit:
    if stored["kind"] == "sampled":
        draws, stats = dict(stored["draws"]), dict(stored["stats"])
        return SampledFit(**common, draws=draws, stats=stats, draw_limit=stored["draw_limit"])
    expect(stored["kind"] in ("variational", "evidence"), "kind of posterior")
    expect(isinstance(stored["converged"], bool), "converged")
    common["converged"] = stored["converged"]
    common["posterior"] = _rebuild_factors(stored)
    objective = float(expect_array(stored["objective"], (), "objective", finite=False))
    trace = expect_array(stored["trace"], (None,), "trace", finite=False)
    if stored["kind"] == "variational":
        return VariationalFit(**common, elbo=objective, elbo_trace=trace)
    return EvidenceFit(**common, log_evidence=objective, trace=trace)


def _describe_factors(predictor: FactoredPredictor) -> Description:
    factors = {name: np.asarray(getattr(predictor, name), np.float64) for name in _FACTORS}
    trend = predictor.trend
    return factors | {"trend": trend and {"basis_weights": trend.basis_weights, "root": trend.root}}


def _rebuild_factors(stored: Description) -> FactoredPredictor:
    trend = stored["trend"]
    trend = None if trend is None else MeanUncertainty(trend["basis_weights"], trend["root"])
    return FactoredPredictor(*(stored[name] for name in _FACTORS), trend)


def _describe_schema(schema: Schema) -> Description:
    return {
        "columns": schema.columns,
        "kinds": schema.kinds,
        "target": schema.target,
        "support": schema.support,
        "classes": None if schema.classes is None else _storable_labels(schema.classes.tolist()),
        "known": schema.known,
        "supplied": schema.supplied,
    }


def _rebuild_schema(stored: Description) -> Schema:
    columns, classes = stored["columns"], stored["classes"]
    expect(all(isinstance(listed, list | None) for listed in (columns, classes)), "schema")
    return Schema(
        columns=None if columns is None else tuple(columns),
        kinds=tuple(stored["kinds"]),
        target=stored["target"],
        support=stored["support"],
        classes=None if classes is None else class_array(classes),
        known=stored["known"],
        supplied=tuple(stored["supplied"]),
    )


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


def _stored_inputs(result: Any) -> np.ndarray:
    return np.asarray(result.posterior.inputs if result.data is None else result.data.X)


def _mean_values(result: Any) -> np.ndarray:
    return np.asarray(result.model.mean(_stored_inputs(result)))


def _check_same_mean(now: np.ndarray, then: np.ndarray) -> None:
    # Room for another machine's rounding, which a large offset must not turn into a real gap.
    tolerance = 1e-6 * np.ptp(then) + 1e-12 * np.abs(then).max()
    same = np.abs(now - then) <= tolerance
    if not same.all():
        place = tuple(np.argwhere(~same)[0])
        raise ValueError(
            f"mean is not the function that this model was fitted with: on stored row {place[0]} "
            f"it gives {now[place]}, and the original gave {then[place]}. Pass the original."
        )
