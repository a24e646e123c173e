"""Plots of fits and likelihoods. Each returns its matplotlib axes, and draws on `ax` if given."""

from autoconj.results.plots.fits import fit, probabilities, weights
from autoconj.results.plots.likelihoods import likelihood
from autoconj.results.plots.survival_curves import survival
from autoconj.results.plots.traces import trace

__all__ = ["fit", "likelihood", "probabilities", "survival", "trace", "weights"]
