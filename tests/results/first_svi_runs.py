"""The svi calls whose checkpoints the first release wrote part-way, to `version1/svi-*`.

The data come from whole-number arithmetic, because a checkpoint knows them bit for bit.
"""

from typing import NamedTuple

import numpy as np

import autoconj
import likelihood_zoo as zoo

_ROW = np.arange(3000)
X = np.column_stack([_ROW * 37 % 101, _ROW * 53 % 103]) / 32
_NOISE = (_ROW * 7919 % 97 + _ROW * 104729 % 89 - 92) / 128
_SIGNAL = X[:, 0] * (3 - X[:, 0]) + X[:, 1] / 2


class StoredRun(NamedTuple):
    likelihood: str
    y: np.ndarray
    options: dict
    stopped_at: int

    def fit(self, **more):
        model = autoconj.GP(getattr(zoo, self.likelihood)())
        options = {"inducing": 5} | self.options | more
        return autoconj.svi(model, X[: len(self.y)], self.y, **options)


RUNS = {
    "svi-softmax": StoredRun("softmax", np.digitize(_SIGNAL + 2 * _NOISE, [1.5, 2.5])[:60], {}, 50),
    "svi-counts": StoredRun("poisson", np.floor((_SIGNAL + _NOISE + 1) ** 2)[:60], {}, 50),
    "svi-every-row": StoredRun("gaussian", (_SIGNAL + _NOISE)[:20], {"inducing": 200}, 50),
    "svi-float32-search": StoredRun("student_t", _SIGNAL + _NOISE, {"batch_size": 1024}, 100),
    "svi-float32-cooling": StoredRun("student_t", _SIGNAL + _NOISE, {"batch_size": 1024}, 400),
}
