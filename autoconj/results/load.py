"""`load`: the inverse of `save`, for files of every format version."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from autoconj.compiler.declare import Likelihood
from autoconj.data.dataset import Dataset
from autoconj.data.labels import class_array
from autoconj.data.schema import Schema, supplied_names
from autoconj.gp.description import (
    Description,
    check_mean_function,
    latent_descriptions,
    own_kernel_classes,
    own_kernel_names,
    rebuild,
)
from autoconj.gp.latents import by_latent
from autoconj.gp.means import Function
from autoconj.gp.model import GP
from autoconj.gp.solvers import (
    FactoredPredictor,
    FeaturePosterior,
    MeanUncertainty,
    NeighbourPredictor,
    PerLatent,
)
from autoconj.likelihood.sites import Sites
from autoconj.results.fit import Fit
from autoconj.results.gaussian import EvidenceFit, VariationalFit
from autoconj.results.sampled import SampledFit
from autoconj.results.storage.archive import PathLike, read_archive, refusing_damage
from autoconj.results.storage.consistency import (
    check_model_size,
    check_result,
    expect,
    expect_array,
)
from autoconj.results.storage.save import FACTORS, TREND, kernel_values, stored_inputs
from autoconj.runtime import entry_point

MeanFunction = Callable[[Any], Any]


@entry_point
def load(
    path: PathLike,
    *,
    mean: MeanFunction | Mapping[str, MeanFunction] | None = None,
    kernels: Iterable[type] = (),
) -> Any:
    """Read a result that `save` wrote. Nothing in the file is run.

    Args:
        path: The file.
        mean: The model's mean function, if it had one, or a dict of them by latent. Each must
            give the values that it gave on the stored rows.
        kernels: The classes of any kernels of your own in the model. They must give the
            covariances that they gave on the stored rows.

    Returns:
        The result, of the class that was saved.

    Examples:
        >>> import tempfile
        >>> import autoconj, likelihood_zoo as zoo, numpy as np
        >>> X = np.linspace(0, 6, 30)
        >>> y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, 30)
        >>> fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), X, y)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/sine.autoconj")
        ...     again = autoconj.load(f"{folder}/sine.autoconj")
        >>> again.elbo == fit.elbo
        True
    """
    content = read_archive(path, "result", migrate=_from_version_1)
    declare = partial(Likelihood.from_declaration, version_1="from_version_1" in content)
    with refusing_damage(path):
        check_model_size(content["model"])
        described = latent_descriptions(content["model"])
        names = tuple(content["model"]["likelihood"].get("declaration", {}).get("latents", ["f"]))
        expect(len(set(names)) == len(described), "latents")
        mean_kinds = {n: str(d["mean"]["kind"]) for n, d in zip(names, described, strict=True)}
        stored_means = sum(key.endswith("mean_values") for key in content)
        expect(list(mean_kinds.values()).count("function") == stored_means, "mean")
        own_names = own_kernel_names(*(latent["kernel"] for latent in described))
    for name, kind in mean_kinds.items():
        check_mean_function(kind, by_latent(mean, names, "mean").get(name))
    own = own_kernel_classes(own_names, kernels)
    with refusing_damage(path):
        model = rebuild(content["model"], declare, mean, own.values())
        schema, rows = _rebuild_schema(content["schema"], model), content["data"]
        result = _rebuild_result(
            content["posterior"],
            method=content["method"],
            model=model,
            schema=schema,
            data=None if rows is None else Dataset(rows["X"], dict(rows["obs"]), schema),
        )
        check_result(result)
    return replace(result, model=_with_checked_code(result, content, path))


def _with_checked_code(result: Fit, content: Description, path: PathLike) -> GP:
    """The model, if the user's kernels and mean functions give the values that the file holds."""
    model, inputs = result.model, stored_inputs(result)
    described = latent_descriptions(content["model"])
    for latent, description in zip(model.latents, described, strict=True):
        if own_kernel_names(description["kernel"]):
            with refusing_damage(path):
                key = f"{latent.prefix}kernel_values"
                then = expect_array(content[key], (None, None), key)
            _check_same_kernel(kernel_values(result, latent), then)
        if isinstance(latent.mean, Function):
            with refusing_damage(path):
                key = f"{latent.prefix}mean_values"
                then = expect_array(content[key], (len(inputs), *model.value_shape), key)
            latent.mean.check_values(inputs, then)
            model = model.with_latent(latent.name, mean=latent.mean.pinned(inputs, then))
    return model


def _from_version_1(content: Description) -> Description:
    """Add the entries that version 1 lacks, with the values that keep its predictions."""
    content["from_version_1"] = True
    content["posterior"]["trend"] = None
    content["posterior"]["moves"] = []
    schema, rows = content["schema"], content["data"]
    schema["categories"] = [None] * len(schema["kinds"])
    schema["supplied"] = supplied_names(schema["known"], {} if rows is None else rows["obs"])
    return content


def _rebuild_result(stored: Description, **common: Any) -> Fit:
    if stored["kind"] == "sampled":
        draws, stats = dict(stored["draws"]), dict(stored["stats"])
        common["moves"] = tuple(map(str, stored["moves"]))
        return SampledFit(**common, draws=draws, stats=stats, draw_limit=stored["draw_limit"])
    expect(stored["kind"] in ("variational", "evidence"), "kind of posterior")
    expect(isinstance(stored["converged"], bool), "converged")
    common["converged"] = stored["converged"]
    parts = [stored, *stored.get("other_latents", ())]
    common["posterior"] = PerLatent.of([_rebuild_predictor(part, common["data"]) for part in parts])
    objective = float(expect_array(stored["objective"], (), "objective", finite=False))
    trace = expect_array(stored["trace"], (None,), "trace", finite=False)
    if stored["kind"] == "variational":
        return VariationalFit(**common, elbo=objective, elbo_trace=trace)
    return EvidenceFit(**common, log_evidence=objective, trace=trace)


def _rebuild_predictor(stored: Description, data: Any) -> FactoredPredictor | NeighbourPredictor:
    if "neighbours" in stored:
        expect(data is not None, "data")
        return _rebuild_neighbours(stored["neighbours"], data.X)
    trend = stored["trend"]
    trend = None if trend is None else MeanUncertainty(*(trend[key] for key in TREND))
    return FactoredPredictor._make([*(stored[key] for key in FACTORS), trend])


def _rebuild_neighbours(stored: Description, X: np.ndarray) -> NeighbourPredictor:
    return NeighbourPredictor(
        inputs=X,
        directions=stored.get("directions"),
        widths=stored["mean_widths"],
        categories=tuple(stored["categories"]),
        widening=stored["widening"],
        sites=Sites(stored["site_precision"], stored["site_shift"]),
        features=FeaturePosterior(stored["feature_mean"], stored["feature_root"]),
        **{name: stored[name] for name in ("inducing", "scales", "count", "mean", "variance")},
    )


def _rebuild_schema(stored: Description, model: GP) -> Schema:
    columns, classes = stored["columns"], stored["classes"]
    lists = columns, classes, *stored["categories"]
    expect(all(isinstance(listed, list | None) for listed in lists), "schema")
    return Schema(
        columns=None if columns is None else tuple(columns),
        kinds=tuple(stored["kinds"]),
        target=stored["target"],
        support=stored["support"],
        classes=None if classes is None else class_array(classes),
        known=stored["known"],
        supplied=tuple(stored["supplied"]),
        categories=tuple(None if own is None else tuple(own) for own in stored["categories"]),
        support_ends=model.likelihood.support_ends,
    )


def _check_same_kernel(now: np.ndarray, then: np.ndarray) -> None:
    # Room for another machine's rounding.
    if now.shape != then.shape or not np.abs(now - then).max() <= 1e-8 * np.abs(then).max():
        raise ValueError(
            "A class in kernels is not the one that this model was fitted with: it gives other "
            "covariances on the stored rows. Pass the original."
        )
