"""A file that is not a sound result gets a clear error, and nothing in it runs."""

import json
import os
import pickle
import zipfile

import numpy as np
import pytest

import autoconj
from autoconj.results.storage import archive
from autoconj.results.storage.archive import DOCUMENT, write_archive
from tests.results.fuzz_loader import fuzz
from tests.results.saved_files import fixture_path, npy, npy_header, pack, unpack, with_entry

LIKELIHOOD = ("content", "model", "likelihood")


@pytest.fixture
def load(tmp_path):
    def load_bytes(data):
        (tmp_path / "fit").write_bytes(data)
        return autoconj.load(tmp_path / "fit")

    return load_bytes


@pytest.fixture
def members():
    return unpack(fixture_path("cavi").read_bytes())


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("length", [0, 3, 40, 1000, -200, -1])
def test_a_cut_off_file(load, length):
    with pytest.raises(ValueError, match="cut off"):
        load(fixture_path("cavi").read_bytes()[:length])


def test_foreign_files(load, tmp_path):
    trap = MakesFolder(tmp_path / "ran")
    for data in [b"x,y\n1,2\n", pickle.dumps(trap), npy(np.eye(2)), pack({"a.npy": npy(1.0)})]:
        with pytest.raises(ValueError, match="not an autoconj file"):
            load(data)
    assert not (tmp_path / "ran").exists()


def test_a_missing_file_a_folder_and_a_checkpoint(tmp_path):
    for path in [tmp_path / "absent", tmp_path]:
        with pytest.raises(ValueError, match="There is no file"):
            autoconj.load(path)
    write_archive(tmp_path / "run", "checkpoint", {})
    with pytest.raises(ValueError, match="holds a checkpoint, not a result"):
        autoconj.load(tmp_path / "run")


def test_a_newer_file_says_so_whatever_else_has_changed(load):
    with pytest.raises(ValueError, match="format version 3.*Upgrade"):
        load(pack({DOCUMENT: b'{"format": 3}'}, sign=False))


def test_an_edit_is_noticed(load, members):
    edited = with_entry(members, ("content", "model", "mean", "constant", "value"), 7.0)
    with pytest.raises(ValueError, match="checksum"):
        load(pack(edited, sign=False))


def test_a_file_zipped_again_still_loads(load, members):
    again = pack(dict(sorted(members.items())), sign=False, compression=zipfile.ZIP_DEFLATED)
    assert load(again).elbo == autoconj.load(fixture_path("cavi")).elbo


def test_a_small_file_cannot_claim_much_memory(load, members):
    with pytest.raises(ValueError, match="would unpack to 20,0"):
        load(pack(members | {"0.npy": bytes(20_000_000)}, compression=zipfile.ZIP_DEFLATED))
    with pytest.raises(ValueError, match="do not fill its shape"):
        load(pack(members | {"0.npy": npy_header((10**6, 10**6))}))
    with pytest.raises(ValueError, match="damaged"):
        load(pack(members | {DOCUMENT: b"[" * 100_000}))


def test_limits_on_size_are_stated(load, members, monkeypatch):
    known = {f"k{i}": 1.0 for i in range(24_000)}
    with pytest.raises(ValueError, match="24,00. parameters and known .* limit for a file is 200"):
        load(pack(with_entry(members, (*LIKELIHOOD, "declaration", "known"), known)))
    kernel = json.loads(members[DOCUMENT])["content"]["model"]["kernel"]
    many = {"kind": "sum", "parts": [kernel] * 1000}
    with pytest.raises(ValueError, match="kernels, .* limit for a file is 2,000"):
        load(pack(with_entry(members, ("content", "model", "kernel"), many)))
    with pytest.raises(ValueError, match="members, and the limit is 10,000"):
        load(pack(members | {f"x{i}.npy": b"" for i in range(10_000)}))
    monkeypatch.setattr(archive, "MAX_EXPANSION_BYTES", 100)
    with pytest.raises(ValueError, match="would unpack to .* the limit is"):
        load(pack(members, compression=zipfile.ZIP_DEFLATED))
    monkeypatch.setattr(archive, "machine_memory", lambda: 1000)
    with pytest.raises(ValueError, match="half of this machine's 1,000"):
        load(pack(members))


def test_a_pickled_array_is_not_opened(load, members, tmp_path):
    trap = np.array([MakesFolder(tmp_path / "ran")], dtype=object)
    with pytest.raises(ValueError, match="holds object instead of numbers"):
        load(pack(members | {"0.npy": npy(trap)}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "phi",
    ['__import__("os").mkdir("ran")', "9**9**9**9", "(" * 10_000 + "r" + ")" * 10_000],
    ids=["import", "tower", "brackets"],
)
def test_a_hostile_expression_is_refused(load, members, phi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="altered: .*phi"):
        load(pack(with_entry(members, (*LIKELIHOOD, "declaration", "phi"), phi)))
    assert not (tmp_path / "ran").exists()


def test_a_name_is_only_ever_text(load, members, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = '"""\n__import__("os").mkdir("ran")\n"""'
    fit = load(pack(with_entry(members, (*LIKELIHOOD, "declaration", "name"), name)))
    assert fit.model.likelihood.name == name and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("fixture", "keys", "value", "message"),
    [
        ("gibbs", ("model", "kernel", "kind"), "os.system", "'os.system' is not one of"),
        ("gibbs", ("model", "kernel", "columns"), [0, 7], "kernel's columns"),
        ("gibbs", ("model", "kernel", "lengthscale", "value"), [1.0], "kernel.lengthscale"),
        ("gibbs", ("model", "kernel", "variance", "value"), -1.0, "must be positive"),
        ("gibbs", ("model", "kernel", "variance", "value"), None, "kernel.variance"),
        ("gibbs", ("schema", "classes"), ["a", "b", "c"], "classes"),
        ("gibbs", ("posterior", "draws", "f"), {"$array": "0.npy"}, "draws of f"),
        ("svi", ("model", "likelihood", "classes"), 10**9, "classes"),
        ("svi", ("posterior", "weights"), {"$array": "0.npy"}, "weights"),
    ],
)
def test_parts_that_disagree_are_named(load, fixture, keys, value, message):
    members = unpack(fixture_path(fixture).read_bytes())
    with pytest.raises(ValueError, match=f"altered: .*{message}"):
        load(pack(with_entry(members, ("content", *keys), value)))


@pytest.mark.parametrize("keys", [("kind",), ("content", "model", "mean", "kind")])
def test_an_array_in_the_place_of_a_name(load, members, keys):
    with pytest.raises(ValueError, match="fit (holds a|cannot be read)"):
        load(pack(with_entry(members, keys, {"$array": "0.npy"})))


def test_numpy_alone_can_read_a_file():
    with np.load(fixture_path("gibbs")) as file:
        draws = json.loads(file[DOCUMENT])["content"]["posterior"]["draws"]
        f = file[draws["f"]["$array"]]
    np.testing.assert_array_equal(f, autoconj.load(fixture_path("gibbs")).draws["f"])


@pytest.mark.slow
def test_fuzzed_files(tmp_path):
    outcomes = fuzz(tmp_path / "input", inputs=600, seed=1, forged_share=0.3)
    assert outcomes["refused"] > 400 and outcomes["unharmed"] and outcomes["loaded"]
