"""The paper's three figures, with the published settings on one seed. Each is an HTML file that works offline."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace
from controller.report.chart import Figure, axis, layout, plotly_script
from controller.report.thin import plain
from controller.study.compare import FIRST_SEED, PUBLISHED, WEIGHT, StudyRun, recorded
from controller.study.tasks import paper_rig, record, tour, vary

FIGURES = ("data.html", "tracking.html", "selector.html")
_COLOURS = ("#d1422f", "#1f6fb5", "#dda010")  # the paper's red, blue and yellow
_DARKEST = 0.99  # the quantile of |g|: a few large entries would blank the rest


def figure_pages(noise: float) -> Iterator[str]:
    """The content of each of FIGURES."""
    planners, traces = {}, {}
    for method in PUBLISHED:
        config, data, planners[method.name] = StudyRun(method, noise, FIRST_SEED).prepare()
        traces[method.name] = tour(config, data, planners[method.name])
    data = recorded(noise, FIRST_SEED)
    for title, figure in (
        ("The recorded data", _data(data)),
        ("Output and stage cost with the published settings", _tracking(traces)),
        ("Which columns each plan uses", _selector(data, planners, traces)),
    ):
        yield _page(f"{title}, at {noise:g} cm of sensor noise", figure)


def state_distances(data: Dataset, trace: Trace) -> Array:
    """‖x(k) − x(row)‖ in cm, for each step of the run and each row of the standard data."""
    config = vary(paper_rig(0), sim={"start_input": 5, "tanks": {"upper": "upper", "lower": "lower"}})
    sensor = config.sensors["level"]
    states = record(replace(config, sensors=dict.fromkeys(trace.tanks[0], sensor)), data.u).y
    visited = np.array([list(tanks.values()) for tanks in trace.tanks])
    return np.asarray(np.linalg.norm(visited[:, None] - states, axis=2))


def _page(title: str, figure: Figure) -> str:
    figure["layout"] |= {"title": {"text": title}, "margin": {"t": 90}}
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{title}</title>
<div id="figure" style="height: 96vh"></div>
<script>{plotly_script().read_text(encoding="utf-8")}</script>
<script>Plotly.newPlot("figure", {json.dumps(figure | {"config": {"responsive": True, "displaylogo": False}})})</script>
"""


def _two_rows(upper: dict[str, Any], lower: dict[str, Any], **keys: Any) -> dict[str, Any]:
    rows = {"yaxis": upper | {"domain": [0.525, 1]}, "yaxis2": lower | {"domain": [0, 0.475]}}
    return layout(xaxis=axis("time (s)", anchor="y2"), **rows, **keys)


def _line(values: Array, colour: str, width: float, **keys: Any) -> dict[str, Any]:
    return {"y": plain(values), "mode": "lines", "line": {"color": colour, "width": width}} | keys


def _data(data: Dataset) -> Figure:
    lines = [
        _line(data.u[:, 0], _COLOURS[1], 1, name="pump"),
        _line(data.y[:, 0], _COLOURS[1], 1, name="level", yaxis="y2"),
    ]
    return {"data": lines, "layout": _two_rows(axis("pump (V)"), axis("level (cm)"))}


def _tracking(traces: dict[str, Trace]) -> Figure:
    lines = [_line(traces[WEIGHT].references[:, 0], "#bbb", 5, name="reference")]
    for (name, trace), colour in zip(traces.items(), _COLOURS, strict=True):
        named = {"name": f"{name}, cost {trace.cost:.1f}", "legendgroup": name}
        lines.append(_line(trace.levels[:, 0], colour, 1.5, **named))
        lines.append(_line(trace.stage_costs, colour, 1.5, yaxis="y2", showlegend=False, **named))
    costs = axis("stage cost", type="log", exponentformat="power")
    return {"data": lines, "layout": _two_rows(axis("true level (cm)"), costs, showlegend=True)}


def _selector(data: Dataset, planners: dict[str, Planner], traces: dict[str, Trace]) -> Figure:
    maps, sizes = {}, []
    for name, planner in planners.items():
        explained = {k: planner.explain(query) for k, query in enumerate(traces[name].queries) if query}
        sizes.append(np.abs([g for _, _, g in explained.values()]))
        rows = next(iter(explained.values()))[0].tolist()
        maps[f"|g|, {name}"] = {"x": list(explained), "y": rows, "z": sizes[-1].T.round(5), "coloraxis": "coloraxis"}
    distances = state_distances(data, traces[WEIGHT]).T.round(1)
    maps[f"true state distance, {WEIGHT}"] = {"z": distances, "coloraxis": "coloraxis2"}
    darkest = float(np.quantile(np.concatenate(sizes, axis=None), _DARKEST))
    figure: Figure = {"data": [], "layout": layout(yaxis=axis("the column's time in the data (s)"), annotations=[])}
    for place, (title, heat) in enumerate(maps.items()):
        number, left, right = str(place + 1) * bool(place), place / len(maps), (place + 0.93) / len(maps)
        figure["data"].append(heat | {"type": "heatmap", "z": heat["z"].tolist(), "xaxis": f"x{number}"})
        figure["layout"][f"xaxis{number}"] = axis("time (s)", domain=[left, right])
        above = {"x": (left + right) / 2, "y": 1, "xref": "paper", "yref": "paper", "xanchor": "center"}
        figure["layout"]["annotations"].append({"text": title, "showarrow": False, "yanchor": "bottom"} | above)
    figure["layout"]["coloraxis"] = _shades("|g|", _COLOURS[1], 0.75) | {"cmin": 0, "cmax": darkest}
    figure["layout"]["coloraxis2"] = _shades("cm", _COLOURS[0], 0.25)
    return figure


def _shades(title: str, colour: str, height: float) -> dict[str, Any]:
    return {"colorscale": [[0, "white"], [1, colour]], "colorbar": {"title": {"text": title}, "len": 0.5, "y": height}}
