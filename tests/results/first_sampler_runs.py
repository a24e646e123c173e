"""The sampler calls whose checkpoints the first release wrote part-way, to `version1/samplers/`.

Beside each checkpoint, an .npz file has the draws and statistics that the release returned when it
was interrupted there. The data come from whole-number arithmetic, because a checkpoint knows them
bit for bit. The models vary too, to cover that release's rules for starting values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Param, priors
from autoconj import kernels as K

_ROW = np.arange(160)
WIDE = np.column_stack([_ROW * step % 101 for step in (37, 53, 11, 71, 29, 89)]) / 32
_SIGNAL = WIDE[:, 0] * (3 - WIDE[:, 0]) + WIDE[:, 1] / 2
NOISY = _SIGNAL + (_ROW * 7919 % 97 + _ROW * 104729 % 89 - 92) / 128
X, REAL = WIDE[:12, :2], NOISY[:12]
BINARY, CLASSES, COUNTS = REAL > 2, np.digitize(REAL, [1.5, 2.5]), np.floor((REAL + 1) ** 2)


class StoredRun(NamedTuple):
    method: str
    model: Callable[[], GP]
    y: np.ndarray
    options: dict
    stopped_at: int = 130
    X: np.ndarray = X

    def fit(self, **more):
        options = {"draws": 20, "warmup": 120, "chains": 2} | self.options | more
        return getattr(autoconj, self.method)(self.model(), self.X, self.y, **options)


def _student_t():
    return GP(zoo.student_t())


def _gaussian(kernel=None, mean="constant"):
    return lambda: GP(zoo.gaussian(), kernel, mean)


def _mcmc(model, y, scheme, hyper, latent, stopped_at=130, **more):
    options = {"scheme": scheme, "hyper": hyper, "latent": latent} | more
    return StoredRun("mcmc", model, y, options, stopped_at)


_HELD = {"learn": False}
_CONJUGATE = K.Matern32(Param(prior=priors.InverseGamma(3, 2)))
RUNS = {
    "gibbs-warm-up": StoredRun("gibbs", _student_t, REAL, {}, 40),
    "gibbs-thinned": StoredRun("gibbs", _student_t, REAL, {"thin": 3}, 151),
    "gibbs-finished": StoredRun("gibbs", _student_t, REAL, {}, 140),
    "gibbs-wrong-units": StoredRun("gibbs", lambda: GP(zoo.student_t(sigma=1.0)), REAL * 4096, {}),
    "gibbs-labels": StoredRun("gibbs", lambda: GP(zoo.logistic(), K.RBF() + K.RBF()), BINARY, {}),
    "gibbs-plain": StoredRun("gibbs", _gaussian(K.Periodic(), "linear"), REAL, {"plain": True}),
    "gibbs-sketched": StoredRun("gibbs", _gaussian(), NOISY, {}, X=WIDE),
    "gibbs-default-warm-up": StoredRun(
        "gibbs", _gaussian(), REAL, {"warmup": None}, 510, WIDE[:12]
    ),
    "gibbs-held-pilot": StoredRun("gibbs", _student_t, REAL, _HELD, 30),
    "gibbs-held-after-pilot": StoredRun("gibbs", _student_t, REAL, _HELD, 90),
    "gibbs-held-sampling": StoredRun("gibbs", _student_t, REAL, _HELD),
    "gibbs-held-short": StoredRun("gibbs", _student_t, REAL, _HELD | {"warmup": 20}, 30),
    "gibbs-softmax": StoredRun("gibbs", lambda: GP(zoo.softmax()), CLASSES, {}),
    "gibbs-softmax-held": StoredRun(
        "gibbs", lambda: GP(zoo.softmax(), mean="zero"), CLASSES, _HELD | {"plain": True}
    ),
    "mcmc-sa": _mcmc(_gaussian(_CONJUGATE), REAL, "sa", "smmala", "elliptical"),
    "mcmc-aa": _mcmc(lambda: GP(zoo.poisson()), COUNTS, "aa", "hmc", "mh_v1", persistence=0.5),
    "mcmc-asis": _mcmc(_gaussian(K.Linear() + K.White()), REAL, "asis", "mh", "single_site"),
    "mcmc-surr": _mcmc(
        _gaussian(K.RBF(columns=0) * K.RationalQuadratic(columns=1), lambda X: X[:, 1] / 2),
        REAL,
        *("surr", "slice", "hmc"),
        noise="taylor",
    ),
    "mcmc-post-warm-up": _mcmc(_gaussian(), REAL, "post", "mh", "mh_v2", 40, noise="site"),
    "mcmc-pm": _mcmc(_gaussian(K.PoweredExponential(), "zero"), REAL, "pm", None, "hmc_v2"),
    "mcmc-khr": _mcmc(lambda: GP(zoo.probit()), BINARY, "khr", None, "smmala", approximation="ep"),
}
