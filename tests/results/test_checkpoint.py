import numpy as np
import pytest

import likelihood_zoo as zoo
from autoconj import GP, Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.gp.parameters.starting import start
from autoconj.results.storage import checkpoint as module
from autoconj.results.storage.checkpoint import Checkpoint

pytestmark = pytest.mark.usefixtures("float64")
X, Y = np.arange(8.0).reshape(4, 2), np.array([0.0, 1.0, 3.0, 2.0])
OPTIONS = {"seed": 0, "inducing": X[:2]}
LEAVES = [np.array(7), np.array([1, 2**32 - 1], np.uint32), np.eye(2, dtype="f4"), np.array(True)]


def checkpoint(path, X=X, y=Y, options=OPTIONS, likelihood=zoo.gaussian, **parts):
    model = GP(likelihood(), **parts)
    training = prepare(model.likelihood, X, y)
    return Checkpoint(path, start(model, training), training, options)


@pytest.fixture
def path(tmp_path):
    checkpoint(tmp_path / "run").save(LEAVES)
    return tmp_path / "run"


def test_the_state_comes_back_exactly(path):
    for restored, leaf in zip(checkpoint(path).restore(), LEAVES, strict=True):
        np.testing.assert_array_equal(restored, leaf, strict=True)


def test_no_file_or_no_path_means_a_fresh_start(tmp_path):
    assert checkpoint(tmp_path / "new").restore() is None
    unused = checkpoint(None)
    unused.save(LEAVES)
    assert unused.restore() is None and not unused.due()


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
        checkpoint(path, **change).restore()


def test_a_mean_function_is_known_by_its_values(tmp_path):
    path, kernel = tmp_path / "run", kernels.RBF(1.0)
    checkpoint(path, kernel=kernel, mean=lambda X: X[:, 0]).save(LEAVES)
    assert checkpoint(path, kernel=kernel, mean=lambda X: X @ np.array([1, 0])).restore()
    with pytest.raises(ValueError, match="another model"):
        checkpoint(path, kernel=kernel, mean=lambda X: X[:, 1]).restore()


def test_softmax_has_checkpoints_too(tmp_path):
    checkpoint(tmp_path / "run", likelihood=zoo.softmax).save(LEAVES)
    assert checkpoint(tmp_path / "run", likelihood=zoo.softmax).restore()[0] == 7


def test_somebody_elses_file_is_not_taken_over(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not an autoconj file"):
        checkpoint(tmp_path / "notes").restore()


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
        checkpoint(path).save([np.array(8)])
    assert checkpoint(path).restore()[0] == 7
    assert list(path.parent.iterdir()) == [path]


def test_saving_is_due_at_first_and_then_after_an_interval(path, monkeypatch):
    store, clock = checkpoint(path), [100.0]
    monkeypatch.setattr(module.time, "monotonic", lambda: clock[0])
    assert store.due()
    store.save(LEAVES)
    assert not store.due()
    clock[0] += module.SECONDS_BETWEEN_SAVES
    assert store.due()
