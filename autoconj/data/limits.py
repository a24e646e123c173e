"""The sizes beyond which a call is refused at once, instead of running out of memory later."""

import os
from contextlib import suppress
from pathlib import Path

MAX_DENSE_ROWS = 20_000
MAX_ARRAY_BYTES = 8 * 10**9
# The kernel matrix, a factor, an inverse, a gradient and XLA's working copies.
DENSE_MATRICES = 6


def check_dense(rows: int, method: str, copies: int = 1) -> None:
    """Refuse a method that factorises rows x rows matrices, for `copies` chains at a time."""
    needed = 8 * DENSE_MATRICES * copies * rows**2
    if rows > MAX_DENSE_ROWS:
        limit = f"its limit is {MAX_DENSE_ROWS:,} rows"
    elif needed > (memory := machine_memory()):
        limit = f"this machine has {_gigabytes(memory)}"
    else:
        return
    raise ValueError(
        f"{method} on {rows:,} rows would need about {_gigabytes(needed)} of memory, and {limit}. "
        "Use autoconj.svi, which takes any number of rows."
    )


def check_draws(chains: int, draws: int, width: int) -> None:
    """Refuse to keep `chains` x `draws` draws of `width` numbers each."""
    check_array(
        chains * draws * width,
        f"Keeping {chains:,} chains of {draws:,} draws of {width:,} values",
        "Keep fewer draws (thin= runs as long and stores less), or use autoconj.svi.",
    )


def check_array(numbers: int, what: str, remedy: str) -> None:
    """Refuse an array of float64 `numbers`. Half the memory is left free, for one copy of it."""
    limit = min(MAX_ARRAY_BYTES, machine_memory() / 2)
    if 8 * numbers > limit:
        raise ValueError(
            f"{what} would need {_gigabytes(8 * numbers)} of memory, "
            f"and the limit is {_gigabytes(limit)}. {remedy}"
        )


def machine_memory() -> float:
    """Bytes of memory in this machine or container; infinite where the system does not say."""
    sizes = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
