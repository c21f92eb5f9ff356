"""Turns figures and tables into one HTML file that opens in any browser, with no network.

Every report extends templates/base.html, which embeds the style sheet and plotly's script. The templates escape each
text that they are given, so a user's names and units stay text.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from controller.report.plots import Figure


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already formatted. The note stands below it."""

    headings: list[str]
    rows: list[list[str]]
    note: str = ""


def plotly_script() -> Path:
    """Return the path of plotly.js, which hatch_build.py puts into the wheel."""
    return Path(str(files("weight_dpc_plotly") / "plotly.min.js"))


def render_document(template: str, title: str, figures: Mapping[str, Figure], **values: Any) -> str:
    """Fill in a template, and return the HTML.

    Args:
        template: The name of a file in templates/.
        title: The document's title.
        figures: The figures, each by the id of the element in which it is to be drawn.
        values: Whatever else the template shows.
    """
    environment = Environment(loader=PackageLoader("controller.report"), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(
        title=title,
        figures=figures,
        plotly_script=plotly_script().read_text(encoding="utf-8"),
        version=version("weight-dpc"),
        **values,
    )
