"""A model to and from plain JSON-able data, for saved files and emitted modules.

The names in the tables below, and those of their classes' fields, are part of the file format: add
to them, never change them. The library's classes are rebuilt through their public constructors, so
a description meets every check that a user does. Of a user's kernel, only the class's name is kept.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from autoconj.gp import kernels, means, priors
from autoconj.gp.kernels.base import Elementary
from autoconj.gp.kernels.local import Local, WithLocal
from autoconj.gp.model import GP
from autoconj.gp.parameters import Param, replaced
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.softmax import Softmax

Description = dict[str, Any]
Declare = Callable[[Description, dict[str, Param]], CompiledLikelihood]
OwnKernels = Mapping[str, type]

_KERNELS = {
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
    """The model as dicts, lists, strings and numbers. Of a mean function, only the fact remains."""
    return {
        "likelihood": _describe_likelihood(model.likelihood),
        "kernel": _describe_kernel(model.kernel),
        "mean": _describe_part(model.mean, _MEANS, _describe_param),
        "default_kernel": model.latents[0].has_default_kernel,
    }


def rebuild(
    description: Description, declare: Declare, mean: Any = None, own_kernels: Iterable[type] = ()
) -> GP:
    """The model described. `declare` builds a likelihood from its declaration and parameters."""
    check_mean_function(description["mean"]["kind"], mean)
    own = own_kernel_classes(own_kernel_names(description["kernel"]), own_kernels)
    kernel = _rebuild_kernel(description["kernel"], own)
    likelihood = _rebuild_likelihood(description["likelihood"], declare)
    if mean is not None:
        mean = means.Function(mean, likelihood.latent_shape)
    elif description["mean"]["kind"] == "zero":
        mean = means.Zero(likelihood.latent_shape)
    else:
        mean = _rebuild_part(description["mean"], _MEANS, _rebuild_param)
    # Format version 1 lacks this entry, and its kernels are fitted as they stand.
    is_default = description.get("default_kernel") is True
    return GP(likelihood, kernel, mean).with_first_latent(has_default_kernel=is_default)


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


def own_kernel_names(kernel: Description) -> set[str]:
    """The names of the user's classes in a kernel's description."""
    own = {str(kernel["class"])} if kernel["kind"] == "own" else set()
    return own.union(*map(own_kernel_names, kernel.get("parts", ())))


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
        values = {field.name: getattr(kernel, field.name) for field in fields(kernel)}
        params = {name: _describe_param(v) for name, v in values.items() if isinstance(v, Param)}
        settings = {name: _setting(v, name) for name, v in values.items() if name not in params}
        return {
            "kind": "own",
            "class": type(kernel).__name__,
            "params": params,
            "settings": settings,
        }
    description = _describe_part(kernel, _KERNELS, _describe_param)
    if isinstance(kernel, kernels.Sum | kernels.Product):
        return description | {"parts": [_describe_kernel(part) for part in kernel.parts]}
    return description | {"columns": None if kernel.columns is None else list(kernel.columns)}


def _rebuild_kernel(description: Description, own: OwnKernels) -> kernels.Kernel:
    if description["kind"] in ("sum", "product", "with_local"):
        parts = [_rebuild_kernel(part, own) for part in description["parts"]]
        return _KERNELS[description["kind"]](*parts)
    if description["kind"] != "own":
        return _rebuild_part(description, _KERNELS, _rebuild_param, columns=description["columns"])
    cls = own[description["class"]]
    values = {name: _rebuild_param(param) for name, param in description["params"].items()}
    for name, setting in description["settings"].items():
        values[name] = _setting(setting, name, tuple)
    if values.keys() != (wanted := {field.name for field in fields(cls)}):
        raise ValueError(
            f"its {cls.__name__} has the fields {sorted(values)}, not {sorted(wanted)}"
        )
    # The user's constructor may take anything, so the fields are set without it.
    return replaced(object.__new__(cls), **values)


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
