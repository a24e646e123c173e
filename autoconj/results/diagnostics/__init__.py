"""Diagnostics of Markov chains: R-hat, effective sample sizes, a verdict, and export to ArviZ."""

from autoconj.results.diagnostics.chains import ess_bulk, ess_tail, rhat

__all__ = ["ess_bulk", "ess_tail", "rhat"]
