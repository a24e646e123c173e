"""A model to and from plain JSON-able data, for saved files and emitted modules.

The names in the tables below are part of the file format: add to them, never change them.
Rebuilding goes through the public constructors, so a description meets every check a user does.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from autoconj.gp import kernels, means, priors
from autoconj.gp.model import GP
from autoconj.gp.parameters import Param
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.softmax import Softmax

Description = dict[str, Any]
Declare = Callable[[Description, dict[str, Param]], CompiledLikelihood]
_Kinds = Mapping[str, tuple[type, tuple[str, ...]]]

_STATIONARY = ("variance", "lengthscale")
_KERNELS: _Kinds = {
    "constant": (kernels.Constant, ("variance",)),
    "white": (kernels.White, ("variance",)),
    "linear": (kernels.Linear, ("variance", "origin")),
    "rbf": (kernels.RBF, _STATIONARY),
    "matern12": (kernels.Matern12, _STATIONARY),
    "matern32": (kernels.Matern32, _STATIONARY),
    "matern52": (kernels.Matern52, _STATIONARY),
    "periodic": (kernels.Periodic, (*_STATIONARY, "period")),
    "powered_exponential": (kernels.PoweredExponential, (*_STATIONARY, "power")),
    "rational_quadratic": (kernels.RationalQuadratic, (*_STATIONARY, "alpha")),
    "sum": (kernels.Sum, ()),
    "product": (kernels.Product, ()),
}
_MEANS: _Kinds = {
    "zero": (means.Zero, ()),
    "constant": (means.Constant, ("constant",)),
    "linear": (means.Linear, ("constant", "slope", "origin")),
    "function": (means.Function, ()),
}
_PRIORS: _Kinds = {
    "gamma": (priors.Gamma, ("shape", "rate")),
    "inverse_gamma": (priors.InverseGamma, ("shape", "scale")),
    "normal": (priors.Normal, ("mu", "sigma")),
    "log_normal": (priors.LogNormal, ("mu", "sigma")),
    "half_normal": (priors.HalfNormal, ("sigma",)),
    "uniform": (priors.Uniform, ("low", "high")),
    "two_level": (priors.TwoLevel, ("scale", "shape", "group_shape")),
}


def describe(model: GP) -> Description:
    """The model as dicts, lists, strings and numbers. Of a mean function, only the fact remains."""
    return {
        "likelihood": _describe_likelihood(model.likelihood),
        "kernel": _describe_kernel(model.kernel),
        "mean": _describe_part(model.mean, _MEANS, _describe_param),
        "default_kernel": model.latents[0].has_default_kernel,
    }


def rebuild(description: Description, declare: Declare, mean: Any = None) -> GP:
    """The model described. `declare` builds a likelihood from its declaration and parameters."""
    check_mean_function(description["mean"]["kind"], mean)
    kernel = _rebuild_kernel(description["kernel"])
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


def _describe_part(part: Any, kinds: _Kinds, describe_field: Callable[[Any], Any]) -> Description:
    for kind, (cls, names) in kinds.items():
        if type(part) is cls:
            return {"kind": kind} | {name: describe_field(getattr(part, name)) for name in names}
    raise _not_ours(part)


def _rebuild_part(
    description: Description, kinds: _Kinds, rebuild_field: Callable[[Any], Any], **more: Any
) -> Any:
    if description["kind"] not in kinds:
        raise ValueError(f"{description['kind']!r} is not one of {', '.join(kinds)}")
    cls, names = kinds[description["kind"]]
    return cls(**{name: rebuild_field(description[name]) for name in names}, **more)


def _not_ours(part: Any) -> TypeError:
    return TypeError(
        f"{type(part).__name__} is a class of your own, and code is never stored. "
        "Build the model from autoconj's classes, or pickle it."
    )


def _describe_kernel(kernel: Any) -> Description:
    description = _describe_part(kernel, _KERNELS, _describe_param)
    if isinstance(kernel, kernels.Sum | kernels.Product):
        return description | {"parts": [_describe_kernel(part) for part in kernel.parts]}
    return description | {"columns": None if kernel.columns is None else list(kernel.columns)}


def _rebuild_kernel(description: Description) -> kernels.Kernel:
    if description["kind"] in ("sum", "product"):
        return _KERNELS[description["kind"]][0](*map(_rebuild_kernel, description["parts"]))
    return _rebuild_part(description, _KERNELS, _rebuild_param, columns=description["columns"])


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
