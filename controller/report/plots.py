"""The plot builder, with which every figure of the reports and of the operator's page is made.

A figure is plain data: the dictionary of `data` and `layout` that plotly.js draws in a browser, and that `svg.py`
draws for print. `StackedPlot` puts plots above each other on one time axis, and `side_by_side` puts them next to each
other on one vertical axis. Long series are thinned as they are added, so that the figure of a week is no larger than
that of an hour.
"""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.arrays import Array
from controller.report.render import time_unit
from controller.report.scores import true_stretches

Figure = dict[str, Any]
PlotlyTrace = dict[str, Any]  # Plotly calls each line, set of markers or heat map in a figure a trace.
Style = dict[str, Any]  # These are the attributes of a plotly line, such as its color, width and dash.

INK, GREY, PALE_GREY, RED = "#1d2329", "#59626b", "#9aa2aa", "#c1171c"
_GRID_COLOUR, _TRANSPARENT = "rgba(29,35,41,0.1)", "rgba(0,0,0,0)"

# An axis extends beyond its values by this fraction of their range, so that no line lies on its edge.
_AXIS_MARGIN = 0.06


def with_unit(name: str, unit: str) -> str:
    """Return a title such as "level (cm)", or the name alone if there is no unit."""
    return f"{name} ({unit})" if unit else name


def json_numbers(values: ArrayLike) -> list[float | None]:
    """Round values to seven digits to keep a figure small. JSON has no NaN, so a value that is not finite is None."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in np.asarray(values).tolist()]


def thin(values: Array, buckets: int) -> NDArray[np.intp]:
    """Choose the points of a long series that are worth drawing.

    The series is cut into buckets of equal length, and the least and the greatest value of each are kept, as are both
    ends. Every peak therefore survives. A bucket that holds only NaN keeps one NaN, and so stays a gap in the line.

    Args:
        values: The series, with shape (samples,).
        buckets: How many buckets to cut it into.

    Returns:
        The indices of the chosen points, in ascending order. There are at most 2·buckets + 2.
    """
    count = len(values)
    if count <= 2 * buckets:
        return np.arange(count)
    size = math.ceil(count / buckets)
    by_bucket = np.pad(values, (0, -count % size), constant_values=np.nan).reshape(-1, size)
    missing = np.isnan(by_bucket)
    least = np.where(missing, np.inf, by_bucket).argmin(axis=1)
    greatest = np.where(missing, -np.inf, by_bucket).argmax(axis=1)
    starts = np.arange(0, count, size)
    return np.unique(np.concatenate([[0, count - 1], starts + least, starts + greatest]))


def widened_stretches(flags: NDArray[np.bool_], buckets: int) -> list[tuple[int, int]]:
    """Return the stretches of True, each widened to whole buckets so that one cycle in a week can still be seen."""
    count = len(flags)
    size = max(math.ceil(count / buckets), 1)
    bucket_has_flag = np.pad(flags, (0, -count % size)).reshape(-1, size).sum(axis=1) > 0
    return [(start * size, min(end * size, count)) for start, end in true_stretches(bucket_has_flag)]


class PlotRow(NamedTuple):
    """One plot of a `StackedPlot`. Its height is relative to the other rows', and 1 is about 115 pixels in a report."""

    title: str
    height: float = 1.0


class StackedPlot:
    """Builds a figure of plots that stand above each other and share their time axis.

    Rows count from 0 at the top, and all times are given in seconds. Titles and names may hold a user's text, since
    they are escaped here. A name appears in the legend once, and a click there hides all the traces that share it.
    """

    def __init__(self, rows: Sequence[PlotRow], length: float, x_title: str = "time", buckets: int = 1500) -> None:
        """Lay the rows out, on a time axis whose unit suits a `length` of so many seconds.

        Each line is thinned to `buckets`, as `thin` describes. The default is about one for each pixel of a screen.
        """
        self._buckets, self._unit = buckets, time_unit(length)
        self._traces: list[PlotlyTrace] = []
        self.layout = _layout(
            height=100 + sum(round(115 * row.height) + 30 for row in rows),
            xaxis=_axis(with_unit(x_title, self._unit.symbol), anchor=_y_axis(len(rows) - 1), showgrid=False),
            # Plotly's first vertical axis is hidden. It runs from 0 to 1 behind all the rows, and carries the shading.
            yaxis={"visible": False, "range": [0, 1], "fixedrange": True},
            hovermode="x",
            showlegend=True,
            # The legend stands below the plots, where it may take as many lines as a narrow screen needs.
            legend={"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom", "tracegroupgap": 0},
        )
        # The gap between two rows holds the lower one's title. With more rows each is smaller, so the gap must grow.
        gap = 0.3 if len(rows) < 3 else 0.42
        total_height = sum(row.height for row in rows) + gap * (len(rows) - 1)
        top = 1.0
        for index, row in enumerate(rows):
            bottom = max(top - row.height / total_height, 0)
            self.layout[_y_axis(index, "yaxis")] = _axis(domain=[bottom, top], nticks=round(3 * row.height))
            self.layout["annotations"].append(_heading(row.title, left=0, bottom=top))
            top = bottom - gap / total_height

    def line(self, row: int, time: Array, values: Array, name: str = "", *, opacity: float = 1, **style: Any) -> None:
        """Draw a line, which breaks wherever a value is NaN. `style` holds the attributes of a plotly line."""
        kept = thin(values, self._buckets)
        style = {"color": INK, "width": 1.5} | style
        attributes = {"mode": "lines", "line": style, "opacity": opacity}
        # A value between two gaps has no line to lie on, so it gets a dot.
        known = np.pad(np.isfinite(values[kept]), 1)
        isolated = known[1:-1] & ~known[:-2] & ~known[2:]
        if isolated.any():
            dots = {"color": style["color"], "size": np.where(isolated, 4, 0).tolist(), "line": {"width": 0}}
            attributes |= {"mode": "lines+markers", "marker": dots}
        self.trace(row, time[kept], values[kept], name, **attributes)

    def trace(self, row: int, time: Array, values: Array, name: str = "", **attributes: Any) -> None:
        """Draw points without thinning them. `attributes` are those of a plotly scatter trace."""
        name = escape(name)
        is_first_of_name = bool(name) and all(trace["name"] != name for trace in self._traces)
        points = {"x": json_numbers(time / self._unit.seconds), "y": json_numbers(values), "yaxis": _y_axis(row)}
        self._traces.append(points | {"name": name, "legendgroup": name, "showlegend": is_first_of_name} | attributes)

    def crosses(self, row: int, time: Array, values: Array, name: str, within: tuple[float, float]) -> Array:
        """Draw a red cross for each value that is not NaN, and return the heights at which they were drawn.

        A value outside `within` is drawn at that bound, and pointing at its cross shows the true value.
        """
        heights = np.clip(values, *within)
        kept = thin(heights, self._buckets)
        kept = kept[~np.isnan(heights[kept])]
        if len(kept):
            crosses = {"mode": "markers", "marker": {"symbol": "x", "color": RED, "size": 9}, "hoverinfo": "text+name"}
            true_values = [f"{value:.5g}" for value in values[kept]]
            self.trace(row, time[kept], heights[kept], name, text=true_values, **crosses)
        return heights[kept]

    def horizontal_line(self, row: int, value: float, text: str, *, solid: bool = False) -> None:
        """Draw a line across a row, such as a limit, with `text` at its right end.

        The text stands above a solid line and below a dotted one, so that both can be read when the two lie close.
        """
        axes = {"xref": "paper", "yref": _y_axis(row)}
        line = {"color": GREY, "width": 1, "dash": "solid" if solid else "dot"}
        self.layout["shapes"].append({"type": "line", "x0": 0, "x1": 1, "y0": value, "y1": value, "line": line} | axes)
        place = {"x": 1, "xanchor": "left", "y": value, "yshift": 6 if solid else -6} | axes
        self.layout["annotations"].append({"text": escape(text), "showarrow": False, "font": {"size": 11}} | place)

    def mark_time_zero(self) -> None:
        """Draw a line through all the rows at time 0."""
        place = {"x0": 0, "x1": 0, "yref": "paper", "y0": 0, "y1": 1}
        self.layout["shapes"].append({"type": "line", "line": {"color": GREY, "width": 1}} | place)

    def shade_stretches(self, edges: Array, flags: NDArray[np.bool_], name: str, colour: str) -> None:
        """Shade all the rows wherever `flags` is True. Sample k lasts from edges[k] to edges[k + 1]."""
        stretches = widened_stretches(flags, self._buckets // 2)
        corners = edges[[index for start, end in stretches for index in (start, start, end, end)]]
        self.shade(corners, np.tile([0, 1, 1, 0], len(stretches)), name, fill="toself", fillcolor=colour)

    def shade(self, time: Array, heights: Array, name: str = "", **fill: Any) -> None:
        """Shade an outline behind the rows. Its `heights` run from 0 at the figure's bottom to 1 at its top."""
        # Plotly ranks a legend's entries at 1000 by default, so the shadings are listed after the lines.
        self.trace(0, time, heights, name, yaxis="y", mode="none", hoverinfo="skip", legendrank=2000, **fill)

    def set_axis(self, row: int, **attributes: Any) -> None:
        """Set attributes of a row's vertical axis, by plotly's names."""
        self.layout[_y_axis(row, "yaxis")] |= attributes

    def set_time_range(self, start: float, end: float) -> None:
        self.layout["xaxis"]["range"] = [start / self._unit.seconds, end / self._unit.seconds]

    def fit_axis(self, row: int, *values: Array | Sequence[float]) -> None:
        """Set the range of a row's vertical axis so that it holds all of these values."""
        joined = np.concatenate(values)
        known = joined[np.isfinite(joined)]
        if len(known):
            margin = _AXIS_MARGIN * (np.ptp(known) or 1)
            self.set_axis(row, range=json_numbers([known.min() - margin, known.max() + margin]))

    def figure(self) -> Figure:
        return {"data": self._traces, "layout": self.layout}


def single_plot(traces: Sequence[PlotlyTrace], x_title: str, y_title: str, **layout: Any) -> Figure:
    """Build a figure of one plot. `layout` holds further attributes of plotly's layout, such as its height."""
    axes = {"xaxis": _axis(x_title, showgrid=False), "yaxis": _axis(y_title)}
    return {"data": list(traces), "layout": _layout(**axes, **layout)}


class Panel(NamedTuple):
    """One plot of `side_by_side`. Its width is relative to the other panels'."""

    trace: PlotlyTrace
    x_title: str
    width: float = 1.0
    title: str = ""


def side_by_side(panels: Sequence[Panel], y_title: str, **layout: Any) -> Figure:
    """Build a figure of plots that stand next to each other, from left to right, and share their vertical axis.

    `layout` holds further attributes of plotly's layout, such as the `coloraxis` that the heat maps refer to.
    """
    gap = 0.025  # The space between two panels is this fraction of the figure's width.
    scale = (1 - gap * (len(panels) - 1)) / sum(panel.width for panel in panels)
    figure: Figure = {"data": [], "layout": _layout(yaxis=_axis(y_title, showgrid=False), **layout)}
    left = 0.0
    for number, panel in enumerate(panels, 1):
        right = min(left + scale * panel.width, 1)
        suffix = "" if number == 1 else number  # Plotly's axes are called x, x2, x3 and so on.
        figure["data"].append(panel.trace | {"xaxis": f"x{suffix}"})
        figure["layout"][f"xaxis{suffix}"] = _axis(panel.x_title, domain=[left, right], showline=True)
        if panel.title:
            figure["layout"]["annotations"].append(_heading(panel.title, left=left, bottom=1))
        left = right + gap
    return figure


def heat_map(x: ArrayLike, y: ArrayLike, z: Array, colour_axis: str = "coloraxis") -> PlotlyTrace:
    """Make the trace of a heat map, for a `Panel`.

    Args:
        x: The middle of each column of cells or, with one entry more, their edges.
        y: The middle of each row of cells.
        z: The values, with shape (rows, columns). NaN leaves a cell blank.
        colour_axis: The attribute of the layout that holds the colours, as `colour_scale` makes them.
    """
    cells = np.where(np.isnan(z), np.array(None), z.round(5)).tolist()
    return {"type": "heatmap", "x": json_numbers(x), "y": json_numbers(y), "z": cells, "coloraxis": colour_axis}


def colour_scale(title: str, colour: str, darkest: float, **colour_bar: Any) -> dict[str, Any]:
    """Make the colours of a heat map, which run from white at 0 to `colour` at the value `darkest`."""
    bar = {"title": {"text": escape(title)}, "thickness": 10, "outlinewidth": 0} | colour_bar
    return {"colorscale": [[0, "white"], [1, colour]], "cmin": 0, "cmax": darkest, "colorbar": bar}


def for_print(figure: Figure) -> Figure:
    """Restyle a figure for a journal: black text on white, and black axes with ticks."""
    layout = figure["layout"]
    font = {"family": "Helvetica, Arial, sans-serif", "size": 13, "color": "black"}
    black_axis = {"showline": True, "linecolor": "black", "ticks": "outside"}
    axes = {key: value | black_axis for key, value in layout.items() if key.startswith(("xaxis", "yaxis"))}
    return figure | {"layout": layout | axes | {"font": font, "paper_bgcolor": "white"}}


def escape(text: str) -> str:
    """Keep a user's text as text, since plotly would render the tags and links in it."""
    return html.escape(text, quote=False)


def _y_axis(row: int, prefix: str = "y") -> str:
    """Name a row's vertical axis. Traces call it "y2", "y3" and so on, and the layout "yaxis2", "yaxis3" and so on."""
    return f"{prefix}{row + 2}"


def _axis(title: str = "", **attributes: Any) -> dict[str, Any]:
    axis: dict[str, Any] = {"gridcolor": _GRID_COLOUR, "linecolor": GREY, "zeroline": False, "automargin": True}
    if title:
        axis["title"] = {"text": escape(title), "standoff": 6, "font": {"size": 13}}
    return axis | attributes


def _heading(text: str, left: float, bottom: float) -> dict[str, Any]:
    """Make a plot's title. `left` and `bottom` are fractions of the plotting area's width and height."""
    place = {"x": left, "xref": "paper", "xanchor": "left", "y": bottom, "yref": "paper", "yanchor": "bottom"}
    return {"text": f"<b>{escape(text)}</b>", "showarrow": False, "font": {"color": INK}} | place


def _layout(**attributes: Any) -> dict[str, Any]:
    return {
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": GREY},
        "paper_bgcolor": _TRANSPARENT,
        "plot_bgcolor": _TRANSPARENT,
        "margin": {"l": 48, "r": 64, "t": 26, "b": 40},
        "hoverlabel": {"bgcolor": "white"},
        "showlegend": False,
        "annotations": [],
        "shapes": [],
    } | attributes
