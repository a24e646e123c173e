import jax
import pytest

from autoconj.runtime import _process_state, numerics


def pytest_collection_modifyitems(items):
    """The optimised tests run together, since each change of mode empties the caches."""
    early = "first", "optimised"
    items.sort(key=lambda item: [item.get_closest_marker(name) is None for name in early])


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
def compile_quickly(request):
    """Most tests would spend most of their time in XLA's optimiser."""
    option = "jax_disable_most_optimizations"
    is_quick = request.node.get_closest_marker("optimised") is None
    if jax.config.read(option) != is_quick:
        jax.clear_caches()  # JAX would reuse programs of the other mode, which round differently
        jax.config.update(option, is_quick)
