"""The posterior at some rows, as a mixture over f and the likelihood's parameters."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from autoconj.likelihood.expectation import inner_latent


@dataclass(frozen=True, eq=False)
class Mixture:
    """S components, each a Gaussian on f at n rows and one of C settings of the parameters.

    `mean` and `variance` are (S, n) or (S, n, K). `weight` and `setting` are (S,). `settings`
    holds (C,) values of each parameter that varies, and `known` the (n,) known quantities.
    """

    likelihood: Any
    mean: np.ndarray
    variance: np.ndarray
    weight: np.ndarray
    setting: np.ndarray
    settings: dict[str, np.ndarray]
    known: dict[str, np.ndarray]

    @classmethod
    def of_draws(
        cls, likelihood: Any, mean: np.ndarray, variance: np.ndarray, draws: dict[str, np.ndarray]
    ) -> Self:
        """Equally weighted components, with (S,) `draws` of the parameters that vary."""
        size = len(mean)
        setting = np.arange(size) if draws else np.zeros(size, dtype=np.intp)
        return cls(likelihood, mean, variance, np.full(size, 1 / size), setting, draws, {})

    @property
    def size(self) -> int:
        return len(self.weight)

    @property
    def rows(self) -> int:
        return self.mean.shape[1]

    @property
    def setting_count(self) -> int:
        return int(self.setting.max()) + 1

    @property
    def has_named_latents(self) -> bool:
        """Whether the last axis is over several declared latents, as the softmax's is not."""
        return len(self.likelihood.latent_names) > 1

    @property
    def is_softmax(self) -> bool:
        return self.mean.ndim > 2 and not self.has_named_latents

    def given_others(self, f: np.ndarray, augmented: bool = False) -> Self:
        """The mixture of the inner latent alone, with the others known to be as in f (G, n, L).

        It has G·n rows: all n for each of the G values in turn.
        """
        k = inner_latent(self.likelihood, augmented)
        likelihood, known = self.likelihood.given_others(k, self.known, f)
        known = {name: np.broadcast_to(x, f.shape[:2]).ravel() for name, x in known.items()}
        mean, variance = (np.tile(x[..., k], len(f)) for x in (self.mean, self.variance))
        return replace(self, likelihood=likelihood, mean=mean, variance=variance, known=known)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of f."""
        mean = np.tensordot(self.weight, self.mean, 1)
        return mean, np.tensordot(self.weight, self.variance + (self.mean - mean) ** 2, 1)

    def at(self, rows: slice | np.ndarray) -> Self:
        known = {name: values[rows] for name, values in self.known.items()}
        return replace(self, mean=self.mean[:, rows], variance=self.variance[:, rows], known=known)

    def parts(self, rows: int) -> list[Self]:
        return [self.at(slice(first, first + rows)) for first in range(0, self.rows, rows)]

    def merged(self, settings: int, size: int) -> Self:
        """At most `size` components and `settings` settings, by pooling neighbours.

        f keeps its mean and variance, and the parameters keep theirs, so the error is of a higher
        order than the Monte Carlo error that thinning to as few draws would bring.
        """
        if self.size <= size and self.setting_count <= settings:
            return self
        clusters, values = _cluster(self.settings, self.setting, settings)
        mean, variance = (np.atleast_3d(x).swapaxes(0, 1) for x in (self.mean, self.variance))
        unit = self.moments()[1].reshape(self.rows, 1, -1) + 1e-300
        pools = [
            (*pool, index)
            for index, members in enumerate(clusters)
            for pool in _pool(mean[:, members], variance[:, members], unit, size // len(clusters))
        ]
        mean, variance, count, setting = map(np.array, zip(*pools, strict=True))
        mean, variance = (x.reshape(len(x), *self.mean.shape[1:]) for x in (mean, variance))
        weight = count / self.size
        return type(self)(self.likelihood, mean, variance, weight, setting, values, self.known)


def _cluster(
    settings: dict[str, np.ndarray], setting: np.ndarray, limit: int
) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Halve the components along their widest parameter until there are `limit` clusters."""
    clusters = [np.arange(len(setting))]
    if not settings:
        return clusters, {}
    values = np.stack([column[setting] for column in settings.values()], axis=1)
    positive = (values > 0).all(axis=0)
    points = np.log(values, out=values.copy(), where=positive)
    centre, spread = points.mean(axis=0), points.std(axis=0)
    scores = (points - centre) / np.where(spread > 0, spread, 1.0)
    while 2 * len(clusters) <= min(limit, len(setting)):
        ordered = [c[np.argsort(scores[c, scores[c].var(axis=0).argmax()])] for c in clusters]
        clusters = [half for members in ordered for half in np.array_split(members, 2)]
    centres = np.array([scores[members].mean(axis=0) for members in clusters])
    kept = centres.std(axis=0)
    centres = centre + spread * centres / np.where(kept > 0.5, kept, 1.0)
    centres = np.exp(centres, out=centres, where=positive)
    centres = np.clip(centres, values.min(axis=0), values.max(axis=0))
    return clusters, dict(zip(settings, centres.T, strict=True))


def _pool(
    mean: np.ndarray, variance: np.ndarray, unit: np.ndarray, limit: int
) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Pool (n, members, latents) Gaussians into at most `limit`, each row in its own way.

    Each split is along one latent's means or variances, whichever pooling would distort most
    in `unit`s of that latent's whole variance.
    """
    members = mean.shape[1]
    if limit < 2 or members < 2:
        return [(mean.mean(axis=1), variance.mean(axis=1) + mean.var(axis=1), members)]
    distortions = [x(axis=1, keepdims=True) / unit for x in (mean.var, variance.std)]
    worst = np.concatenate(distortions, axis=2).argmax(axis=2, keepdims=True)
    key = np.take_along_axis(np.concatenate([mean, variance], axis=2), worst, axis=2)
    return [
        pool
        for half in np.split(np.argpartition(key, members // 2, axis=1), [members // 2], axis=1)
        for pool in _pool(
            np.take_along_axis(mean, half, 1),
            np.take_along_axis(variance, half, 1),
            unit,
            limit // 2,
        )
    ]
