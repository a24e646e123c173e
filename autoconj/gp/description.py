"""A model to and from plain JSON-able data, for saved files and emitted modules.

The names in the tables below, and those of their classes' fields, are part of the file format: add
to them, never change them. The library's classes are rebuilt through their public constructors, so
a description meets every check that a user does. Of a user's kernel, only the class's name is kept.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from autoconj.gp import kernels, means, priors
from autoconj.gp.kernels.base import Elementary
from autoconj.gp.kernels.local import Local, WithLocal
from autoconj.gp.latents import Latent, by_latent
from autoconj.gp.model import GP
from autoconj.gp.parameters import Param, replaced
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.softmax import Softmax

Description = dict[str, Any]
Declare = Callable[[Description, dict[str, Param]], CompiledLikelihood]
OwnKernels = Mapping[str, type]

_KERNELS = {
    "categorical": kernels.Categorical,
    "constant": kernels.Constant,
    "white": kernels.White,
    "linear": kernels.Linear,
    "rbf": kernels.RBF,
    "matern12": kernels.Matern12,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "periodic": kernels.Periodic,
    "powered_exponential": kernels.PoweredExponential,
    "rational_quadratic": kernels.RationalQuadratic,
    "local": Local,
    "with_local": WithLocal,
    "sum": kernels.Sum,
    "product": kernels.Product,
}
_MEANS = {
    "zero": means.Zero,
    "constant": means.Constant,
    "linear": means.Linear,
    "function": means.Function,
}
_PRIORS = {
    "gamma": priors.Gamma,
    "inverse_gamma": priors.InverseGamma,
    "normal": priors.Normal,
    "log_normal": priors.LogNormal,
    "half_normal": priors.HalfNormal,
    "uniform": priors.Uniform,
    "two_level": priors.TwoLevel,
}


def describe(model: GP) -> Description:
    """The model as dicts, lists, strings and numbers. Of a mean function, only the fact remains.

    A checkpoint knows its model by a hash of this, so an entry that format version 1 did not have
    is present only in models that need it.
    """
    first, *others = map(_describe_latent, model.latents)
    likelihood = _describe_likelihood(model.likelihood)
    return {"likelihood": likelihood, **first} | ({"other_latents": others} if others else {})


def latent_descriptions(description: Description) -> list[Description]:
    """From a model's description, that of each latent: its "kernel" and its "mean"."""
    return [description, *description.get("other_latents", ())]


def rebuild(
    description: Description, declare: Declare, mean: Any = None, own_kernels: Iterable[type] = ()
) -> GP:
    """The model described. `declare` builds a likelihood from its declaration and parameters.

    `mean` is the first latent's mean function, or a dict of such functions by latent.
    """
    described = latent_descriptions(description)
    own = own_kernel_classes(own_kernel_names(*(d["kernel"] for d in described)), own_kernels)
    model = GP(_rebuild_likelihood(description["likelihood"], declare))
    if len(described) != len(model.latents):
        raise ValueError(f"it has {len(described)} kernels for {len(model.latents)} latents")
    functions = by_latent(mean, model.likelihood.latent_names, "mean")
    latents = tuple(
        replaced(
            latent,
            kernel=_rebuild_kernel(entry["kernel"], own),
            mean=_rebuild_mean(entry["mean"], functions.get(latent.name), model.value_shape),
            # Format version 1 lacks this entry, and its kernels are fitted as they stand.
            has_default_kernel=entry.get("default_kernel") is True,
        )
        for latent, entry in zip(model.latents, described, strict=True)
    )
    return replaced(model, latents=latents)


def _describe_latent(latent: Latent) -> Description:
    mean = _describe_part(latent.mean, _MEANS, _describe_param)
    if columns := getattr(latent.mean, "columns", None):
        mean["columns"] = list(columns)
    kernel = _describe_kernel(latent.kernel)
    return {"kernel": kernel, "mean": mean, "default_kernel": latent.has_default_kernel}


def _rebuild_mean(description: Description, function: Any, shape: tuple[int, ...]) -> means.Mean:
    check_mean_function(description["kind"], function)
    if function is not None:
        return means.Function(function, shape)
    if description["kind"] == "zero":
        return means.Zero(shape)
    columns = {"columns": description["columns"]} if "columns" in description else {}
    return _rebuild_part(description, _MEANS, _rebuild_param, **columns)


def check_mean_function(kind: str, mean: Any) -> None:
    """A model needs its mean function handed back if it had one, and takes none otherwise."""
    if kind == "function" and not callable(mean):
        raise TypeError(
            "This model's mean is a Python function, and code is never stored. "
            "Pass the same function again, as mean=function."
        )
    if kind != "function" and mean is not None:
        raise TypeError("This model's mean is stored with it, and is no function. Leave mean= out.")


def own_kernel_classes(names: set[str], given: Iterable[type]) -> OwnKernels:
    """The classes `given`, by name, if they include all `names`."""
    given = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(cls, type) and issubclass(cls, Elementary) for cls in given):
        raise TypeError(f"kernels must list your kernels' classes, not {given!r}.")
    classes = {cls.__name__: cls for cls in given}
    if missing := sorted(names - classes.keys()):
        raise TypeError(
            "This model has a kernel of your own, and code is never stored. "
            f"Pass its class again, as kernels=[{', '.join(missing)}]."
        )
    return classes


def own_kernel_names(*described: Description) -> set[str]:
    """The names of the user's classes in the descriptions of some kernels."""
    own = {str(kernel["class"]) for kernel in described if kernel["kind"] == "own"}
    return own.union(*(own_kernel_names(*kernel.get("parts", ())) for kernel in described))


def _arguments(cls: type) -> list[str]:
    """The fields of one of the library's classes that hold numbers."""
    return [f.name for f in fields(cls) if not f.metadata.get("static") and f.name != "parts"]


def _describe_part(part: Any, kinds: Mapping[str, type], describe_field: Callable) -> Description:
    for kind, cls in kinds.items():
        if type(part) is cls:
            return {"kind": kind} | {n: describe_field(getattr(part, n)) for n in _arguments(cls)}
    raise _not_ours(part)


def _rebuild_part(
    description: Description, kinds: Mapping[str, type], rebuild_field: Callable, **more: Any
) -> Any:
    if description["kind"] not in kinds:
        raise ValueError(f"{description['kind']!r} is not one of {', '.join(kinds)}")
    cls = kinds[description["kind"]]
    return cls(**{name: rebuild_field(description[name]) for name in _arguments(cls)}, **more)


def _not_ours(part: Any) -> TypeError:
    return TypeError(
        f"{type(part).__name__} is a class of your own, and code is never stored. Build the model "
        "from autoconj's classes and subclasses of kernels.Stationary or Pairwise, or pickle it."
    )


def _describe_kernel(kernel: Any) -> Description:
    if isinstance(kernel, Elementary) and kernel.is_users_own:
        values = {name: getattr(kernel, name) for name in _own_fields(type(kernel))}
        params = {name: _describe_param(v) for name, v in values.items() if isinstance(v, Param)}
        settings = {name: _setting(v, name) for name, v in values.items() if name not in params}
        description: Description = {"kind": "own", "class": type(kernel).__name__}
        description |= {"params": params, "settings": settings}
    else:
        description = _describe_part(kernel, _KERNELS, _describe_param)
        if isinstance(kernel, kernels.Sum | kernels.Product):
            return description | {"parts": [_describe_kernel(part) for part in kernel.parts]}
        description["columns"] = None if kernel.columns is None else list(kernel.columns)
    if kernel.category_columns:
        description["category_columns"] = list(kernel.category_columns)
    return description


def _rebuild_kernel(description: Description, own: OwnKernels) -> kernels.Kernel:
    if description["kind"] in ("sum", "product", "with_local"):
        parts = [_rebuild_kernel(part, own) for part in description["parts"]]
        return _KERNELS[description["kind"]](*parts)
    if description["kind"] == "own":
        kernel = _rebuild_own_kernel(description, own[description["class"]])
    else:
        kernel = _rebuild_part(
            description, _KERNELS, _rebuild_param, columns=description["columns"]
        )
    categories = tuple(map(operator.index, description.get("category_columns", ())))
    return replaced(kernel, category_columns=categories)


def _rebuild_own_kernel(description: Description, cls: type) -> kernels.Kernel:
    values = {name: _rebuild_param(param) for name, param in description["params"].items()}
    for name, setting in description["settings"].items():
        values[name] = _setting(setting, name, tuple)
    if values.keys() != (wanted := set(_own_fields(cls))):
        raise ValueError(
            f"its {cls.__name__} has the fields {sorted(values)}, not {sorted(wanted)}"
        )
    # The user's constructor may take anything, so the fields are set without it.
    return replaced(object.__new__(cls), **values)


def _own_fields(cls: type) -> list[str]:
    """The fields of a user's kernel, but for the one that only a fit sets."""
    return [field.name for field in fields(cls) if field.name != "category_columns"]


def _setting(value: Any, name: str, sequence: type = list) -> Any:
    """A field of a user's kernel that is no `Param`, with this type of `sequence`."""
    if isinstance(value, list | tuple):
        return sequence(_setting(entry, name, sequence) for entry in value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"The kernel's field {name} cannot be stored. Make it a number, text, a tuple of those, "
        "or a Param, which may be a fixed array; or pickle the model."
    )


def _describe_likelihood(likelihood: BaseLikelihood) -> Description:
    if type(likelihood) is Softmax:
        return {"kind": "softmax", "classes": likelihood.levels}
    if not isinstance(likelihood, CompiledLikelihood):
        raise _not_ours(likelihood)
    params = {name: _describe_param(param) for name, param in likelihood.params.items()}
    return {
        "kind": "declared",
        "declaration": likelihood.declaration(),
        "params": params,
        "narrowed_bounds": {name: list(ends) for name, ends in likelihood.narrowed_bounds.items()},
        "renormalised": likelihood.is_renormalised,
    }


def _rebuild_likelihood(description: Description, declare: Declare) -> BaseLikelihood:
    if description["kind"] == "softmax":
        return Softmax(description["classes"])
    if description["kind"] != "declared":
        raise ValueError(f"{description['kind']!r} is not one of softmax, declared")
    params = {name: _rebuild_param(param) for name, param in description["params"].items()}
    # Modules emitted in format version 1 lack the last two entries.
    likelihood = declare(description["declaration"], params)
    likelihood = likelihood.with_narrowed_bounds(dict(description.get("narrowed_bounds", {})))
    return likelihood.renormalised() if description.get("renormalised") else likelihood


def _describe_param(param: Param) -> Description:
    return {
        # Rounding can leave a learned value one digit outside its bounds, where Param refuses it.
        "value": None if param.value is None else _listed(np.clip(param.value, *param.bounds)),
        "fixed": param.fixed,
        "bounds": [bound if math.isfinite(bound) else None for bound in param.bounds],
        "prior": None if param.prior is None else describe_prior(param.prior),
    }


def _rebuild_param(description: Description) -> Param:
    prior = description["prior"]
    return Param(
        description["value"],
        fixed=description["fixed"],
        bounds=description["bounds"],
        prior=None if prior is None else rebuild_prior(prior),
    )


def describe_prior(prior: priors.Prior) -> Description:
    """A prior's kind and arguments."""
    return _describe_part(prior, _PRIORS, _listed)


def rebuild_prior(description: Description) -> priors.Prior:
    """The prior described."""
    return _rebuild_part(description, _PRIORS, np.asarray)


def _listed(values: Any) -> Any:
    return np.asarray(values, dtype=np.float64).tolist()
