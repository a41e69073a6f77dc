"""Equations as MathML, which browsers set by themselves. So the site needs no script and no network."""

import re
import shutil
from importlib import resources
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def _mathml(node: nodes.Element, display: str) -> str:
    # The converter leaves no space around a function's name, unless it is told that it is one.
    latex = re.sub(r"\\(log|exp|det)\b", r"\\operatorname{\1}", node.astext())
    mathml = convert(latex, display=display)
    # It also spaces bars and slashes as operators, and the sign for "is distributed as" as a letter.
    mathml = re.sub(r"<mo[^>]*>(\||/|&#x0007C;|&#x0002F;)</mo>", r"<mi>\1</mi>", mathml)
    mathml = re.sub(r"<m[io]>(~|&#x0007E;)</m[io]>", "<mo>&#x223C;</mo>", mathml)
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        logging.getLogger(__name__).warning("unknown LaTeX: %s", unknown, location=node)
    return mathml


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation" tabindex="0">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _copy_font(app: Sphinx, error: Exception | None) -> None:
    """Not every system has a font for mathematics. STIX Two is under the SIL Open Font License."""
    if error is None and app.builder.format == "html":
        font = resources.files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"
        shutil.copy(str(font), Path(app.outdir) / "_static")


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("build-finished", _copy_font)
    return {"parallel_read_safe": True}
