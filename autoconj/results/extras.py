"""Optional dependencies, imported when first needed."""

import warnings
from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        with warnings.catch_warnings():
            # ArviZ 0.23 announces its next version on import. Both versions work here.
            warnings.filterwarnings("ignore", category=FutureWarning)
            return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which failed to import ({error}). "
            f'From the autoconj checkout, run: pip install ".[{extra}]"'
        ) from error
