"""The SVG files of figures, read back as XML."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from controller.report.plots import PlotRow, StackedPlot, single_plot
from controller.report.svg import figure_svg

SVG = "{http://www.w3.org/2000/svg}"


@pytest.mark.parametrize(
    ("axis", "values", "labels"),
    [
        ({}, [0, 2, 6], ["0", "2", "6"]),
        ({"type": "log"}, [2, 10, 50], ["2", "10", "50"]),
        ({"type": "log"}, [0.01, 1, 1000], ["10⁻²", "10⁰", "10³"]),
        ({"type": "category", "categoryarray": ["b", "2", "a"]}, ["a", "b", "2"], ["a", "b", "2"]),
    ],
)
def test_each_point_stands_above_the_label_of_its_value(axis, values, labels):
    trace = {"x": values, "y": [700] * 3, "mode": "markers", "marker": {"color": "black", "size": 9}}
    figure = single_plot([trace], "x", "y")
    figure["layout"]["xaxis"] |= axis
    root = ElementTree.fromstring(figure_svg(figure, 300, 200))
    places = {text.text: text.get("x") for text in root.iter(f"{SVG}text") if text.get("text-anchor") == "middle"}
    assert [circle.get("cx") for circle in root.iter(f"{SVG}circle")] == [places[label] for label in labels]


def test_a_line_breaks_at_a_gap_and_names_stay_text():
    name = "<script>&amp;</b>"
    plot = StackedPlot([PlotRow(name), PlotRow("empty")], 4)
    plot.line(0, np.arange(5.0), np.array([1, 2, np.nan, 2, 1]), name, color="red")
    plot.line(1, np.arange(5.0), np.full(5, np.nan))
    root = ElementTree.fromstring(figure_svg(plot.figure(), 600, 300))
    line = next(path for path in root.iter(f"{SVG}path") if path.get("stroke") == "red")
    assert re.findall("[ML]", line.get("d")) == list("MLML")
    assert [text.text for text in root.iter(f"{SVG}text")].count(name) == 2
