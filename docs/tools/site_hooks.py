"""MkDocs hooks that put the README and the notebooks on the site.

Links are written to work in the repository. Those that lead into or out of docs/ are redirected
here, before MkDocs checks them.
"""

import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter
from traitlets.config import Config

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    contents = {"index.md": readme.replace("](docs/", "](")}
    for path in NOTEBOOKS:
        contents |= notebook_files(path)
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link to a notebook leads to its page."""
    return re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def notebook_files(path: Path) -> dict[str, str | bytes]:
    """A notebook's page and pictures, from its stored outputs."""
    # Typeset output would need a script from another host, so the plain text is shown.
    preferred = {"NbConvertBase": {"display_data_priority": ["image/png", "text/plain"]}}
    page, resources = MarkdownExporter(config=Config(preferred)).from_notebook_node(
        nbformat.read(path, as_version=4), {"unique_key": path.stem}
    )
    page = page.replace("](../docs/", "](../") + f"\n[Download this notebook]({path.name})\n"
    found = {f"{path.stem}.md": page, path.name: path.read_bytes(), **resources["outputs"]}
    return {f"notebooks/{name}": content for name, content in found.items()}
