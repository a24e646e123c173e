"""Each peer's step sizes: the best of its small grid in pilot runs, kept in `step_sizes.json`."""

import json
import math
from pathlib import Path
from typing import Any

from benchmarks.peers.contenders import CONTENDERS
from benchmarks.peers.runs import run

STORE = Path(__file__).with_name("step_sizes.json")


def _stored() -> dict[str, Any]:
    return json.loads(STORE.read_text()) if STORE.exists() else {}


def chosen_steps(name: str, dataset: str) -> dict[str, Any] | None:
    """None if the contender has a grid and has not been tuned on this data set."""
    return _stored().get(name, {}).get(dataset) if CONTENDERS[name].grid else {}


def tune(name: str, dataset: str, data: Path, envs: Path, length: float = 1.0) -> dict[str, Any]:
    """Pilots take equal numbers of steps, so the choice does not depend on the machine's load."""
    contender = CONTENDERS[name]
    limits = {"seconds": math.inf, "max_steps": length * contender.pilot_steps}
    outcomes = []
    for steps in contender.grid:
        curve = run(contender, steps, dataset, 0, data=data, envs=envs, **limits)
        ending = curve.failure or curve.retried
        print(f"pilot {name} {dataset} {steps}: {curve.best:.4f} {ending}", flush=True)
        outcomes.append((bool(curve.failure), curve.best))
    best = contender.grid[outcomes.index(min(outcomes))]
    stored = _stored()
    stored.setdefault(name, {})[dataset] = best
    STORE.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")
    return best
