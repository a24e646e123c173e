"""The checks with which the variational methods begin."""

from typing import Any

from autoconj.gp.model import check_model
from autoconj.likelihood.base import BaseLikelihood
from autoconj.options import flag


def has_augmentation(likelihood: BaseLikelihood) -> bool:
    return likelihood.is_super_gaussian or likelihood.support == "categorical"


def check_options(model: Any, refine: Any, callback: Any) -> None:
    likelihood = check_model(model).likelihood
    if not flag(refine, "refine") and not has_augmentation(likelihood):
        raise ValueError(
            f"refine=False needs an augmentation, and {likelihood.name} has none: "
            f"{likelihood.reason} Use refine=True."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (step, fit), not {callback!r}.")
