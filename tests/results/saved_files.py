"""The version-1 fixtures, and ways to alter a saved file."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np

from autoconj.results.storage.archive import CHECKSUM, DOCUMENT, checksum

VERSION_1 = Path(__file__).parent / "version1"
FIXTURES = ("cavi", "svi", "laplace", "gibbs")


def fixture_path(name):
    return VERSION_1 / f"{name}.autoconj"


def predictions(fit, case):
    """What `fit` predicts for a case of version1/expected.json, as lists."""
    X = {
        name: np.array(values, dtype="datetime64" if name == "when" else None)
        for name, values in case["X"].items()
    }
    mean, variance = fit.predict_f(X)
    density = fit.log_density(X, case["y"], known=case["known"])
    return {"mean": mean.tolist(), "variance": variance.tolist(), "log_density": density.tolist()}


def unpack(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(members, *, sign=True, compression=zipfile.ZIP_STORED):
    """A file of these members. A signed one has a fresh checksum, as a forger would give it."""
    if sign:
        members = {name: data for name, data in members.items() if name != CHECKSUM}
        members[CHECKSUM] = checksum(members)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def with_entry(members, keys, value):
    """The members, with the document's entry at the path `keys` set to `value`."""
    node = document = json.loads(members[DOCUMENT])
    for key in keys[:-1]:
        node = node[key]
    node[keys[-1]] = value
    return members | {DOCUMENT: json.dumps(document).encode()}


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def npy_header(shape):
    """The start of a float64 array that claims this shape."""
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()
