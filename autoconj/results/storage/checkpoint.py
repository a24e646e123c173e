"""The state of a long run, written now and then so that a killed run can go on."""

import dataclasses
import hashlib
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.results.storage.archive import (
    PathLike,
    check_destination,
    read_archive,
    refusing_damage,
    write_archive,
)

if TYPE_CHECKING:
    from autoconj.gp.model import GP

SECONDS_BETWEEN_SAVES = 10.0
# Large states are saved less often, so that saving stays a small share of the run.
_WORK_PER_SAVE = 20


class Checkpoint:
    """Saves and restores a list of arrays for one run. With `path=None` it does nothing."""

    def __init__(
        self, path: PathLike | None, model: "GP", data: Dataset, options: Mapping[str, Any]
    ) -> None:
        self._path = None if path is None else check_destination(path)
        self._next_save = 0.0  # the first chance is taken, so a run is covered from its start
        if self._path is not None:
            self._identity: dict[str, Any] = {
                "data": _digest_data(data),
                "model": _digest_model(model, data),
                "options": {name: _spell_option(value) for name, value in options.items()},
            }

    def restore(self) -> list[np.ndarray] | None:
        """The arrays last saved, or None if there is no checkpoint yet."""
        if self._path is None or not self._path.exists():
            return None
        content = read_archive(self._path, "checkpoint")
        with refusing_damage(self._path):
            difference = self._difference(content["identity"])
            leaves = list(content["leaves"])
            if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
                raise ValueError("its state is not a list of arrays")
        if difference:
            raise ValueError(
                f"The checkpoint {self._path} was written for {difference}. "
                "Repeat the original call to resume it, or delete it or choose another path."
            )
        return leaves

    def due(self) -> bool:
        """Whether it is time to save again."""
        return self._path is not None and time.monotonic() >= self._next_save

    def save(self, leaves: Sequence[np.ndarray]) -> None:
        """Replace the checkpoint, atomically."""
        if self._path is None:
            return
        began = time.monotonic()
        content = {"identity": self._identity, "leaves": [np.asarray(leaf) for leaf in leaves]}
        write_archive(self._path, "checkpoint", content)
        now = time.monotonic()
        self._next_save = now + max(SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _difference(self, stored: Mapping[str, Any]) -> str | None:
        if stored["data"] != self._identity["data"]:
            return "other data"
        if stored["model"] != self._identity["model"]:
            return "another model"
        then, now = stored["options"], self._identity["options"]
        changes = [
            f"{name}={then.get(name)}, now {now.get(name)}"
            for name in sorted({*then, *now})
            if then.get(name) != now.get(name)
        ]
        return f"other options ({'; '.join(changes)})" if changes else None


def stored_option(path: PathLike | None, name: str) -> str | None:
    """The repr of an option of the run that wrote `path`, or None if there is no such file."""
    if path is None or not (file := check_destination(path)).exists():
        return None
    content = read_archive(file, "checkpoint")
    with refusing_damage(file):
        return content["identity"]["options"].get(name)


def _digest_data(data: Dataset) -> str:
    digest = hashlib.sha256(repr((data.X.shape, sorted(data.obs))).encode())
    for array in (data.X, *(data.obs[name] for name in sorted(data.obs))):
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def _digest_model(model: "GP", data: Dataset) -> str:
    """A mean function is known only by what it returns."""
    likelihood = model.likelihood
    form = likelihood.declaration() if isinstance(likelihood, CompiledLikelihood) else likelihood
    parts = [form, likelihood.params, model.kernel, model.mean]
    return _digest([*parts, np.asarray(model.mean(data.X[:1000]))])


def _spell_option(value: Any) -> str:
    is_short = value is None or isinstance(value, str | int | float)
    return repr(value) if is_short else f"<{type(value).__name__} {_digest(value)[:16]}>"


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """`value` without memory addresses or last digits, which differ between processes."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value).__name__, _plain(fields)
    if isinstance(value, Mapping):
        return sorted((str(name), _plain(entry)) for name, entry in value.items())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "__array__"):
        return np.shape(value), [f"{number:.11g}" for number in np.ravel(value).tolist()]
    return "function" if callable(value) else repr(value)
