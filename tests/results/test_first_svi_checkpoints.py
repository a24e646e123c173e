"""svi goes on from each kind of checkpoint that the first release wrote."""

import json
import shutil

import pytest

from tests.results.first_svi_runs import RUNS
from tests.results.saved_files import VERSION_1


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_svi_goes_on_from_its_step_and_ends_as_the_first_release_did(name, tmp_path):
    run, steps = RUNS[name], []
    stored = json.loads((VERSION_1 / "svi-checkpoints.json").read_text())[name]
    path = shutil.copy(VERSION_1 / f"{name}.checkpoint", tmp_path)
    fit = run.fit(checkpoint=path, callback=lambda step, _: steps.append(step))
    assert steps[0] == run.stopped_at + 25
    assert fit.elbo > stored["elbo"] - 0.002 * len(run.y)
