"""svi goes on from each kind of checkpoint that the first release wrote."""

import json
import shutil

import numpy as np
import pytest

from autoconj.approximate.svi.run import SviRun
from tests.results.first_svi_runs import RUNS, X
from tests.results.saved_files import VERSION_1


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_svi_goes_on_from_its_step_and_ends_as_the_first_release_did(name, tmp_path, monkeypatch):
    def take_steps(svi_run, should_stop):
        restored.append(svi_run.fit())
        return unwatched(svi_run, should_stop)

    run, steps, restored, unwatched = RUNS[name], [], [], SviRun.take_steps
    monkeypatch.setattr(SviRun, "take_steps", take_steps)
    stored = json.loads((VERSION_1 / "svi-checkpoints.json").read_text())[name]
    path = shutil.copy(VERSION_1 / f"{name}.checkpoint", tmp_path)
    fit = run.fit(checkpoint=path, callback=lambda step, _: steps.append(step))
    np.testing.assert_allclose(restored[0].predict_f(X[:4])[0], stored["mean_when_stopped"])
    assert steps[0] == run.stopped_at + 25
    assert fit.elbo > stored["elbo"] - 0.002 * len(run.y)
