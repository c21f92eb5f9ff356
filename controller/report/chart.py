"""Plots stacked over one time axis, as the plain dictionaries that plotly's JavaScript draws."""

import html
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.report.thin import peaks, plain, widened

Figure = dict[str, Any]

INK, GREY, FAINT, CLEAR = "#1d2329", "#59626b", "rgba(29,35,41,0.1)", "rgba(0,0,0,0)"
_ALARM = "#c1171c"
_ROOM = 0.06  # of an axis, beyond its values
_BANDS = {
    "off": "rgba(89,98,107,0.16)",
    "manual": "rgba(52,110,170,0.14)",
    "warmup": "rgba(89,98,107,0.07)",
    "fallback": "rgba(240,170,0,0.35)",
    "tripped": "rgba(200,30,30,0.2)",
    "missed": "rgba(93,46,140,0.2)",
}


def plotly_script() -> Path:
    """The copy in the installed package, found without the cost of importing it."""
    spec = find_spec("plotly")
    assert spec
    assert spec.origin
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def label(name: str, unit: str = "") -> str:
    """Plotly would render tags and links in a label."""
    return html.escape(f"{name} ({unit})" if unit else name, quote=False)


def axis(title: str = "", **keys: Any) -> dict[str, Any]:
    named = {"title": {"text": title, "standoff": 6, "font": {"size": 13}}} if title else {}
    return {"gridcolor": FAINT, "linecolor": GREY, "zeroline": False, "automargin": True} | named | keys


def layout(**keys: Any) -> dict[str, Any]:
    return {
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": GREY},
        "paper_bgcolor": CLEAR,
        "plot_bgcolor": CLEAR,
        "margin": {"l": 48, "r": 64, "t": 26, "b": 40},
        "hoverlabel": {"bgcolor": "white"},
        "showlegend": False,
    } | keys


class Stack:
    """Rows count from 0 at the top. Axis `y` lies behind them all, and carries the bands of the modes."""

    def __init__(self, rows: Sequence[tuple[str, float]], time_title: str, buckets: int) -> None:
        """Each row has a title, made by `label`, and a relative height."""
        self._buckets = buckets
        self._traces: list[dict[str, Any]] = []
        self.layout = layout(
            xaxis=axis(time_title, anchor=f"y{len(rows) + 1}", showgrid=False),
            yaxis={"visible": False, "range": [0, 1], "fixedrange": True},
            annotations=[],
            shapes=[],
            hovermode="x",
            showlegend=True,
            # Below the plots, where it may take as many lines as a narrow screen needs.
            legend={"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom", "tracegroupgap": 0},
        )
        gap = 0.3 if len(rows) < 3 else 0.42
        top, whole = 1.0, sum(height for _, height in rows) + gap * (len(rows) - 1)
        for row, (title, height) in enumerate(rows):
            self.layout[f"yaxis{row + 2}"] = axis(domain=[max(top - height / whole, 0), top], nticks=round(3 * height))
            self._note(f"<b>{title}</b>", x=0, y=top, yref="paper", yanchor="bottom", font={"color": INK})
            top -= (height + gap) / whole

    def line(self, row: int, name: str, time: Array, values: Array, **line: Any) -> None:
        """`name` is a fixed word, which the legend shows once."""
        kept = peaks(values, self._buckets)
        self._traces.append({
            "x": plain(time[kept]), "y": plain(values[kept]), "yaxis": f"y{row + 2}", "mode": "lines", "name": name,
            "line": {"color": INK, "width": 1.5} | line, "legendgroup": name,
            "showlegend": name not in ("", *(trace["name"] for trace in self._traces)),
        })  # fmt: skip
        # A value between two gaps has no line to lie on, so it gets a dot.
        known = np.pad(np.isfinite(values[kept]), 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
            marker = {"color": line.get("color", INK), "size": (4 * alone).tolist(), "line": {"width": 0}}
            self._traces[-1] |= {"mode": "lines+markers", "marker": marker}

    def marks(self, row: int, name: str, time: Array, values: Array, low: float, high: float) -> Array:
        """A cross for each value that is not NaN. One beyond `low` or `high` is drawn there. Returns their heights."""
        heights = np.clip(values, low, high)
        kept = peaks(heights, self._buckets)
        kept = kept[~np.isnan(heights[kept])]
        if len(kept):
            self._traces.append({
                "x": plain(time[kept]), "y": plain(heights[kept]), "yaxis": f"y{row + 2}", "mode": "markers",
                "name": name, "marker": {"symbol": "x", "color": _ALARM, "size": 9}, "legendgroup": name,
                "text": [f"{value:.5g}" for value in values[kept]], "hoverinfo": "text+name",
                "showlegend": name not in (trace["name"] for trace in self._traces),
            })  # fmt: skip
        return heights[kept]

    def limit(self, row: int, name: str, value: float, *, strong: bool = False) -> None:
        """A strong limit is named above its line and a weak one below, since the two often lie close."""
        where = {"xref": "paper", "yref": f"y{row + 2}"}
        line = {"color": GREY, "width": 1, "dash": "solid" if strong else "dot"}
        self.layout["shapes"].append({"type": "line", "x0": 0, "x1": 1, "y0": value, "y1": value, "line": line} | where)
        self._note(f"{name} {value:g}", x=1, y=value, yshift=6 if strong else -6, font={"size": 11}, **where)

    def cover(self, row: int, *values: Array | Sequence[float]) -> None:
        """Make the row's axis hold all of these, with some room."""
        known = np.concatenate(values)
        if len(known := known[np.isfinite(known)]):
            room = _ROOM * (np.ptp(known) or 1)
            self.layout[f"yaxis{row + 2}"]["range"] = plain([known.min() - room, known.max() + room])

    def modes(self, time: Array, modes: Sequence[str], step: float) -> None:
        """Shade every mode but auto."""
        edges, present, names = np.append(time, time[-1:] + step), set(modes), np.array(modes, dtype=object)
        for mode, colour in reversed(_BANDS.items()):
            if mode in present:
                found = widened(names == mode, self._buckets // 2)
                self._traces.insert(0, {
                    "x": plain([edges[i] for start, end in found for i in (start, start, end, end)]),
                    "y": [0, 1, 1, 0] * len(found), "fill": "toself", "fillcolor": colour, "mode": "none",
                    "name": mode, "hoverinfo": "skip", "legendrank": 2000,
                })  # fmt: skip

    def figure(self) -> Figure:
        return {"data": self._traces, "layout": self.layout}

    def _note(self, text: str, **keys: Any) -> None:
        self.layout["annotations"].append({"text": text, "showarrow": False, "xref": "paper", "xanchor": "left"} | keys)
