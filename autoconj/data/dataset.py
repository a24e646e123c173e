"""`prepare`, with which every inference call begins: the user's data, checked and encoded."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from autoconj.data.blocks import Block
from autoconj.data.limits import MAX_DENSE_ROWS
from autoconj.data.outcomes import weighted
from autoconj.data.partitions import evaluate_together
from autoconj.data.schema import Known, Schema, supplied_names
from autoconj.data.survey import infer_schema, survey
from autoconj.data.tables import read_table
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.observations import LOWER, RESERVED, UPPER, WEIGHT, is_censored
from autoconj.likelihood.row_checks import check_known_ranges, grows_without_bound, refuse_rows
from autoconj.runtime import entry_point

# Rows are checked in blocks of one size, so that any data set shares one compilation.
_BLOCK = 4096
_CORRECT_THE_ROW = "Correct y or the known quantities in that row."


@dataclass(frozen=True, eq=False)
class Dataset:
    """X, (n, d), and `obs`: "y" and the known quantities, each (n,). All float64."""

    X: np.ndarray
    obs: dict[str, np.ndarray]
    schema: Schema

    @classmethod
    def encode(cls, schema: Schema, block: Block) -> Self:
        """Raw rows, checked and encoded as `schema` says."""
        X = schema.encode_inputs(block.X, block.first_row)
        return cls(X, schema.encode_obs(block.y, block.known, len(X), block.first_row), schema)

    @property
    def targets(self) -> np.ndarray:
        """y, with labels as their indices 0..K-1: `obs` holds binary labels as -1 and +1."""
        return np.maximum(self.obs["y"], 0) if self.schema.support == "binary" else self.obs["y"]


def prepare(
    likelihood: BaseLikelihood, X: Any, y: Any, known: Known = None, sample_weight: Any = None
) -> Dataset:
    """Check and encode training data. Rows of weight 0 are left out."""
    block = evaluate_together(Block(X, weighted(y, sample_weight), known))
    block = block._replace(X=read_table(block.X, "X"))
    schema = infer_schema(likelihood, [survey(likelihood, block)])
    data = checked(likelihood, schema, block)
    inputs, obs = data.X, dict(data.obs)
    if LOWER in obs and np.array_equal(obs[LOWER], obs[UPPER]):
        del obs[LOWER], obs[UPPER]
    if WEIGHT in obs and np.all(obs[WEIGHT] == 1):
        del obs[WEIGHT]
    if len(inputs) <= MAX_DENSE_ROWS:  # results keep these, and the user may alter the originals
        inputs, obs = inputs.copy(), {name: values.copy() for name, values in obs.items()}
    return Dataset(inputs, obs, replace(schema, supplied=supplied_names(schema.known, obs)))


def checked(likelihood: BaseLikelihood, schema: Schema, block: Block) -> Dataset:
    """The block's kept rows encoded, or an error that names a row by its place in the whole."""
    kept, filled = block.kept_rows(), block.without_dropped()
    data = Dataset.encode(schema, filled)
    check_possible(likelihood, data.obs, filled.first_row)
    return data if kept is None else rows_of(data, kept - kept[0])


def rows_of(data: Dataset, rows: np.ndarray) -> Dataset:
    """The rows of `data` with these numbers."""
    obs = {name: column[rows] for name, column in data.obs.items()}
    return Dataset(data.X.take(rows, axis=0), obs, data.schema)


@entry_point
def check_possible(
    likelihood: BaseLikelihood, obs: dict[str, np.ndarray], first_row: int = 0
) -> None:
    """Refuse a row to which the likelihood gives no density, such as 7 successes in 5 trials."""
    if not likelihood.known and likelihood.support != "count":
        return
    y = obs["y"]
    if is_censored(obs) and likelihood.support == "count":
        y = np.clip(1, obs[LOWER], obs[UPPER])  # a law's counts may start at 1, and may end
    obs = {name: values for name, values in obs.items() if name not in RESERVED} | {"y": y}
    check_known_ranges(likelihood.lowest_known, obs, first_row)
    for start in range(0, len(obs["y"]), _BLOCK):
        block = {name: np.resize(obs[name][start : start + _BLOCK], _BLOCK) for name in obs}
        fault = "The likelihood gives no density to {row}. " + _CORRECT_THE_ROW
        refuse_rows(~np.asarray(_has_density(likelihood, block)), block, first_row + start, fault)
        if likelihood.is_pseudo:
            unbounded = grows_without_bound(partial(_along_first_latent, likelihood, block))
            fault = "The likelihood is unbounded in f at {row}. " + _CORRECT_THE_ROW
            refuse_rows(unbounded, block, first_row + start, fault)


def _along_first_latent(
    likelihood: BaseLikelihood, obs: dict[str, np.ndarray], value: float
) -> np.ndarray:
    f = np.ones(likelihood.latent_shape)
    f.flat[0] = value
    return likelihood.host_log_density(obs, f)


@jax.jit
def _has_density(likelihood: BaseLikelihood, obs: dict[str, jax.Array]) -> jax.Array:
    """A density can underflow at one f, so a row is impossible only if several all fail."""
    y = obs["y"]
    latents = jnp.stack([jnp.zeros_like(y), jnp.ones_like(y), y])
    if likelihood.has_several_latents:
        latents = jnp.repeat(latents[..., None], likelihood.latents, axis=-1)
    return jnp.isfinite(likelihood.log_density(obs, latents)).any(axis=0)
