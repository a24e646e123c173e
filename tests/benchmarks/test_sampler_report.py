"""A sampler that failed yields no figure and no ratio, and the report says why."""

import numpy as np
from scipy import signal

from benchmarks.samplers.report import rate_cell, ratio_cell
from benchmarks.samplers.runs import Measured, scored


def test_runs_that_did_not_mix_or_finish_are_failures():
    noise = np.random.default_rng(0).normal(size=(2, 500, 2))
    assert scored(noise, 2.0).failure is None
    assert scored(noise + [[[0]], [[1]]], 2.0).failure == "did not converge"
    assert scored(signal.lfilter([1], [1, -0.95], noise, axis=1), 2.0).failure == "did not converge"
    assert scored(noise[:, :0], 2.0).failure == "did not finish warm-up"


def test_ratios_pair_the_seeds_and_need_every_run_to_converge():
    ours = {seed: Measured(None, 10.0, ess) for seed, ess in enumerate([4000.0, 6000.0, 9000.0])}
    theirs = {seed: Measured(None, 10.0, 1000.0) for seed in range(3)}
    assert ratio_cell(ours, theirs) == "6 (4 to 9)"
    theirs[1] = Measured("crashed")
    assert ratio_cell(ours, theirs) == ratio_cell(theirs, ours) == "no ratio"
    assert rate_cell(theirs) == "100 (100 to 100); crashed in 1 of 3"
