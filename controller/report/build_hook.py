"""The build hook that puts plotly's JavaScript into the wheel.

The page and the reports draw with plotly.js, a single script of 5 MB. The Python package that carries it takes 73 MB,
and weight-dpc uses nothing else of it. So plotly is required only to build, and this hook copies the script and its
licence from there.

The two files go into a folder of their own, beside the `controller` package. An editable install then gets them in the
same place as an ordinary one, and nothing is written into the checkout.
"""

from importlib.metadata import distribution
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# controller/report/render.py looks for the script in the folder of this name.
FOLDER = "weight_dpc_plotly"


class PlotlyScriptHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        plotly_files = {file.name: file for file in distribution("plotly").files or ()}
        for name in ("plotly.min.js", "LICENSE.txt"):
            build_data["force_include"][str(plotly_files[name].locate())] = f"{FOLDER}/{name}"
