"""Seeds, callbacks, Ctrl-C, checkpoints and memory maps."""

import tracemalloc

import numpy as np
import pytest

import autoconj
from tests.approximate.sparse_cases import (
    MANY,
    assert_same_fit,
    error,
    minibatch_fit,
    noisy,
    reference_fit,
)


def interrupt_at(last):
    def callback(step, fit):
        if step == last:
            raise KeyboardInterrupt

    return callback


def mapped(folder, **arrays):
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    return [np.load(folder / f"{name}.npy", mmap_mode="r") for name in arrays]


def test_a_callback_sees_usable_fits_and_changes_nothing():
    seen = []
    fit = minibatch_fit(*noisy(MANY), callback=lambda *arguments: seen.append(arguments))
    assert_same_fit(fit, reference_fit())
    assert [step for step, _ in seen[:3]] == [25, 50, 75]
    assert error(seen[3][1]) < 0.1
    assert_same_fit(seen[-1][1], fit)


def test_a_callback_can_stop_the_fit_and_the_seed_matters():
    fit = minibatch_fit(*noisy(MANY), callback=lambda step, fit: step >= 50, seed=1)
    assert len(fit.elbo_trace) == 50 and not fit.converged
    assert fit.elbo != reference_fit().elbo_trace[49]


def test_too_few_steps_warn():
    with pytest.warns(autoconj.ConvergenceWarning, match="7 steps") as caught:
        fit = minibatch_fit(*noisy(MANY), steps=7)
    assert not fit.converged and fit.elbo < reference_fit().elbo
    assert caught[0].filename.endswith("sparse_cases.py")


def test_ctrl_c_returns_the_work_so_far_and_a_checkpoint_resumes_it(tmp_path):
    X, y = noisy(MANY)
    path, steps = tmp_path / "run", []
    with pytest.warns(autoconj.InterruptedWarning, match="100 steps"):
        partial = minibatch_fit(X, y, checkpoint=path, callback=interrupt_at(100))
    assert error(partial) < 0.1
    resumed = minibatch_fit(X, y, checkpoint=path, callback=lambda step, fit: steps.append(step))
    assert steps[0] == 125
    assert_same_fit(resumed, reference_fit())
    assert_same_fit(minibatch_fit(X, y, checkpoint=path), reference_fit())


def test_a_checkpoint_refuses_another_run(tmp_path):
    X, y = noisy(30_000)
    options = {"checkpoint": tmp_path / "run", "callback": lambda step, fit: True}
    minibatch_fit(X, y, **options)
    with pytest.raises(ValueError, match="other options .*seed"):
        minibatch_fit(X, y, seed=1, **options)
    y[-1] += 1
    with pytest.raises(ValueError, match="other data"):
        minibatch_fit(X, y, **options)


def test_a_memory_map_gives_the_same_fit(tmp_path):
    X, y = noisy(MANY)
    assert_same_fit(minibatch_fit(*mapped(tmp_path, X=X, y=y)), reference_fit())


def test_a_memory_map_is_checked_throughout(tmp_path):
    X, y = noisy(600_000)
    X[555_555, 1] = np.nan
    with pytest.raises(ValueError, match="column 1.*555,?555"):
        minibatch_fit(*mapped(tmp_path, X=X, y=y))


@pytest.mark.slow
def test_a_memory_map_is_never_copied_whole(tmp_path):
    X, y = noisy(2_000_000)
    on_disk = mapped(tmp_path, X=X.astype(np.float32), y=y.astype(np.float32))
    reference_fit()
    tracemalloc.start()
    fit = minibatch_fit(*on_disk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert error(fit) < 0.01
