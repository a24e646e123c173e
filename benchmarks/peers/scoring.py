"""The one rule that scores every library: held-out negative log predictive density."""

import numpy as np
from scipy import special, stats

from benchmarks.peers.protocol import DEGREES_OF_FREEDOM


def logistic_score(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    """Labels are 0 or 1. The latent value is integrated out on a fine grid."""
    z = np.linspace(-8, 8, 321)
    f = mean[:, None] + np.sqrt(np.maximum(variance, 0))[:, None] * z
    probability = special.expit((2 * y - 1)[:, None] * f) @ special.softmax(-(z**2) / 2)
    return float(-np.mean(np.log(np.maximum(probability, np.finfo(float).tiny))))


def student_t_score(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, scale: float) -> float:
    """Student-t noise is Gaussian given a gamma precision, which is integrated out on a grid."""
    half, log_precision = DEGREES_OF_FREEDOM / 2, np.linspace(-24, 4, 113)
    log_weights = special.log_softmax(half * (log_precision - np.exp(log_precision)))
    spread = np.sqrt(np.maximum(variance, 0)[:, None] + scale**2 * np.exp(-log_precision))
    terms = stats.norm.logpdf((y - mean)[:, None], scale=spread) + log_weights
    return float(-np.mean(special.logsumexp(terms, axis=1)))
