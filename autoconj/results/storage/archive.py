"""The container of saved results and checkpoints: a ZIP of one JSON document and .npy arrays.

Nothing here unpickles or evaluates. docs/saving.md states the format.
"""

import hashlib
import io
import json
import math
import os
import secrets
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from autoconj.data.limits import machine_memory

FORMAT_VERSION = 2
DOCUMENT, CHECKSUM = "autoconj.json", "sha256.txt"
# Parsed JSON takes many times its size in memory. Our documents are a few kilobytes.
MAX_DOCUMENT_BYTES = 16 * 2**20
# We write without compression, but a file that someone has zipped again should still load.
MAX_EXPANSION, MAX_EXPANSION_BYTES = 100, 250 * 10**6
# A result has about two members for each sampled parameter.
MAX_MEMBERS = 10_000
# Pauses, in seconds, for a reader or a virus scanner to let go of a file on Windows.
_RETRY_PAUSES = (0.05, 0.2, 0.75)
PathLike = str | os.PathLike[str]


def check_destination(path: object) -> Path:
    """`path` as a file that can be written, or an error now instead of after a long run."""
    target = _as_path(path)
    if target.exists() and not target.is_file():
        raise ValueError(f"{target} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {target}: create the folder {target.parent} first.")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"Cannot write {target}: the folder is read-only. Choose another.")
    return target


def write_archive(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Write JSON-able `content`, which may hold arrays. A failure leaves any old file whole."""
    members: dict[str, bytes] = {}

    def store(array: np.ndarray) -> dict[str, str]:
        name, buffer = f"{len(members)}.npy", io.BytesIO()
        np.save(buffer, np.asarray(array), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {"$array": name}

    document = {"format": FORMAT_VERSION, "kind": kind, "content": content}
    text = json.dumps(document, default=store, indent=1, allow_nan=False)
    members = {DOCUMENT: text.encode(), **members}
    members[CHECKSUM] = checksum(members)
    with _replacing(check_destination(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)


def read_archive(path: PathLike, kind: str, migrate: Callable[[Any], Any] | None = None) -> Any:
    """The content that `write_archive` stored under this `kind`.

    `migrate` turns the content of a version-1 file into the current layout.
    """
    source = _as_path(path)
    members = _read_members(source)
    with refusing_damage(source):
        document = json.loads(members[DOCUMENT])
        version = document["format"]
        if type(version) is not int or version < 1:
            raise ValueError(f"{version!r} is no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this autoconj reads "
            f"(up to {FORMAT_VERSION}). Upgrade autoconj."
        )
    with refusing_damage(source):
        if members.pop(CHECKSUM, None) != checksum(members):
            raise ValueError("its checksum does not match, so it changed after it was written")
        arrays = {name: _read_array(members.pop(name)) for name in set(members) - {DOCUMENT}}
        document = json.loads(
            members[DOCUMENT],
            object_hook=lambda node: arrays[node["$array"]] if set(node) == {"$array"} else node,
        )
        found, content = str(document["kind"]), document["content"]
    if found != kind:
        raise ValueError(
            f"{source} holds a {found:.40}, not a {kind}. autoconj.load reads results, "
            "and checkpoint= resumes from checkpoints."
        )
    with refusing_damage(source):
        return migrate(content) if migrate and version == 1 else content


def checksum(members: Mapping[str, bytes]) -> bytes:
    """One line for each member, as `sha256sum` prints them."""
    lines = (f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members))
    return "".join(lines).encode()


@contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Report any failure to make sense of a file's bytes as a fault of that file."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"There is not enough free memory to read {path}.") from error
    except Exception as error:  # zipfile, json and NumPy each fail in many ways
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"{path} cannot be read, and may be cut off, damaged or altered: {cause:.400}. "
            "Try another copy of it."
        ) from error


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # Path.expanduser refuses a name such as ~fit


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    target = target.resolve()  # write through a symbolic link, not over it
    partial = target.with_name(f".autoconj-{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        _move(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _move(source: Path, target: Path) -> None:
    """Windows cannot replace a file while another program has it open."""
    for pause in _RETRY_PAUSES:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)


def _read_members(source: Path) -> dict[str, bytes]:
    if not source.is_file():
        raise ValueError(f"There is no file {source}. Check the path.")
    foreign = ValueError(f"{source} is not an autoconj file. Write one with a result's save().")
    with source.open("rb") as file:
        head = file.read(30 + len(DOCUMENT))  # a ZIP names its first member at byte 30
        starts_like_ours = b"PK\x03\x04".startswith(head[:4]) and DOCUMENT.encode().startswith(
            head[30:]
        )
        with refusing_damage(source):
            archive = (
                zipfile.ZipFile(file) if starts_like_ours or zipfile.is_zipfile(file) else None
            )
        if archive is None or not (starts_like_ours or DOCUMENT in archive.namelist()):
            raise foreign
        with refusing_damage(source):
            unpacked = _check_sizes(archive, source.stat().st_size)
        if 2 * unpacked > (memory := machine_memory()):  # the bytes, and the arrays made of them
            raise ValueError(
                f"{source} holds {unpacked:,} bytes, and the limit is half of this machine's "
                f"{memory:,}. Open it on a larger machine."
            )
        with refusing_damage(source):
            return {
                entry.filename: archive.open(entry).read(entry.file_size)
                for entry in archive.infolist()
            }


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> int:
    """The bytes that `archive` unpacks to, if it keeps to the limits."""
    entries = archive.infolist()
    if len(entries) > MAX_MEMBERS:
        raise ValueError(f"it has {len(entries):,} members, and the limit is {MAX_MEMBERS:,}")
    unpacked = sum(entry.file_size for entry in entries)
    if unpacked > (limit := min(MAX_EXPANSION * file_size, file_size + MAX_EXPANSION_BYTES)):
        raise ValueError(
            f"its {file_size:,} bytes would unpack to {unpacked:,}, and the limit is {limit:,}. "
            "If you compressed it, zip it again without compression"
        )
    if any(
        entry.filename == DOCUMENT and entry.file_size > MAX_DOCUMENT_BYTES for entry in entries
    ):
        raise ValueError(f"its {DOCUMENT} would unpack to over {MAX_DOCUMENT_BYTES:,} bytes")
    # zipfile bounds the output of only these two methods while it reads.
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it uses an unknown compression")
    return unpacked


def _read_array(data: bytes) -> np.ndarray:
    """np.load would allocate whatever size the header claims before looking at the data."""
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in .npy format 1.0")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {dtype} instead of numbers")
    if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"an array's data do not fill its shape {shape}")
    flat = np.frombuffer(data, dtype=dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if fortran_order else "C").astype(dtype.newbyteorder("="))
