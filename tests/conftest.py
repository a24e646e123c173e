import pytest

from autoconj.runtime import numerics


@pytest.fixture
def float64():
    """For tests of internal functions, which expect an entry point to have enabled float64."""
    with numerics():
        yield
