"""Who runs, on what, and the step sizes that each may choose from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

INDUCING = 200
# svi's defaults were chosen with the first four large sets in view, and without the last two.
UNSEEN = ("movies", "fertility")
LARGE = ("protein", "airline", "covtype", "magic", *UNSEEN)
SMALL = ("boston", "heart")
BINARY = ("covtype", "magic", "fertility", "heart")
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


_SPARSE = {"batch": 1024, "sparse": True, "precision": "float32"}
_FULL = {"sparse": False, "precision": "float64"}  # a full K does not factorise in float32
_GRID = (0.1, 0.05), (0.1, 0.15)

CONTENDERS = {
    "svi": Contender("autoconj svi", "autoconj", {"method": "svi"}),
    "gpytorch": Contender("GPyTorch", "gpytorch", _SPARSE, _steps(*_GRID), 300),
    "gpjax": Contender(
        "GPJax",
        "gpjax",
        _SPARSE,
        _steps(*_GRID, family="dual") + _steps(_GRID[0], family="whitened"),
        200,
    ),
    "gpflow": Contender("GPflow", "gpflow", _SPARSE, _steps(*_GRID), 200),
    "cavi": Contender("autoconj cavi", "autoconj", {"method": "cavi"}),
    "vgp-lbfgs": Contender("GPflow VGP, L-BFGS", "gpflow", _FULL),
    "vgp-natural": Contender(
        "GPflow VGP, natural gradients",
        "gpflow",
        _FULL,
        _steps((0.1, 0.03), (0.5, 0.03), (0.5, 0.1)),
        100,
    ),
}


class Section(NamedTuple):
    datasets: tuple[str, ...]
    contenders: tuple[str, ...]


SECTIONS = {
    "svi": Section(LARGE, ("svi", "gpytorch", "gpjax", "gpflow")),
    "cavi": Section(SMALL, ("cavi", "vgp-lbfgs", "vgp-natural")),
}
