"""The checks with which the variational methods begin."""

from typing import Any

from autoconj.gp.model import check_model
from autoconj.options import flag


def check_options(model: Any, refine: Any, callback: Any) -> None:
    likelihood = check_model(model).likelihood
    if not flag(refine, "refine") and not likelihood.has_augmentation:
        raise ValueError(
            f"refine=False needs an augmentation, and {likelihood.name} has none: "
            f"{likelihood.reason} Use refine=True."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (step, fit), not {callback!r}.")
