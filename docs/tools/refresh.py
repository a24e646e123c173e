"""Regenerates the output and pictures that the manual stores: `python -m docs.tools.refresh`.

Name pages or notebooks to refresh only those.
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import nbformat
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

from docs.tools.examples import PAGES, ROOT, run, stores_output


def refresh_page(page: Path) -> None:
    old = page.read_text(encoding="utf-8")
    pieces, position = [], 0
    for outcome in run(page, {}):
        if outcome.stored["printed"] is not None:
            start, end = outcome.stored.span("printed")
            pieces += [old[position:start], outcome.printed]
            position = end
        if picture := outcome.stored["picture"]:
            if outcome.figure is None:
                raise ValueError(f"In {page.name}, the example before {picture} draws nothing.")
            save_small(outcome.figure, page.parent / picture)
    page.write_text("".join([*pieces, old[position:]]), encoding="utf-8")


def save_small(figure: Figure, path: Path) -> None:
    """A palette makes a plot's PNG about a third of the size."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    palette = Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    palette.save(path, optimize=True)


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=lambda text: Path(text).resolve())
    everything = [*filter(stores_output, PAGES), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    for path in parser.parse_args().paths or everything:
        print(path.name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            (refresh_notebook if path.suffix == ".ipynb" else refresh_page)(path)


if __name__ == "__main__":
    main()
