import jax
import pytest

from autoconj.runtime import _process_state, numerics


@pytest.fixture
def float64():
    """For tests of internal functions, which expect an entry point to have enabled float64."""
    with numerics():
        yield


@pytest.fixture(autouse=True)
def programs_outlive_the_test(monkeypatch):
    """Programs are released between tests only, so that a test can count its compilations."""
    _process_state._budget.enforce(busy=False)
    monkeypatch.setattr(_process_state._budget, "enforce", lambda busy: None)


@pytest.fixture(autouse=True)
def short_tests_compile_quickly(request):
    """They spend most of their time in XLA's optimiser. Slow tests compile as users do."""
    is_short = request.node.get_closest_marker("slow") is None
    jax.config.update("jax_disable_most_optimizations", is_short)
