"""`prepare`, with which every inference call begins: the user's data, checked and encoded."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from autoconj.data.blocks import Block
from autoconj.data.limits import MAX_DENSE_ROWS
from autoconj.data.partitions import evaluate_together
from autoconj.data.schema import Known, Schema, infer_schema, supplied_names
from autoconj.data.tables import read_table, read_vector
from autoconj.likelihood.base import BaseLikelihood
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


def prepare(likelihood: BaseLikelihood, X: Any, y: Any, known: Known = None) -> Dataset:
    """Check and encode training data."""
    X, y, known, _ = evaluate_together(Block(X, y, known))
    inputs = read_table(X, "X")
    targets = read_vector(y, "y", inputs.shape)
    schema = infer_schema(likelihood, inputs, targets)
    encoded = schema.encode_inputs(inputs)
    obs = schema.encode_obs(targets, known, inputs.rows)
    check_possible(likelihood, obs)
    schema = replace(schema, supplied=supplied_names(schema.known, obs))
    if inputs.rows <= MAX_DENSE_ROWS:  # results keep these, and the user may alter the originals
        encoded, obs = encoded.copy(), {name: values.copy() for name, values in obs.items()}
    return Dataset(encoded, obs, schema)


@entry_point
def check_possible(
    likelihood: BaseLikelihood, obs: dict[str, np.ndarray], first_row: int = 0
) -> None:
    """Refuse a row to which the likelihood gives no density, such as 7 successes in 5 trials."""
    if not likelihood.known and likelihood.support != "count":
        return
    check_known_ranges(likelihood.lowest_known, obs, first_row)
    for start in range(0, len(obs["y"]), _BLOCK):
        block = {name: np.resize(obs[name][start : start + _BLOCK], _BLOCK) for name in obs}
        fault = "The likelihood gives no density to {row}. " + _CORRECT_THE_ROW
        refuse_rows(~np.asarray(_has_density(likelihood, block)), block, first_row + start, fault)
        if likelihood.is_pseudo:
            unbounded = grows_without_bound(partial(likelihood.host_log_density, block))
            fault = "The likelihood is unbounded in f at {row}. " + _CORRECT_THE_ROW
            refuse_rows(unbounded, block, first_row + start, fault)


@jax.jit
def _has_density(likelihood: BaseLikelihood, obs: dict[str, jax.Array]) -> jax.Array:
    """A density can underflow at one f, so a row is impossible only if several all fail."""
    y = obs["y"]
    latents = jnp.stack([jnp.zeros_like(y), jnp.ones_like(y), y])
    return jnp.isfinite(likelihood.log_density(obs, latents)).any(axis=0)
