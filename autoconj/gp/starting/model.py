"""Each latent's mean and kernel, calibrated to a rough guess at that latent."""

from dataclasses import replace

import numpy as np

from autoconj.data.dataset import Dataset
from autoconj.gp.kernels.categorical import category_columns, with_grouping_columns
from autoconj.gp.latents import Latent
from autoconj.gp.model import GP
from autoconj.gp.parameters import replaced
from autoconj.gp.parameters.scales import Scales
from autoconj.gp.parameters.weighted import merged
from autoconj.gp.starting.guesses import Guess, guess_latents
from autoconj.likelihood.observations import WEIGHT


def start(model: GP, data: Dataset) -> GP:
    """The model with every parameter given a value and calibrated to these data."""
    data, schema = merged_rows(data), data.schema
    guesses, likelihood = guess_latents(model.likelihood.with_classes(schema.class_count), data.obs)
    names = None if schema.columns is None else tuple(schema.columns)
    scales = Scales(data.X, data.obs["y"], 1.0, names, schema.kinds, weights=data.obs[WEIGHT])
    scales = replace(scales, numbered_categories=schema.numbered_categories)
    scales = with_grouping_columns(scales, [latent.kernel for latent in model.latents])
    latents = tuple(
        _started_latent(latent, guess, scales)
        for latent, guess in zip(model.latents, guesses, strict=True)
    )
    return replaced(model, likelihood=likelihood, latents=latents)


def merged_rows(data: Dataset) -> Dataset:
    """The distinct rows in sorted order, each weighted by its copies.

    Whatever is computed from these is the same for weighted as for repeated rows, in any order.
    """
    X, obs = merged(data.X, data.obs)
    return Dataset(X, obs, data.schema)


def _started_latent(latent: Latent, guess: Guess, scales: Scales) -> Latent:
    # A categorical column whose labels are numbers is read as numbers by a kernel of the user's.
    groupings = scales.numbered_categories if latent.has_default_kernel else ()
    # A fitted kernel keeps its categories when it is fitted again on their codes.
    whole = np.flatnonzero(np.all(scales.X % 1 == 0, axis=0))
    groupings += tuple(j for j in category_columns(latent.kernel) if j in whole)
    scales = replace(scales, groupings=scales.groupings + groupings)
    mean, prior_mean = latent.mean.started_on(
        scales, guess.values, guess.unit, f"{latent.prefix}mean"
    )
    # The kernel must also span whatever offset or trend the mean leaves wrong.
    misfit = np.average((guess.values - prior_mean) ** 2, axis=0, weights=scales.weights)
    variance = max(guess.spread**2, float(np.mean(misfit)))
    scales = replace(
        scales,
        signal=guess.signal,
        variance=variance,
        headroom=max(1.0, guess.widest_spread**2 / variance),
        may_be_wiggly=guess.may_be_wiggly,
    )
    kernel = latent.kernel.started(scales, f"{latent.prefix}kernel")
    return replaced(latent, kernel=kernel, mean=mean)
