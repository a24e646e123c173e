"""The sizes beyond which a call is refused at once, instead of running out of memory later."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# One factorisation of this many rows is 3e12 operations, and a fit needs hundreds of them.
MAX_DENSE_ROWS = 20_000
# A prediction factorises a matrix of this size for each row.
MOST_NEIGHBOURS = 512
# A larger single array is more likely a mistyped option than a wish.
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
    """Bytes of memory in this machine, or in its container or batch job if that has less."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> list[int]:
    """The memory limits of this process's control groups and their parents, version 1 or 2."""
    groups = {PurePosixPath("/")}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(path), *PurePosixPath(path).parents}
    limits = []
    for group in groups:
        for file in f"{group}/memory.max", f"memory{group}/memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # no such group, or "max"
                limits.append(int((root / f"sys/fs/cgroup/{file}").read_text()))
    return limits


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
