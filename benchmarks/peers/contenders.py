"""Who runs, on what, and the step sizes that each may choose from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

INDUCING = 200
LARGE = ("protein", "airline", "covtype", "magic")
SMALL = ("boston", "heart")
BINARY = ("covtype", "magic", "heart")
HELD_OUT = dict.fromkeys(LARGE, 4000) | {"boston": 101, "heart": 54}


@dataclass(frozen=True)
class Contender:
    """`library` names the environment and the script; a pilot run takes `pilot_steps` steps."""

    label: str
    library: str
    settings: dict[str, Any]
    grid: list[dict[str, Any]] = field(default_factory=list)
    pilot_steps: int = 0


def _steps(*pairs: tuple[float, float], **rest: str) -> list[dict[str, Any]]:
    return [{"natural": natural, "adam": adam, **rest} for natural, adam in pairs]


_TORCH = {"batch": 1024, "learn_inducing": True, "decay": False}

CONTENDERS = {
    "svi": Contender("autoconj svi", "autoconj", {"method": "svi"}),
    "gpytorch": Contender(
        "GPyTorch, Z learned",
        "gpytorch",
        _TORCH,
        _steps((0.1, 0.01), (0.1, 0.03), (0.03, 0.03), (0.1, 0.1)),
        400,
    ),
    "gpjax": Contender(
        "GPJax, Z learned",
        "gpjax",
        {"batch": 1024},
        _steps((0.1, 0.02), (0.1, 0.06), family="dual") + _steps((0.1, 0.03), family="whitened"),
        150,
    ),
    "gpflow": Contender(
        "GPflow, the paper's set-up",
        "gpflow",
        {"batch": 100, "sparse": True},
        _steps((0.01, 0.01), (0.003, 0.01), (0.01, 0.03)),
        400,
    ),
    "gpytorch-fixed": Contender(
        "GPyTorch, Z fixed",
        "gpytorch",
        _TORCH | {"learn_inducing": False},
        _steps((0.03, 0.01), (0.03, 0.03)),
        300,
    ),
    "gpytorch-decay": Contender(
        "GPyTorch, Z learned, cosine decay",
        "gpytorch",
        _TORCH | {"decay": True},
        _steps((0.1, 0.05), (0.1, 0.15)),
        400,
    ),
    "cavi": Contender("autoconj cavi", "autoconj", {"method": "cavi"}),
    "vgp-lbfgs": Contender("GPflow VGP, L-BFGS", "gpflow", {"sparse": False}),
    "vgp-natural": Contender(
        "GPflow VGP, natural gradients",
        "gpflow",
        {"sparse": False},
        _steps((0.1, 0.03), (0.5, 0.03), (0.5, 0.1)),
        100,
    ),
}


class Section(NamedTuple):
    datasets: tuple[str, ...]
    contenders: tuple[str, ...]


SECTIONS = {
    "svi": Section(
        LARGE, ("svi", "gpytorch", "gpjax", "gpflow", "gpytorch-fixed", "gpytorch-decay")
    ),
    "cavi": Section(SMALL, ("cavi", "vgp-lbfgs", "vgp-natural")),
}
