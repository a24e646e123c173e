"""autoconj in a host process: its caches stay bounded, and the host's settings do no harm."""

import io
import linecache
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import autoconj
from autoconj import kernels, programs
from autoconj.likelihood import emitted
from autoconj.runtime import numerics
from tests.small_fits import NEW, X, Y, fit, fits, from_zoo

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.first  # it empties the caches that other tests share, and walks the whole heap
@pytest.mark.parametrize(("limit", "size"), [("MOST_NEW_PROGRAMS", 5), ("MOST_NEW_MAPS", 100)])
def test_programs_and_maps_stay_bounded_and_the_users_are_kept(limit, size, monkeypatch):
    traces = []

    @jax.jit
    def users(x):
        traces.append(x)
        return jax.numpy.sin(x)

    users(1.0)
    likelihood = from_zoo("student_t")
    programs.release_programs()
    monkeypatch.setattr("autoconj.runtime._process_state._budget", programs.ProgramBudget())
    monkeypatch.setattr(programs, limit, size)
    count = programs.count_programs if limit == "MOST_NEW_PROGRAMS" else programs.count_maps
    counts = [count()]
    for rows in range(2, 40):
        likelihood.log_prob(np.zeros(rows), 0.0)
        counts.append(count())
    assert max(counts) - counts[0] <= 2 * size
    before = programs.count_programs()
    users(1.0)
    assert len(traces) == 1 and programs.count_programs() == before


def test_the_source_of_a_discarded_likelihood_is_not_kept():
    before = set(linecache.cache)
    module = emitted.load.__wrapped__("NAME = 'discarded'")
    (filename,) = set(linecache.cache) - before
    del module
    assert filename not in linecache.cache


@fits(["cavi"], slow=["svi", "gibbs", "ep"])
def test_a_host_that_raises_on_floating_point_errors_and_has_no_stderr(method, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with np.errstate(all="raise"), jax.debug_nans(True):
        result = fit(method, X, Y, brief=True, progress=True)
        far = np.r_[NEW, 1e3 * NEW]
        low, high = result.predict_interval(far)
        assert (low < high).all() and np.isfinite(result.log_density(far, 1e3 * low)).all()
        assert method in str(result.summary())
        assert np.geterr()["under"] == "raise"


def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


def test_blas_is_limited_and_restored_whichever_threads_call():
    program = "from tests.test_runtime import overlapping_calls; overlapping_calls()"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=environment, check=True)


def overlapping_calls():
    """In a new process, where no other test's background thread can hold the limit."""
    before = blas_threads()
    with numerics():
        assert blas_threads() == {1}
    with ThreadPoolExecutor(1) as other:
        theirs = numerics()
        other.submit(theirs.__enter__).result()
        assert blas_threads() == {1}
        with numerics():
            other.submit(theirs.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == before
        other.submit(threadpool_limits, 1).result()  # the host's own limits still work
        assert blas_threads() == {1}


def test_a_closed_stderr_shows_no_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", closed := io.StringIO())
    closed.close()
    assert fit("cavi", X, Y, progress=True).converged


def test_a_failed_import_shows_its_cause(monkeypatch):
    def broken(name):
        raise AttributeError("module 'jax.core' has no attribute 'mapped_aval'")

    monkeypatch.setattr(autoconj, "import_module", broken)
    with pytest.raises(ImportError, match="Likelihood failed to load.*mapped_aval"):
        from autoconj import Likelihood  # noqa: F401


def test_a_pickled_model_needs_no_new_program():
    """A cluster sends the model with every task, and JAX compiles for each new tree structure."""
    kernel = kernels.Matern32() + kernels.Periodic() * kernels.Linear()
    model = autoconj.GP(from_zoo("student_t"), kernel, mean="linear")
    sent = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf, model)))
    assert jax.tree.structure(sent) == jax.tree.structure(model)
