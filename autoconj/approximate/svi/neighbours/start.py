"""Where the second stage starts: its metric, its inducing points and its short-range term."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.inducing_points import column_lengthscales
from autoconj.data.dataset import Dataset
from autoconj.gp.kernels.categorical import category_columns
from autoconj.gp.kernels.local import Local, WithLocal
from autoconj.gp.model import GP
from autoconj.gp.parameters.scales import Scales
from autoconj.gp.parameters.weighted import spread_of, tamed
from autoconj.gp.solvers import Metric, PerLatent, Predictor, nearest, search_tree
from autoconj.likelihood.base import Observations
from autoconj.likelihood.observations import WEIGHT
from autoconj.likelihood.supports import CONTINUOUS

# Enough to know each column's spread to 1%, and the distance between rows to a tenth.
_SPREAD_ROWS, _DISTANCE_ROWS = 10_000, 200
# The local lengthscale starts at the distance to this many-th nearest row.
_LOCAL_RANK = 32
# In spreads. A first-stage lengthscale beyond these says no more about the local one.
_SHORTEST, _LONGEST = 0.05, 30.0


def unit_metric(model: GP, X: NDArray) -> Metric:
    """The metric in which every column has a spread of 1."""
    categories = sorted({j for latent in model.latents for j in category_columns(latent.kernel)})
    spread = spread_of(X[:: 1 + len(X) // _SPREAD_ROWS])
    spread[categories] = 1.0
    return Metric(spread, tuple(categories))


def lengthscale_metric(model: GP, unit: Metric) -> Metric:
    """The metric of the first latent's lengthscales."""
    return unit._replace(scales=column_lengthscales(model.kernel, unit.scales))


def inducing_points(first: Predictor, X: NDArray, unit: Metric, count: int) -> list[NDArray]:
    """Each latent's points from the first stage, taken out of categories of at most `count` rows.

    Neighbours cover such a category whole. In one that no row has, the points are left to follow
    what the categories share.
    """
    parts = first.parts if isinstance(first, PerLatent) else [first]
    points = [np.array(part.inputs) for part in parts]
    for column in unit.categories:
        codes, sizes = np.unique(X[:, column], return_counts=True)
        for own in points:
            own[np.isin(own[:, column], codes[sizes <= count]), column] = codes[-1] + 1
    return points


def without_copies(data: Dataset) -> Dataset:
    """The rows to learn from: for a continuous y, with weights that average at most 1.

    A copy repeats its row's noise exactly. If f can follow single rows, as it can with neighbours,
    the likelihood of copies grows without bound as the noise vanishes.
    """
    if WEIGHT not in data.obs or data.schema.support not in CONTINUOUS:
        return data
    weights = data.obs[WEIGHT]
    return replace(data, obs=data.obs | {WEIGHT: weights / max(weights.mean(), 1)})


def with_local_term(model: GP, data: Dataset, fitted: NDArray, unit: Metric) -> tuple[GP, Metric]:
    """The first latent gains a short-range term, started on half of what `fitted` leaves over."""
    # Halfway to equal weights: a column that the smooth fit ignores may matter locally.
    relative = lengthscale_metric(model, unit).scales / unit.scales
    metric = unit._replace(scales=unit.scales * np.sqrt(np.clip(relative, _SHORTEST, _LONGEST)))
    points, sample = metric.points(data.X), slice(None, None, 1 + len(data.X) // _DISTANCE_ROWS)
    near = nearest(search_tree(points), points[sample], min(_LOCAL_RANK, len(points)))
    distances = np.linalg.norm(points[near[:, -1]] - points[sample], axis=1)
    # Where most rows have that many copies, go by the spacing that evenly spread rows would have.
    distance = np.median(distances) or (_LOCAL_RANK / len(points)) ** (1 / data.X.shape[1])
    lengthscale = distance * metric.scales
    # Categories start related, since there is no gradient back from being unrelated.
    lengthscale[list(unit.categories)] = 1.0
    variance = _unexplained_variance(model, data, fitted) / 2
    summary = Scales(
        data.X[sample],
        data.obs["y"][sample],
        variance,
        None,
        data.schema.kinds,
        groupings=unit.categories,
    )
    local = Local(variance, lengthscale).started(summary, "local")
    kernel = WithLocal(model.kernel, local)
    return model.with_latent(0, kernel=kernel, has_default_kernel=False), metric


def _unexplained_variance(model: GP, data: Dataset, fitted: NDArray) -> float:
    """Of the first latent. Where y is no reading of it, that of a typical link scale."""
    likelihood = model.likelihood
    obs: Observations = data.obs
    if len(model.latents) > 1:
        (likelihood, obs), fitted = likelihood.given_others(0, obs, fitted), fitted[:, 0]
    readings = likelihood.latent_guess(obs)
    return 2.0 if readings is None else float(spread_of(tamed(readings - fitted))) ** 2
