"""Draws a figure of the plot builder as an SVG file for a printed paper, with no browser.

It reads the same `data` and `layout` that plotly.js does, but only what a campaign's figures use: lines and markers on
one horizontal axis and any number of vertical ones, headings, horizontal lines and a legend. Lengths are in pixels, of
which 96 make an inch. Text stays text, so that a drawing program can edit it.
"""

import html
import math
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from controller.arrays import Array
from controller.report.plots import Figure, PlotlyTrace

# A journal's page is 18 cm wide, and one of its two columns is 8.7 cm wide.
PAGE_WIDTH, COLUMN_WIDTH = 680, 328

_FONT_SIZE = 11  # This is about 8 points, the size of a caption.
_LETTER_WIDTH = 0.58 * _FONT_SIZE  # No font is at hand to measure a text, so it gets this much for each letter.
_LINE_HEIGHT = 15
_TICK_LENGTH = 4
_LEGEND_SAMPLE = 30  # The line before a name in the legend is long enough to show its dashes.
_AXIS_MARGIN = 0.05  # An axis extends beyond its values by this fraction of their range.
_MOST_INTERVALS = 7  # An axis has at most this many intervals between its ticks.
_MOST_DIVIDED_DECADES = 2  # A logarithmic axis with more decades than this marks only the powers of ten.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def figure_svg(figure: Figure, width: int, height: int) -> str:
    """Return the text of an SVG file. `height` leaves out the legend, which takes as many lines as it needs."""
    layout, traces = figure["layout"], figure["data"]
    x_axis = _Axis(layout["xaxis"], [value for trace in traces for value in trace["x"]])
    y_values: dict[str, list[Any]] = {}
    for trace in traces:
        y_values.setdefault(trace.get("yaxis", "y"), []).extend(trace["y"])
    y_axes = {name: _Axis(layout[name.replace("y", "yaxis")], values) for name, values in y_values.items()}

    # The margins are as wide as the labels that stand in them.
    has_y_title = any(axis.title for axis in y_axes.values())
    left = max(_width_of(axis.labels()) for axis in y_axes.values()) + (28 if has_y_title else 12)
    beside_lines = [note["text"] for note in layout["annotations"] if note["yref"] != "paper"]
    x_labels = x_axis.labels()
    right = max(_width_of(beside_lines), _width_of(x_labels) / 2) + 10
    # Long names widen the figure, so that they neither squeeze the plot nor run into each other.
    width = max(width, round(left + right + max(COLUMN_WIDTH / 2, len(x_labels) * (_width_of(x_labels) + 4))))
    top, bottom = 20 if layout["annotations"] else 8, height - 38
    x_axis.place(left, width - right)
    for axis in y_axes.values():
        axis.place(bottom, top)

    canvas = _Canvas()
    for axis in y_axes.values():
        _draw_axes(canvas, x_axis, axis, is_lowest=axis.start == max(each.start for each in y_axes.values()))
    for trace in traces:
        y_axis = y_axes[trace.get("yaxis", "y")]
        _draw_trace(canvas, trace, x_axis.pixels(trace["x"]), y_axis.pixels(trace["y"]))
    for shape in layout["shapes"]:
        y = y_axes[shape["yref"]].pixels([shape["y0"]])[0]
        canvas.line([left, width - right], [y, y], shape["line"])
    for note in layout["annotations"]:
        if note["yref"] == "paper":
            canvas.text(note["text"], left, bottom + note["y"] * (top - bottom) - 9)
        else:
            canvas.text(note["text"], width - right + 4, y_axes[note["yref"]].pixels([note["y"]])[0])
    legend = [trace for trace in traces if layout["showlegend"] and trace.get("showlegend")]
    return canvas.finish(*_draw_legend(canvas, legend, width, height))


class _Axis:
    """Maps values to pixels, on a linear or a logarithmic scale, or by their place in a list of categories."""

    def __init__(self, layout: dict[str, Any], values: Sequence[Any]) -> None:
        self.title = layout.get("title", {}).get("text", "")
        self.start = self.end = 0.0  # These are the pixels of the axis's ends, once it has been placed.
        self._kind, self._domain = layout.get("type", "linear"), layout.get("domain", [0, 1])
        self._categories = layout.get("categoryarray", [])
        scaled = self._scaled(values)
        known = scaled[np.isfinite(scaled)].tolist() or [0.0]
        from_zero = self._kind == "linear" and layout.get("rangemode") == "tozero"
        low, high = min([*known, 0.0] if from_zero else known), max(known)
        margin = 0.5 if self._kind == "category" else _AXIS_MARGIN * (high - low or abs(high) or 1)
        self._low: float = 0.0 if from_zero and not low else low - margin
        self._high: float = high + margin
        if "range" in layout:
            self._low, self._high = layout["range"]
        self._shows_powers = self._kind == "log" and high - low > _MOST_DIVIDED_DECADES
        if self._shows_powers:
            self._low, self._high = math.floor(low), math.ceil(high)

    def place(self, start: float, end: float) -> None:
        """Give the axis its share of the pixels from `start` to `end`."""
        self.start, self.end = (start + share * (end - start) for share in self._domain)

    def pixels(self, values: Sequence[Any]) -> Array:
        fractions = (self._scaled(values) - self._low) / (self._high - self._low)
        return np.asarray(self.start + fractions * (self.end - self.start))

    def ticks(self) -> list[Any]:
        """Return the values to mark, which are a few round numbers."""
        if self._kind == "category":
            return list(self._categories)
        if self._kind == "log":
            stride = math.ceil((self._high - self._low) / _MOST_INTERVALS)
            powers = range(math.floor(self._low), math.ceil(self._high) + 1, stride)
            if self._shows_powers:
                return [10.0**power for power in powers]
            values = [digit * 10.0**power for power in powers for digit in (1, 2, 5)]
            return [value for value in values if self._low <= math.log10(value) <= self._high]
        least_step = (self._high - self._low) / _MOST_INTERVALS
        power = 10.0 ** math.floor(math.log10(least_step))
        step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least_step)
        return [count * step for count in range(math.ceil(self._low / step), math.floor(self._high / step) + 1)]

    def labels(self) -> list[str]:
        if self._shows_powers:
            return ["10" + str(round(math.log10(tick))).translate(_SUPERSCRIPTS) for tick in self.ticks()]
        return [tick if isinstance(tick, str) else f"{tick:g}".replace("-", "−") for tick in self.ticks()]

    def _scaled(self, values: Sequence[Any]) -> Array:
        if self._kind == "category":
            return np.array([self._categories.index(value) for value in values], dtype=float)
        numbers = np.array(values, dtype=float)
        return np.log10(numbers) if self._kind == "log" else numbers


class _Canvas:
    """The elements of one SVG file."""

    def __init__(self) -> None:
        font = {"font-family": "Helvetica, Arial, sans-serif", "font-size": str(_FONT_SIZE)}
        self._root = ElementTree.Element("svg", font, xmlns="http://www.w3.org/2000/svg")
        self.add("rect", width="100%", height="100%", fill="white")

    def add(self, tag: str, **attributes: Any) -> ElementTree.Element:
        texts = {
            name.replace("_", "-"): f"{value:.5g}" if isinstance(value, float) else str(value)
            for name, value in attributes.items()
        }
        return ElementTree.SubElement(self._root, tag, texts)

    def text(self, markup: str, x: float, y: float, anchor: str = "start", **attributes: Any) -> None:
        """Write a text of the plot builder, which is escaped for plotly, with its middle at the height `y`."""
        baseline = y + 0.35 * _FONT_SIZE
        self.add("text", x=x, y=baseline, text_anchor=anchor, **attributes).text = _plain(markup)

    def line(self, x: Sequence[float] | Array, y: Sequence[float] | Array, style: dict[str, Any], **more: Any) -> None:
        """Draw a line in the style of a plotly line. It breaks wherever `y` is NaN."""
        steps, pen = [], "M"
        for across, down in zip(x, y, strict=True):
            if not math.isnan(down):
                steps.append(f"{pen}{across:.1f},{down:.1f}")
            pen = "M" if math.isnan(down) else "L"
        dash = style.get("dash", "solid")
        stroke = {
            "stroke": style["color"],
            "stroke_width": 0.75 * style["width"],  # Print shows a finer line than a screen does.
            "stroke_dasharray": {"solid": "none", "dot": "2,2"}.get(dash, dash.replace("px", "")),
        }
        self.add("path", d="".join(steps), fill="none", stroke_linejoin="round", **stroke, **more)

    def finish(self, width: int, height: int) -> str:
        self._root.attrib |= {"width": f"{0.75 * width}pt", "height": f"{0.75 * height}pt"}
        self._root.set("viewBox", f"0 0 {width} {height}")
        ElementTree.indent(self._root)
        return ElementTree.tostring(self._root, encoding="unicode") + "\n"


def _draw_axes(canvas: _Canvas, x_axis: _Axis, y_axis: _Axis, *, is_lowest: bool) -> None:
    """Draw the two axes of one plot. Plots that stand above each other share the labels of the lowest."""
    black, grid = {"color": "black", "width": 1}, {"color": "#e4e4e4", "width": 0.7}
    left, bottom = x_axis.start, y_axis.start
    for label, y in zip(y_axis.labels(), y_axis.pixels(y_axis.ticks()), strict=True):
        canvas.line([left, x_axis.end], [y, y], grid)
        canvas.line([left - _TICK_LENGTH, left], [y, y], black)
        canvas.text(label, left - _TICK_LENGTH - 3, y, "end")
    for label, x in zip(x_axis.labels(), x_axis.pixels(x_axis.ticks()), strict=True):
        canvas.line([x, x], [bottom, bottom + _TICK_LENGTH], black)
        if is_lowest:
            canvas.text(label, x, bottom + 12, "middle")
    canvas.line([left, left, x_axis.end], [y_axis.end, bottom, bottom], black)
    if is_lowest:
        canvas.text(x_axis.title, (left + x_axis.end) / 2, bottom + 28, "middle")
    if y_axis.title:
        middle = (bottom + y_axis.end) / 2
        canvas.text(y_axis.title, 8, middle, "middle", transform=f"rotate(-90 8 {middle:.1f})")


def _draw_trace(canvas: _Canvas, trace: PlotlyTrace, x: Array, y: Array) -> None:
    if "lines" in trace["mode"]:
        canvas.line(x, y, trace["line"], opacity=trace.get("opacity", 1))
    if "markers" in trace["mode"]:
        marker = trace["marker"]
        fill = "none" if marker.get("symbol") == "circle-open" else marker["color"]
        for across, down, size in zip(x, y, np.resize(marker["size"], len(x)), strict=True):
            if size and not math.isnan(down):
                canvas.add("circle", cx=across, cy=down, r=size / 3, fill=fill, stroke=marker["color"])


def _draw_legend(canvas: _Canvas, traces: Sequence[PlotlyTrace], width: int, top: int) -> tuple[int, int]:
    """Draw the legend in columns below `top`, and return the width and the height of the whole figure."""
    entry_width = round(_LEGEND_SAMPLE + _width_of([trace["name"] for trace in traces])) + 16
    columns = max(min(width // entry_width, len(traces)), 1)
    left = max(width - columns * entry_width, 0) / 2 + 6
    for index, trace in enumerate(traces):
        row, column = divmod(index, columns)
        x, y = left + column * entry_width, top + (row + 0.5) * _LINE_HEIGHT
        canvas.line([x, x + _LEGEND_SAMPLE], [y, y], trace["line"])
        canvas.text(trace["name"], x + _LEGEND_SAMPLE + 4, y)
    return max(width, entry_width), top + math.ceil(len(traces) / columns) * _LINE_HEIGHT + 2


def _plain(markup: str) -> str:
    return html.unescape(markup.removeprefix("<b>").removesuffix("</b>"))


def _width_of(texts: Sequence[str]) -> float:
    """Estimate the width of the longest text."""
    return _LETTER_WIDTH * max((len(_plain(text)) for text in texts), default=0)
