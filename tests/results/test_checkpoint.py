from collections import namedtuple

import jax
import numpy as np
import pandas as pd
import pytest

import likelihood_zoo as zoo
from autoconj import GP, Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.gp.starting import start
from autoconj.results.storage import checkpoint as module
from autoconj.results.storage.checkpoint import Checkpoint, filled, named

pytestmark = pytest.mark.usefixtures("float64")
X, Y = np.arange(8.0).reshape(4, 2), np.array([0.0, 1.0, 3.0, 2.0])
OPTIONS = {"seed": 0, "inducing": X[:2]}
STATE = {
    "step": np.array(7),
    "key": np.array([1, 2**32 - 1], np.uint32),
    "tuning/shape": np.eye(2, dtype="f4"),
    "tuning/done": np.array(True),
}


def checkpoint(path, X=X, y=Y, options=OPTIONS, likelihood=zoo.gaussian, **parts):
    model = GP(likelihood(), **parts)
    training = prepare(model.likelihood, X, y)
    return Checkpoint(path, model, start(model, training), training, options)


@pytest.fixture
def path(tmp_path):
    checkpoint(tmp_path / "run").save(2, STATE)
    return tmp_path / "run"


def test_the_state_comes_back_exactly(path):
    version, state = checkpoint(path).saved
    assert version == 2 and list(state) == list(STATE)
    for name, array in STATE.items():
        np.testing.assert_array_equal(state[name], array, strict=True)


def test_a_file_that_a_reader_has_locked_does_not_end_the_run(path, monkeypatch):
    def locked(source, target):
        raise PermissionError("The file is being used by another process")

    monkeypatch.setattr("os.replace", locked)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with pytest.warns(UserWarning, match="not updated, and the run goes on"):
        checkpoint(path).save(2, {"step": np.array(8)})
    assert checkpoint(path).saved.state["step"] == 7
    assert list(path.parent.iterdir()) == [path]


def test_arrays_are_found_by_name_whatever_the_class_or_the_order_of_its_fields():
    before, after = namedtuple("Before", "step shape"), namedtuple("After", "shape step")
    state = named({"tuning": before(step=1, shape=2)})
    assert state == {"tuning/step": 1, "tuning/shape": 2}
    assert filled({"tuning": after(0, 0)}, state) == {"tuning": after(shape=2, step=1)}


def test_a_run_keeps_its_start_when_the_rules_for_starting_change(path):
    model = GP(zoo.gaussian())
    training = prepare(model.likelihood, X, Y)
    first, other = start(model, training), start(model, prepare(model.likelihood, 3 * X, 5 * Y))
    resumed = Checkpoint(path, model, other, training, OPTIONS).model
    assert jax.tree.structure(resumed) == jax.tree.structure(first)
    for restored, original in zip(*map(jax.tree.leaves, (resumed, first)), strict=True):
        np.testing.assert_array_equal(restored, original)


@pytest.mark.parametrize("kind", ["category", str])
def test_numbers_that_became_categories_are_another_model(tmp_path, kind):
    sites = pd.DataFrame({"site": [0, 1, 2, 1]})
    checkpoint(tmp_path / "run", sites).save(2, STATE)
    with pytest.raises(ValueError, match="written for another model"):
        checkpoint(tmp_path / "run", sites.astype(kind))


def test_no_file_or_no_path_means_a_fresh_start(tmp_path):
    assert checkpoint(tmp_path / "new").saved is None
    unused = checkpoint(None)
    unused.save(2, STATE)
    assert unused.saved is None and not unused.due()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y + [0, 0, 1e-12, 0]}, "other data"),
        ({"X": X[::-1]}, "other data"),
        ({"likelihood": zoo.laplace}, "another model"),
        ({"kernel": kernels.Matern52()}, "another model"),
        ({"kernel": kernels.RBF(1.001)}, "another model"),
        ({"kernel": kernels.RBF(Param(fixed=True))}, "another model"),
        ({"kernel": kernels.RBF(Param(prior=priors.LogNormal(0, 3)))}, "another model"),
        ({"mean": "zero"}, "another model"),
        ({"options": OPTIONS | {"seed": 1}}, r"other options \(seed=0, now 1\)"),
        ({"options": OPTIONS | {"inducing": X[1:3]}}, r"other options \(inducing="),
    ],
)
def test_another_run_is_refused(path, change, message):
    with pytest.raises(ValueError, match=message):
        checkpoint(path, **change)


def test_a_mean_function_is_known_by_its_values(tmp_path):
    path, kernel = tmp_path / "run", kernels.RBF(1.0)
    checkpoint(path, kernel=kernel, mean=lambda X: X[:, 0]).save(2, STATE)
    assert checkpoint(path, kernel=kernel, mean=lambda X: X @ np.array([1, 0])).saved
    with pytest.raises(ValueError, match="another model"):
        checkpoint(path, kernel=kernel, mean=lambda X: X[:, 1])


def test_softmax_has_checkpoints_too(tmp_path):
    checkpoint(tmp_path / "run", likelihood=zoo.softmax).save(2, STATE)
    assert checkpoint(tmp_path / "run", likelihood=zoo.softmax).saved.state["step"] == 7


def test_somebody_elses_file_is_not_taken_over(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not an autoconj file"):
        checkpoint(tmp_path / "notes")


def test_a_path_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    with pytest.raises(ValueError, match="create the folder"):
        checkpoint(tmp_path / "absent" / "run")
    with pytest.raises(ValueError, match="is a folder"):
        checkpoint(tmp_path)
    with pytest.raises(TypeError, match="path of a file, not bool"):
        checkpoint(True)


def test_an_interrupted_write_leaves_the_last_checkpoint(path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        checkpoint(path).save(2, {"step": np.array(8)})
    assert checkpoint(path).saved.state["step"] == 7
    assert list(path.parent.iterdir()) == [path]


def test_saving_is_due_at_first_and_then_after_an_interval(path, monkeypatch):
    store, clock = checkpoint(path), [100.0]
    monkeypatch.setattr(module.time, "monotonic", lambda: clock[0])
    assert store.due()
    store.save(2, STATE)
    assert not store.due()
    clock[0] += module.SECONDS_BETWEEN_SAVES
    assert store.due()
