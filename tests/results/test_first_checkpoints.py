"""Checkpoints of the first release still resume. The files are never regenerated.

Each sampler's file was written after 10 of its 20 draws, and `checkpoints.json` has those of f[0].
"""

import json
import shutil

import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from tests.results.saved_files import VERSION_1

pytestmark = pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning")
X = np.arange(24.0).reshape(12, 2) % 7 / 2
Y = X[:, 0] + np.arange(12) % 3 / 4
CHAINS = {"draws": 20, "warmup": 120, "chains": 2}
CALLS = {
    "gibbs": (autoconj.gibbs, CHAINS),
    "gibbs-held": (autoconj.gibbs, CHAINS | {"learn": False}),
    "mcmc": (autoconj.mcmc, CHAINS),
    "svi": (autoconj.svi, {"inducing": 4, "steps": 100}),
}


def run(name, checkpoint, **more):
    method, options = CALLS[name]
    return method(autoconj.GP(zoo.gaussian()), X, Y, checkpoint=checkpoint, **options, **more)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "gibbs",
        "gibbs-held",
        "mcmc",
    ],
)
def test_a_sampler_keeps_its_draws_and_adds_the_rest(name, tmp_path):
    f = run(name, shutil.copy(VERSION_1 / f"{name}.checkpoint", tmp_path)).draws["f"]
    stored = json.loads((VERSION_1 / "checkpoints.json").read_text())[name]
    np.testing.assert_array_equal(f[:, :10, 0], stored)
    assert f.shape == (2, 20, 12) and np.abs(f[:, 10:].mean(axis=(0, 1)) - Y).max() < 0.6


def test_svi_goes_on_from_its_step(tmp_path):
    steps = []
    path = shutil.copy(VERSION_1 / "svi.checkpoint", tmp_path)
    fit = run("svi", path, callback=lambda step, _: steps.append(step))
    assert steps[0] == 75
    assert fit.elbo == pytest.approx(run("svi", None).elbo, abs=0.05)
