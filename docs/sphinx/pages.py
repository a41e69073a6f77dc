"""What turns pages that read well in the repository into a site: its menu, links and generated pages."""

import os
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx
from sphinx_gallery.sorting import ExplicitOrder
from typer.main import get_command
from typer.testing import CliRunner

from stilt_bayes.cli import app as command_line

GALLERY = [
    "warming.py",
    "least_cut.py",
    "river.py",
    "lake_study.py",
    "outbreak_counts.py",
    "ice_map.py",
    "map_or_nuts.py",
    "paper_toy.py",
    "paper_korea.py",
    "paper_sicopolis.py",
]
gallery_order = ExplicitOrder(GALLERY)
_ROOT = Path(__file__).resolve().parents[2]
_reference = os.environ.get("STILT_BAYES_REFERENCE_DIR")
# Sphinx reads this from within docs/, but a relative path is meant from the project's root.
ENSEMBLES = _reference and _ROOT / _reference / "ensembles"


def scripts_alone() -> str:
    """A folder with the examples' scripts and nothing else. They run there, as a download would."""
    folder = _ROOT / "build" / "examples"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name in [*GALLERY, "GALLERY_HEADER.rst"]:
        shutil.copy(_ROOT / "examples" / name, folder)
    return str(folder)


def example_arguments(gallery_conf: dict, script_vars: dict) -> list[str]:
    """The folder of an example's data, which only the paper's need."""
    name = Path(script_vars["src_file"]).stem.removeprefix("paper_")
    return [str(ENSEMBLES / name / "original")] if ENSEMBLES else []


def _with_links_to_the_gallery(text: str) -> str:
    """In the repository these lead to the examples' code."""
    text = text.replace("](../examples/)", "](gallery/index.rst)")
    names = "|".join(name.removesuffix(".py") for name in GALLERY)
    return re.sub(rf"\]\(((?:\.\./)*)\.\./examples/({names})\.py\)", r"](\1gallery/\2.rst)", text)


def _menu(index: str) -> str:
    """A table of contents for each heading of the first page, from the links in its list."""
    trees = []
    for section in index.split("\n## ")[1:]:
        links = re.findall(r"^- \[(.+?)\]\((.+?)\.(?:md|rst)\)", section, re.M)
        entries = "\n".join(f"{title} <{page}>" for title, page in links)
        caption = section.splitlines()[0]
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n")
    return "".join(trees)


def _commands() -> str:
    """A section for each command, with its help."""
    sections = []
    for name in get_command(command_line).commands:
        text = CliRunner().invoke(command_line, [name, "--help"], terminal_width=84).output
        block = "".join(f"   {line}\n" for line in text.splitlines())
        sections.append(f"\n{name}\n{'-' * len(name)}\n\n.. code-block:: text\n\n{block}")
    return "".join(sections)


def _read(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = _with_links_to_the_gallery(source[0])
    if name == "index":
        source[0] += _menu(source[0])
    if name == "reference/commands":
        source[0] += _commands()


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
