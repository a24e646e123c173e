"""Whether the parts of a loaded result fit together.

JAX broadcasts shapes and clamps indices in silence, so parts that disagree would give plausible
wrong predictions instead of an error.
"""

import math
from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.labels import PLAIN_LABELS
from autoconj.data.limits import MOST_NEIGHBOURS
from autoconj.data.schema import LABELLED_SUPPORTS, Schema
from autoconj.data.targets import check_support
from autoconj.data.values import CATEGORY, DURATION, NUMBER, TIME
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.latents import Latent, role_of
from autoconj.gp.model import GP
from autoconj.gp.parameters import named_params
from autoconj.gp.solvers import FactoredPredictor, NeighbourPredictor
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT
from autoconj.likelihood.supports import label_codes

Shape = tuple[int | None, ...]
# Predictions square the draws of f and of its mean.
_LARGEST_LEVEL = 1e150
# Rebuilding a model takes time with each name and each part, so their numbers are limited.
MAX_LIKELIHOOD_NAMES = 200
MAX_MODEL_PARTS = 2000


def expect(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"its entry for {what} is invalid or does not fit the rest")


def expect_array(array: Any, shape: Shape, what: str, finite: bool = True) -> np.ndarray:
    """`array`, if it is float64 and of this shape, where None stands for any length."""
    expect(isinstance(array, np.ndarray) and array.dtype == np.float64, what)
    expect(array.ndim == len(shape), what)
    expect(
        all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)), what
    )
    expect(not finite or bool(np.isfinite(array).all()), what)
    return array


def check_model_size(model: dict[str, Any]) -> None:
    """Refuse the description of a model that is too large to rebuild quickly."""
    likelihood = model["likelihood"]
    declared = (likelihood.get("declaration", {}).get(key, ()) for key in ("known", "latents"))
    names = len(likelihood.get("params", ())) + sum(map(len, declared))
    if names > MAX_LIKELIHOOD_NAMES:
        raise ValueError(
            f"The likelihood has {names:,} parameters and known quantities, and the limit for "
            f"a file is {MAX_LIKELIHOOD_NAMES}."
        )
    if (parts := _count_parts(model)) > MAX_MODEL_PARTS:
        raise ValueError(
            f"The model has {parts:,} kernels, parameters and priors, and the limit for a file "
            f"is {MAX_MODEL_PARTS:,}."
        )


def _count_parts(node: Any) -> int:
    if isinstance(node, dict):
        return 1 + sum(map(_count_parts, node.values()))
    return sum(map(_count_parts, node)) if isinstance(node, list) else 0


def check_result(result: Any) -> None:
    """Raise a ValueError that names the first part which does not fit."""
    model, schema = result.model, result.schema
    expect(isinstance(result.method, str), "method")
    _check_schema(schema, model)
    for latent in model.latents:
        _check_kernel(latent, schema)
        _check_mean(latent, schema, model.value_shape)
    for name, param in model.likelihood.params.items():
        expect(param.value is not None and param.value.shape == (), f"likelihood.{name}")
    if result.data is not None:
        _check_data(result.data)
    if result.kind == "sampled":
        _check_draws(result, model.likelihood.latent_shape)
        return
    expect(len(result.parts) == len(model.latents), "other_latents")
    for part, latent in zip(result.parts, model.latents, strict=True):
        if isinstance(part, NeighbourPredictor):
            _check_neighbours(part, latent, schema, math.prod(model.value_shape))
        else:
            _check_gaussian(part, latent, schema, model.value_shape)
            expect(result.data is None or np.array_equal(result.data.X, part.inputs), "data")


def _check_schema(schema: Schema, model: GP) -> None:
    likelihood = model.likelihood
    expect(schema.width > 0 and set(schema.kinds) <= {NUMBER, TIME, DURATION, CATEGORY}, "kinds")
    expect(len(schema.categories) == schema.width, "categories")
    for kind, names in zip(schema.kinds, schema.categories, strict=True):
        expect(
            names is None or len({n for n in names if type(n) is str}) == len(names), "categories"
        )
        expect(bool(names) if kind == CATEGORY else names is None, "categories")
    expect(isinstance(schema.target, str), "target")
    expect(schema.support == likelihood.support, "support")
    expect(schema.known == likelihood.known, "known quantities")
    expect(all(schema.known[name] is not None for name in schema.supplied), "known quantities")
    if schema.columns is not None:
        expect(all(isinstance(name, str) for name in schema.columns), "column names")
        expect(len(set(schema.columns)) == len(schema.columns) == schema.width, "column names")
    expect((schema.classes is not None) == (schema.support in LABELLED_SUPPORTS), "classes")
    if schema.classes is not None:
        labels = schema.classes.tolist()
        expect(all(type(label) in PLAIN_LABELS for label in labels), "classes")
        expect(len(set(labels)) == len(labels) == likelihood.levels, "classes")


def _check_kernel(latent: Latent, schema: Schema) -> None:
    labelled = {index for index, labels in enumerate(schema.categories) if labels}
    for prefix, kernel in elementary_parts(latent.kernel, f"{latent.prefix}kernel"):
        count = _count_columns(kernel.columns, schema, "kernel's columns")
        expect(labelled <= set(kernel.category_columns) <= set(range(schema.width)), "categories")
        for name, param in named_params(kernel, prefix).items():
            expect(param.value is not None, name)
            expect(kernel.is_users_own or param.value.shape in [(), (count,)], name)


def _check_mean(latent: Latent, schema: Schema, shape: tuple[int, ...]) -> None:
    count = _count_columns(getattr(latent.mean, "columns", None), schema, "mean's columns")
    shapes = {"constant": [shape], "slope": [(count, *shape)], "origin": [(), (count,)]}
    for name, param in named_params(latent.mean, f"{latent.prefix}mean").items():
        expect(param.value is not None and param.value.shape in shapes[name.split(".")[-1]], name)


def _count_columns(columns: Any, schema: Schema, what: str) -> int:
    columns = range(schema.width) if columns is None else columns
    expect(all(column in range(-schema.width, schema.width) for column in columns), what)
    return len(columns)


def _check_rows(X: Any, schema: Schema, what: str) -> int:
    """The number of rows in X, whose category columns must hold codes."""
    expect(len(expect_array(X, (None, schema.width), what)) > 0, what)
    for column, labels in zip(X.T, schema.categories, strict=True):
        if labels is not None:  # An inducing point may have the negative code of an unseen label.
            expect(bool(np.all((column % 1 == 0) & (column < len(labels)))), what)
    return len(X)


def _check_data(data: Dataset) -> None:
    schema, obs = data.schema, data.obs
    rows = _check_rows(data.X, schema, "X")
    expect(bool(np.all(data.X[:, np.equal(schema.kinds, CATEGORY)] >= 0)), "X")
    expect(set(obs) - {LOWER, UPPER, WEIGHT} == {"y", *schema.known}, "data")
    for name, values in obs.items():
        expect_array(values, (rows,), name, finite=name not in (LOWER, UPPER))
    expect(WEIGHT not in obs or bool(np.all(obs[WEIGHT] > 0)), WEIGHT)
    if LOWER in obs or UPPER in obs:
        inside = (obs[LOWER] <= obs["y"]) & (obs["y"] <= obs[UPPER])
        expect(schema.classes is None and bool(inside.all()), "the ends of y")
    if schema.classes is None:
        check_support(obs["y"], schema.support, schema.support_ends, "y", 0)
    else:
        codes = label_codes(schema.support, len(schema.classes))
        expect(bool(np.isin(obs["y"], codes).all()), "y")


def _check_gaussian(
    posterior: FactoredPredictor, latent: Latent, schema: Schema, shape: tuple[int, ...]
) -> None:
    inputs, weights, removed, added, trend = posterior
    size = _check_rows(inputs, schema, "inputs")
    expect_array(weights, (size, *shape), "weights")
    expect_array(removed, (*(shape if np.ndim(removed) > 2 else ()), size, size), "shrink")
    expect_array(added, (*shape, None, size), "spread")
    if trend is not None:
        terms = latent.mean.basis(inputs).shape[1]
        expect_array(trend[0], (*shape, size, terms), "trend")
        expect_array(trend[1], (*shape, terms, terms), "trend")


def _check_neighbours(
    posterior: NeighbourPredictor, latent: Latent, schema: Schema, functions: int
) -> None:
    rows, count = len(posterior.inputs), posterior.count
    expect(type(count) is int and 0 < count <= min(rows, MOST_NEIGHBOURS), "count of neighbours")
    size = len(expect_array(posterior.inducing, (None, schema.width), "inducing points"))
    expect(size > 0, "inducing points")
    if (directions := posterior.directions) is not None:
        expect(0 < len(expect_array(directions, (None, size), "directions")) <= size, "directions")
        size = len(directions)
        expect(np.allclose(directions @ directions.T, np.eye(size)), "directions")
    expect(type(posterior.widening) is float and 1 <= posterior.widening < np.inf, "widening")
    columns = posterior.categories
    expect(all(type(j) is int and 0 <= j < schema.width for j in columns), "category columns")
    expect(bool(np.all(expect_array(posterior.scales, (schema.width,), "scales") > 0)), "scales")
    terms = len(expect_array(posterior.widths, (None,), "mean_widths"))
    expect(terms in (0, latent.mean.basis(posterior.inducing).shape[1]), "mean_widths")
    for values in (posterior.sites.shift, posterior.mean):
        expect_array(values, (functions, rows), "sites")
    for values in (posterior.sites.precision, posterior.variance):
        expect(bool(np.all(expect_array(values, (functions, rows), "sites") >= 0)), "sites")
    expect_array(posterior.features.mean, (functions, size + terms), "feature_mean")
    expect_array(posterior.features.root, (functions, size + terms, size + terms), "feature_root")


def _check_draws(result: Any, latent: tuple[int, ...]) -> None:
    expect(result.data is not None, "data")
    f = expect_array(result.draws["f"], (None, None, len(result.data.X), *latent), "draws of f")
    expect(f.size > 0, "draws of f")
    params = result.model.params
    for name in set(result.draws) - {"f"}:
        expect(name in params, f"draws of {name}")
        shape = (*f.shape[:2], *params[name].value.shape)
        drawn = expect_array(result.draws[name], shape, f"draws of {name}")
        low, high = params[name].bounds
        expect(
            np.allclose(drawn, np.clip(drawn, low, high), rtol=1e-12, atol=0), f"draws of {name}"
        )
    for name, drawn in result.draws.items():
        if name == "f" or role_of(name) == "mean":
            expect(np.abs(drawn).max() < _LARGEST_LEVEL, f"draws of {name}")
    for name, values in result.stats.items():
        expect(isinstance(values, np.ndarray) and values.shape == f.shape[:2], name)
    limit = result.draw_limit
    expect(limit is None or (type(limit) is int and limit > 0), "draw_limit")
