"""Whether the parts of a loaded result fit together.

JAX broadcasts shapes and clamps indices in silence, so parts that disagree would give plausible
wrong predictions instead of an error.
"""

from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.labels import PLAIN_LABELS
from autoconj.data.limits import MOST_NEIGHBOURS
from autoconj.data.schema import LABELLED_SUPPORTS, Schema
from autoconj.data.values import DURATION, NUMBER, TIME
from autoconj.gp.model import GP
from autoconj.gp.parameters import named_params
from autoconj.gp.solvers import FactoredPredictor, NeighbourPredictor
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
    names = len(likelihood.get("params", ())) + len(
        likelihood.get("declaration", {}).get("known", ())
    )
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
    model, width = result.model, result.schema.width
    latent = model.likelihood.latent_shape
    expect(isinstance(result.method, str), "method")
    _check_schema(result.schema, model)
    _check_kernel(model.kernel, width)
    _check_other_params(model, width, latent)
    if result.data is not None:
        _check_data(result.data)
    if result.kind == "sampled":
        _check_draws(result, latent)
    elif isinstance(result.posterior, NeighbourPredictor):
        _check_neighbours(result.posterior, model, width)
    else:
        _check_gaussian(result.posterior, model, width)
        inputs = result.posterior.inputs
        expect(result.data is None or np.array_equal(result.data.X, inputs), "data")


def _check_schema(schema: Schema, model: GP) -> None:
    likelihood = model.likelihood
    expect(schema.width > 0 and set(schema.kinds) <= {NUMBER, TIME, DURATION}, "column kinds")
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


def _check_kernel(kernel: Any, width: int) -> None:
    if hasattr(kernel, "parts"):
        for part in kernel.parts:
            _check_kernel(part, width)
        return
    columns = range(width) if kernel.columns is None else kernel.columns
    expect(all(column in range(-width, width) for column in columns), "kernel's columns")
    for name, param in named_params(kernel, "kernel").items():
        expect(param.value is not None, name)
        expect(kernel.is_users_own or param.value.shape in [(), (len(columns),)], name)


def _check_other_params(model: GP, width: int, latent: tuple[int, ...]) -> None:
    shapes = {
        "mean.constant": [latent],
        "mean.slope": [(width, *latent)],
        "mean.origin": [(), (width,)],
    }
    for name, param in model.params.items():
        if not name.startswith(("kernel.", "local.")):
            expect(param.value is not None and param.value.shape in shapes.get(name, [()]), name)


def _check_data(data: Dataset) -> None:
    schema = data.schema
    rows = len(expect_array(data.X, (None, schema.width), "X"))
    expect(rows > 0 and set(data.obs) == {"y", *schema.known}, "data")
    for name, values in data.obs.items():
        expect_array(values, (rows,), name)
    if schema.classes is not None:
        codes = label_codes(schema.support, len(schema.classes))
        expect(bool(np.isin(data.obs["y"], codes).all()), "y")


def _check_gaussian(posterior: FactoredPredictor, model: GP, width: int) -> None:
    latent = model.likelihood.latent_shape
    size = len(expect_array(posterior.inputs, (None, width), "inputs"))
    expect(size > 0, "inputs")
    expect_array(posterior.weights, (size, *latent), "weights")
    own = latent if np.ndim(posterior.shrink) > 2 else ()
    expect_array(posterior.shrink, (*own, size, size), "shrink")
    expect_array(posterior.spread, (*latent, None, size), "spread")
    if posterior.trend is not None:
        terms = model.mean.basis(posterior.inputs).shape[1]
        expect_array(posterior.trend.basis_weights, (*latent, size, terms), "trend")
        expect_array(posterior.trend.root, (*latent, terms, terms), "trend")


def _check_neighbours(posterior: NeighbourPredictor, model: GP, width: int) -> None:
    rows, latents, count = len(posterior.inputs), model.likelihood.latents, posterior.count
    expect(type(count) is int and 0 < count <= min(rows, MOST_NEIGHBOURS), "count of neighbours")
    size = len(expect_array(posterior.inducing, (None, width), "inducing points"))
    expect(size > 0, "inducing points")
    expect(bool(np.all(expect_array(posterior.scales, (width,), "scales") > 0)), "scales")
    terms = len(expect_array(posterior.widths, (None,), "mean_widths"))
    expect(terms in (0, model.mean.basis(posterior.inducing).shape[1]), "mean_widths")
    for values in (posterior.sites.shift, posterior.mean):
        expect_array(values, (latents, rows), "sites")
    for values in (posterior.sites.precision, posterior.variance):
        expect(bool(np.all(expect_array(values, (latents, rows), "sites") >= 0)), "sites")
    expect_array(posterior.features.mean, (latents, size + terms), "feature_mean")
    expect_array(posterior.features.root, (latents, size + terms, size + terms), "feature_root")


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
        if name == "f" or name.startswith("mean."):
            expect(np.abs(drawn).max() < _LARGEST_LEVEL, f"draws of {name}")
    for name, values in result.stats.items():
        expect(isinstance(values, np.ndarray) and values.shape == f.shape[:2], name)
    limit = result.draw_limit
    expect(limit is None or (type(limit) is int and limit > 0), "draw_limit")
