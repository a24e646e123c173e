"""Results come back from a file or a pickle as they were."""

import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import autoconj
from autoconj.data.labels import class_array
from autoconj.results.storage.archive import DOCUMENT, read_archive
from tests.results.saved_files import FIXTURES, VERSION_1, fixture_path, predictions, unpack

EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.mark.parametrize("name", FIXTURES)
def test_version_1_files_predict_as_they_did_when_written(name):
    case, fit = EXPECTED[name], autoconj.load(fixture_path(name))
    assert (type(fit).__name__, fit.method) == (case["type"], name)
    assert (None if fit.classes is None else fit.classes.tolist()) == case["classes"]
    for key, values in predictions(fit, case).items():
        # Quadrature may be refined in time; the latent posterior is fixed by the file.
        tolerance = 1e-4 if key == "log_density" else 1e-7
        np.testing.assert_allclose(values, case["predictions"][key], rtol=tolerance)


def assert_contains(new, old):
    if isinstance(old, dict):
        for key, entry in old.items():
            assert_contains(new[key], entry)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_contains(*pair)
    else:
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.mark.parametrize("name", FIXTURES)
def test_saving_again_writes_version_2_and_loses_nothing(name, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    autoconj.load(fixture_path(name)).save(first)
    assert json.loads(unpack(first.read_bytes())[DOCUMENT])["format"] == 2
    assert_contains(read_archive(first, "result"), read_archive(fixture_path(name), "result"))
    autoconj.load(first).save(second)
    assert second.read_bytes() == first.read_bytes()


@pytest.mark.slow
@pytest.mark.optimised
def test_saved_and_pickled_fits_predict_identically_in_a_new_process(tmp_path):
    fits = {name: autoconj.load(fixture_path(name)) for name in ("cavi", "gibbs")}
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.autoconj")
        joblib.dump(fit, tmp_path / f"{name}.joblib")
    script = f"""
import json, joblib, autoconj
from tests.results.saved_files import predictions
cases = json.loads({json.dumps(EXPECTED)!r})
for name in {list(fits)}:
    stem = {str(tmp_path)!r} + "/" + name
    for fit in joblib.load(stem + ".joblib"), autoconj.load(stem + ".autoconj"):
        print(json.dumps(predictions(fit, cases[name])))
"""
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    here = [predictions(fit, EXPECTED[name]) for name, fit in fits.items() for _ in range(2)]
    assert [json.loads(line) for line in printed.splitlines()] == here


@pytest.mark.parametrize("name", ["svi", "laplace"])
def test_other_results_and_their_models_pickle(name):
    fit = autoconj.load(fixture_path(name))
    again = pickle.loads(pickle.dumps(fit))
    assert predictions(again, EXPECTED[name]) == predictions(fit, EXPECTED[name])
    assert str(again.summary()) == str(fit.summary())


def test_the_number_of_draws_to_predict_from_is_kept(tmp_path):
    autoconj.load(fixture_path("gibbs")).using_draws(3).save(tmp_path / "fit")
    assert autoconj.load(tmp_path / "fit").prediction_draws == 3


def test_a_mean_function_is_handed_back_and_checked(tmp_path):
    fit, path = autoconj.load(fixture_path("gibbs")), tmp_path / "fit"
    draws = {name: drawn for name, drawn in fit.draws.items() if not name.startswith("mean")}
    model = fit.model.with_latent(0, mean=autoconj.means.Function(lambda X: np.sin(X[:, 0])))
    fit = dataclasses.replace(fit, model=model, draws=draws)
    fit.save(path)
    again = autoconj.load(path, mean=lambda X: np.cos(X[:, 0] - np.pi / 2))
    np.testing.assert_allclose(again.predict_f(fit.data.X + 1), fit.predict_f(fit.data.X + 1))
    with pytest.raises(TypeError, match="Pass the same function again, as mean="):
        autoconj.load(path)
    with pytest.raises(ValueError, match="not the function .* row 0"):
        autoconj.load(path, mean=lambda X: 1.001 * np.sin(X[:, 0]))
    with pytest.raises(TypeError, match="Leave mean= out"):
        autoconj.load(fixture_path("gibbs"), mean=np.sin)


def relabelled(labels):
    fit = autoconj.load(fixture_path("gibbs"))
    schema = dataclasses.replace(fit.schema, classes=class_array(labels))
    return dataclasses.replace(fit, schema=schema)


@pytest.mark.parametrize("labels", [[False, True], [-1, 1], [0.0, 1.0], [1, "é"], [0, 2**70]])
def test_labels_keep_their_type(labels, tmp_path):
    relabelled(labels).save(tmp_path / "fit")
    assert repr(autoconj.load(tmp_path / "fit").classes.tolist()) == repr(labels)


def test_other_labels_become_text_with_a_warning(tmp_path):
    labels = [pd.Interval(0, 5), pd.Interval(5, 9)]
    fit = relabelled(labels)
    with pytest.warns(UserWarning, match="saved as text"):
        fit.save(tmp_path / "fit")
    again, X = autoconj.load(tmp_path / "fit"), fit.data.X[:2]
    assert again.classes.tolist() == ["(0, 5]", "(5, 9]"]
    np.testing.assert_array_equal(again.log_density(X, labels), fit.log_density(X, labels))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    fit, path = autoconj.load(fixture_path("svi")), tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    autoconj.load(fixture_path("svi")).save("~fit.autoconj")
    assert autoconj.load("~fit.autoconj").method == "svi"
    assert (tmp_path / "~fit.autoconj").exists()


def test_saving_waits_for_a_reader_that_locks_the_file(tmp_path, monkeypatch):
    def replace_at_the_second_try(source, target):
        monkeypatch.undo()
        raise PermissionError("The file is being used by another process")

    fit = autoconj.load(fixture_path("svi"))
    monkeypatch.setattr("os.replace", replace_at_the_second_try)
    fit.save(tmp_path / "fit")
    assert autoconj.load(tmp_path / "fit").elbo == fit.elbo
