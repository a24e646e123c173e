"""Hashes by which a checkpoint knows the data, model and options of its run."""

import dataclasses
import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.stream import hashed_names
from autoconj.gp import kernels, means, priors
from autoconj.gp.description import describe, latent_descriptions, own_kernel_names
from autoconj.gp.kernels import Stationary
from autoconj.gp.kernels.categorical import category_columns
from autoconj.gp.model import GP
from autoconj.gp.parameters import Calibration, Param
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.softmax import Softmax

# A mean function is known only by what it returns, on this many rows.
_MEAN_ROWS = 1000
# The attributes that format version 1 hashed, whatever fields these classes have today.
_VERSION_1_FIELDS: dict[type, tuple[str, ...]] = {
    Param: ("value", "prior", "calibration", "fixed", "bounds", "states_bounds"),
    Softmax: ("classes",),
    kernels.Sum: ("parts",),
    kernels.Product: ("parts",),
    kernels.Constant: ("variance", "columns"),
    kernels.White: ("variance", "columns"),
    kernels.Linear: ("variance", "columns", "origin"),
    Stationary: ("variance", "columns", "lengthscale"),
    kernels.Periodic: ("period",),
    kernels.PoweredExponential: ("power",),
    kernels.RationalQuadratic: ("alpha",),
    means.Zero: ("latent_shape",),
    means.Constant: ("constant",),
    means.Linear: ("constant", "slope", "origin"),
    means.Function: ("function", "latent_shape"),
    priors.Gamma: ("shape", "rate"),
    priors.InverseGamma: ("shape", "scale"),
    priors.Normal: ("mu", "sigma"),
    priors.LogNormal: ("mu", "sigma"),
    priors.HalfNormal: ("sigma",),
    priors.Uniform: ("low", "high"),
    priors.TwoLevel: ("scale", "shape", "group_shape"),
}
# In format version 1 the zoo's negative binomial had no exposure. These entries of its
# declaration differ, as (today's, that version's).
_NEGATIVE_BINOMIAL = {
    "known": ({"exposure": 1.0}, {}),
    "h": ("(f + log(exposure/shape))/2", "(f - log(shape))/2"),
    "C": tuple(
        f"gamma(y + shape)/(gamma(shape)*factorial(y))*{base}**((shape - y)/2)/2**(y + shape)"
        for base in ("(shape/exposure)", "shape")
    ),
}


def known_since_version_1(model: GP) -> tuple[str, ...]:
    """The known quantities, of default 1, that this model lacked in format version 1."""
    likelihood = model.likelihood
    declared = likelihood.declaration() if isinstance(likelihood, CompiledLikelihood) else {}
    is_it = all(declared.get(key) == today for key, (today, _) in _NEGATIVE_BINOMIAL.items())
    return ("exposure",) if is_it else ()


def data_digest(data: Dataset, optional: tuple[str, ...] = ()) -> str:
    """A hash of every bit of X, y and the known quantities, but for `optional` ones that are 1."""
    names = hashed_names(data, optional)
    digest = hashlib.sha256(repr((data.X.shape, names)).encode())
    for array in (data.X, *(data.obs[name] for name in names)):
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def model_digest(given: GP, started: GP, data: Dataset) -> str:
    """A hash of the model as the user gave it, so that it does not depend on starting values."""
    form: Any
    try:
        form = describe(given)
        probes = data.X[0] + np.geomspace(1e-4, 1e4, 9)[:, None]
        for latent, entry in zip(started.latents, latent_descriptions(form), strict=True):
            if own_kernel_names(entry["kernel"]):  # a formula is known only by what it returns
                entry["kernel_values"] = latent.kernel(probes)
    except TypeError:  # most other classes of the user's own have no description
        form = _parts(given)
    values = [np.asarray(latent.mean(data.X[:_MEAN_ROWS])) for latent in started.latents]
    # The same numbers in X mean another model if they are read as categories.
    categories = [category_columns(latent.kernel) for latent in started.latents]
    return _digest([form, *values, categories])


def version_1_model_digest(started: GP, data: Dataset) -> str:
    """The hash of a started model that format version 1 holds."""
    form, *others = _parts(started)
    if known_since_version_1(started):
        form |= {key: then for key, (_, then) in _NEGATIVE_BINOMIAL.items()}
    return _digest([form, *others, np.asarray(started.mean(data.X[:_MEAN_ROWS]))])


def spelled_options(options: Mapping[str, Any]) -> dict[str, str]:
    """Each option as short text, which an error message can show."""
    return {
        name: repr(value)
        if value is None or isinstance(value, str | int | float)
        else f"<{type(value).__name__} {_digest(value)[:16]}>"
        for name, value in options.items()
    }


def _parts(model: GP) -> list[Any]:
    likelihood = model.likelihood
    form = likelihood.declaration() if isinstance(likelihood, CompiledLikelihood) else likelihood
    parts = [part for latent in model.latents for part in (latent.kernel, latent.mean)]
    return [form, likelihood.params, *parts]


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """`value` without memory addresses or last digits, which differ between processes."""
    if isinstance(value, Calibration):
        return _plain([value.default_prior, value.step, value.floor, value.ceiling])
    if dataclasses.is_dataclass(value):
        fields = {name: getattr(value, name) for name in _field_names(type(value))}
        return type(value).__name__, _plain(fields)
    if isinstance(value, Mapping):
        return sorted((str(name), _plain(entry)) for name, entry in value.items())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "__array__"):
        return np.shape(value), [f"{number:.11g}" for number in np.ravel(value).tolist()]
    return "function" if callable(value) else repr(value)


def _field_names(kind: type) -> set[str]:
    """The fields that version 1 knew of a library class, and those that a subclass adds."""
    fields = {field.name for field in dataclasses.fields(kind)}
    known = [base for base in kind.__mro__ if base in _VERSION_1_FIELDS]
    if not known:
        return fields
    subclasses = kind.__mro__[: kind.__mro__.index(known[0])]
    added = fields & {name for base in subclasses for name in inspect.get_annotations(base)}
    return added.union(*(_VERSION_1_FIELDS[base] for base in known))
