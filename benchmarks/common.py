"""What the benchmarks share: data sets, command-line options and Markdown reports.

Only NumPy is needed, so the peers' environments can import this module too.
"""

import argparse
import json
import multiprocessing
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "docs" / "results"
STORED_RUNS = ROOT / "benchmarks" / ".curves"

SHORT_NAMES = {
    "airline": "airline_delays",
    "boston": "boston_housing",
    "coal": "coal_mining_disasters",
    "covtype": "covtype_100k",
    "heart": "heart_statlog",
    "higgs": "higgs_7500",
    "magic": "magic_gamma",
    "pima": "pima_diabetes",
    "protein": "protein_casp",
    "redwood": "redwood_full",
    "skin": "skin_segmentation",
    "spect": "spect_heart",
    "wisconsin": "breast_cancer_wisconsin",
}


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--data`, the folder of CSV files, and `--out`, the folder for reports."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, required=True, help="folder of the data sets")
    options.add_argument("--out", type=Path, default=RESULTS, help="folder for the reports")
    return options


def read_table(folder: Path | str, name: str) -> np.ndarray:
    """Every column of a data set, given by its short name or by its file's stem."""
    stem = SHORT_NAMES.get(name, name)
    for suffix in (".csv", ".csv.gz"):
        path = Path(folder) / (stem + suffix)
        if path.exists():
            return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")
    raise SystemExit(f"{folder} holds neither {stem}.csv nor {stem}.csv.gz: check --data.")


def load(folder: Path | str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Raw inputs and target (the last column). Covtype becomes type 2 against the rest."""
    table = read_table(folder, name)
    X, y = table[:, :-1], table[:, -1]
    return X, (y == 2).astype(float) if name == "covtype" else y


def split(X: np.ndarray, y: np.ndarray, held_out: int, seed: int = 0) -> Split:
    """Shuffle the rows and hold `held_out` of them out."""
    order = np.random.default_rng(seed).permutation(len(y))
    test, train = order[:held_out], order[held_out:]
    return Split(X[train], y[train], X[test], y[test])


def standardise(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """Centre and scale each column by the moments of `like`; constant columns are only centred."""
    like = values if like is None else like
    spread = like.std(axis=0)
    return (values - like.mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def store(path: Path, record: dict[str, object]) -> None:
    """Keep one run's figures as JSON. An interruption leaves no half-written file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record))
    partial.replace(path)


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    """So that the call pays for its own imports and compilation, and has its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, getrusage starts a new process at its parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource  # Windows lacks it, and the other benchmarks do not need it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def hardware() -> str:
    """One sentence on the machine, for the foot of a report."""
    processor = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":", 1)[1].strip() if names else processor
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counted = f"{cores} core{'s' * (cores != 1)}"
    return f"Measured on {counted} ({processor}), Python {platform.python_version()}."


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats are shown to three significant digits."""

    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(_cell(cell) for cell in cells) + " |"

    return "\n".join([line(header), line(["---"] * len(header)), *map(line, rows)])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def spread(values: Sequence[float], form: str | None = None) -> str:
    """The median, and in brackets the range of several values."""
    if not len(values):
        return ""
    ends = np.quantile(values, [0, 0.5, 1]).tolist()
    low, middle, high = (format(value, form) if form else _cell(value) for value in ends)
    return middle if len(values) == 1 else f"{middle} ({low} to {high})"


def table_of_spreads(
    header: Sequence[str], runs: Sequence[Sequence[Sequence[Any]]], *forms: str | None
) -> str:
    """One table from the rows of several runs. Text must agree, and numbers give their `spread`.

    `forms` are the formats of the last columns.
    """
    forms = (None,) * (len(header) - len(forms)) + forms

    def merged(form: str | None, *cells: Any) -> str:
        if not isinstance(cells[0], str):
            return spread(cells, form)
        if len(set(cells)) > 1:
            raise ValueError(f"The runs' rows differ: {cells}.")
        return cells[0]

    rows = [list(map(merged, forms, *row)) for row in zip(*runs, strict=True)]
    return table(header, rows)


def spread_note(count: int, runs: str = "seeds") -> str:
    return f"Each figure is the median over {count} {runs}, with the range in brackets."


def write_report(name: str, title: str, *blocks: str, out: Path = RESULTS) -> Path:
    """Write paragraphs and tables to `out/name.md`, with the hardware line, and print them."""
    text = "\n\n".join([f"# {title}", *(block.strip() for block in blocks), hardware()]) + "\n"
    out.mkdir(parents=True, exist_ok=True)
    path = out / f"{name}.md"
    path.write_text(text, encoding="utf-8")
    print(text)
    return path
