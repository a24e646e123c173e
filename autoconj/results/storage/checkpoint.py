"""The state of a long run, written now and then so that a killed run can go on.

A checkpoint holds the run's identity, the parameters that it started from, and named arrays under
a version number of the method's own. docs/saving.md states the format.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.data.values import CATEGORY
from autoconj.gp.description import describe_prior, rebuild_prior
from autoconj.gp.model import GP
from autoconj.gp.parameters import Param
from autoconj.gp.starting import start
from autoconj.results.storage import identity
from autoconj.results.storage.archive import (
    PathLike,
    check_destination,
    read_archive,
    refusing_damage,
    write_archive,
)
from autoconj.results.storage.version1_start import candidate_models
from autoconj.runtime import warn

Tree = TypeVar("Tree")

SECONDS_BETWEEN_SAVES = 10.0
# Large states are saved less often, so that saving stays a small share of the run.
_WORK_PER_SAVE = 20


class Saved(NamedTuple):
    """A method's state. Version 1 had no names, so its arrays are "0", "1", ... in order."""

    version: int
    state: dict[str, np.ndarray]


class _Identity(NamedTuple):
    data: str
    model: str
    options: dict[str, str]


class Checkpoint:
    """The checkpoint file of one run. With `path=None` it does nothing.

    Args:
        path: The file. If it exists, it must come from the same data, model and options.
        given: The model as the user gave it.
        started: That model with starting values and default priors from the data.
        data: The rows, or a stand-in that changes whenever they do.
        options: Every option that changes the run.
        former_defaults: Values that unset options once had. A run that began with one keeps it.
        sample: Gives the rows that started the model, if they are not `data`.
        first_options: Gives the options as format version 1 named them, if they differ, from the
            text that the file has for each.

    Attributes:
        model: The started model as it was when the run began, perhaps in an earlier release.
        options: The options as they were then.
        saved: The state last saved, or None if the run is new.
    """

    def __init__(
        self,
        path: PathLike | None,
        given: GP,
        started: GP,
        data: Dataset,
        options: Mapping[str, Any],
        *,
        former_defaults: Mapping[str, Any] | None = None,
        sample: Callable[[], Dataset] | None = None,
        first_options: Callable[[Mapping[str, str]], Mapping[str, Any]] | None = None,
    ) -> None:
        self.model, self.options = started, dict(options)
        self.saved: Saved | None = None
        self._path = None if path is None else check_destination(path)
        self._next_save = 0.0  # the first chance is taken, so a run is covered from its start
        if self._path is None:
            return
        data_digest = identity.data_digest(data, identity.known_since_version_1(given))
        if self._path.exists():
            content = read_archive(self._path, "checkpoint", _from_version_1)
            with refusing_damage(self._path):
                self.saved, stored = _checked_state(content), _Identity(**content["identity"])
                stored_options, is_first = dict(stored.options), self.saved.version == 1
                models = [] if is_first else _restarted(started, content["start"])
            self._require(stored.data == data_digest, "other data")
            if is_first:
                models = _version_1_models(given, started, sample() if sample else data)
            digest: Callable[[GP, Dataset], str] = partial(identity.model_digest, given)
            digest = identity.version_1_model_digest if is_first else digest
            matching = [model for model in models if digest(model, data) == stored.model]
            self._require(bool(matching), "another model")
            self.model = matching[0]
            for name, value in (former_defaults or {}).items():
                if options[name] is None and stored_options.get(name) == repr(value):
                    self.options[name] = value
            now = first_options(stored_options) if is_first and first_options else self.options
            changes = _changes(stored_options, identity.spelled_options(now))
            self._require(not changes, f"other options ({changes})")
        self._identity = _Identity(
            data_digest,
            identity.model_digest(given, self.model, data),
            identity.spelled_options(self.options),
        )

    def due(self) -> bool:
        """Whether it is time to save again."""
        return self._path is not None and time.monotonic() >= self._next_save

    def save(self, version: int, state: Mapping[str, Any]) -> None:
        """Replace the checkpoint, atomically. `version`, from 2 up, numbers the state's layout."""
        if self._path is None:
            return
        began = time.monotonic()
        content = {
            "identity": self._identity._asdict(),
            "start": {name: _describe_start(param) for name, param in self.model.params.items()},
            "version": version,
            "state": {name: np.asarray(array) for name, array in state.items()},
        }
        try:
            write_archive(self._path, "checkpoint", content)
        except OSError as error:  # a full disk, or a reader on Windows: the run is still sound
            warn(f"The checkpoint was not updated, and the run goes on: {error}", UserWarning)
        now = time.monotonic()
        self._next_save = now + max(SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _require(self, is_same: bool, difference: str) -> None:
        if not is_same:
            raise ValueError(
                f"The checkpoint {self._path} was written for {difference}. "
                "Repeat the original call to resume it, or delete it or choose another path."
            )


def named(tree: Any) -> dict[str, Any]:
    """The arrays of nested dicts and named tuples, under names such as "tuning/step"."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def filled(template: Tree, state: Mapping[str, Any]) -> Tree:
    """The inverse of `named`: a tree like `template`, with the arrays of `state`."""
    return jax.tree.map_with_path(lambda path, _: state[_name(path)], template)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _version_1_models(given: GP, started: GP, data: Dataset) -> list[GP]:
    """That version refused text columns, and read a categorical of integers as numbers."""
    if CATEGORY in data.schema.kinds:
        return []
    if data.schema.numbered_categories:
        started = start(given, replace(data, schema=replace(data.schema, numbered_categories=())))
    return candidate_models(given, started, data)


def _from_version_1(content: Mapping[str, Any]) -> dict[str, Any]:
    state = {str(position): leaf for position, leaf in enumerate(content["leaves"])}
    return {"identity": content["identity"], "version": 1, "state": state}


def _checked_state(content: Mapping[str, Any]) -> Saved:
    version, state = content["version"], dict(content["state"])
    if type(version) is not int or not all(isinstance(x, np.ndarray) for x in state.values()):
        raise ValueError("its state is not a version number with named arrays")
    return Saved(version, state)


def _changes(then: Mapping[str, str], now: Mapping[str, str]) -> str:
    return "; ".join(
        f"{name}={then.get(name)}, now {now.get(name)}"
        for name in sorted({*then, *now})
        if then.get(name) != now.get(name)
    )


def _describe_start(param: Any) -> dict[str, Any]:
    calibration = param.calibration
    return {
        "value": np.asarray(param.value),
        "fixed": param.fixed,
        "bounds": np.array(param.bounds),
        "default_prior": describe_prior(calibration.default_prior),
        **{name: np.asarray(getattr(calibration, name)) for name in ("step", "floor", "ceiling")},
    }


def _restarted(started: GP, start: Mapping[str, Any]) -> list[GP]:
    """`started` with the parameters that `start` describes, or nothing if it has others."""

    def restarted(param: Any, stored: Mapping[str, Any]) -> Param:
        calibration = param.calibration._replace(
            default_prior=rebuild_prior(stored["default_prior"]),
            **{name: stored[name] for name in ("step", "floor", "ceiling")},
        )
        bounds, fixed = tuple(stored["bounds"].tolist()), bool(stored["fixed"])
        return param.replace(
            value=stored["value"], fixed=fixed, bounds=bounds, calibration=calibration
        )

    params = started.params
    if set(params) != set(start):
        return []
    return [started.with_params({name: restarted(params[name], start[name]) for name in params})]
