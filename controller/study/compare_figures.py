"""The paper's three figures, with the published settings on one seed. Each is an HTML file that works offline."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from controller.arrays import Array
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace, simulated_rig
from controller.loop.planner import Planner
from controller.study.compare import FIRST_SEED, PUBLISHED, WEIGHT, Run, recorded
from controller.study.tasks import paper_rig, tour, vary

_COLOURS = ("#d1422f", "#1f6fb5", "#dda010")  # the paper's red, blue and yellow


def write_figures(noise: float, folder: Path) -> list[Path]:
    planners, traces = {}, {}
    for method in PUBLISHED:
        config, data, planners[method.name] = Run(method, noise, FIRST_SEED).prepare()
        traces[method.name] = tour(config, data, planners[method.name])
    data = recorded(noise, FIRST_SEED)
    figures = {
        folder / "data.html": ("The recorded data", _data(data)),
        folder / "tracking.html": ("Output and stage cost with the published settings", _tracking(traces)),
        folder / "selector.html": ("Which columns each plan uses", _selector(data, planners, traces)),
    }
    for path, (title, figure) in figures.items():
        figure.update_layout(title=f"{title}, at {noise:g} cm of sensor noise", template="plotly_white")
        figure.write_html(path, include_plotlyjs=True, config={"displaylogo": False})
    return list(figures)


def state_distances(data: Dataset, trace: Trace) -> Array:
    """‖x(k) − x(row)‖ in cm, for each step of the run and each row of the standard data."""
    rig, states = simulated_rig(vary(paper_rig(), sim={"start_input": 5})), []
    for (volts,) in data.u.tolist():
        states.append(list(rig.plant.levels.values()))
        rig.write({"pump": volts})
        rig.advance(data.sample_time)
    visited = np.array([list(tanks.values()) for tanks in trace.tanks])
    return np.asarray(np.linalg.norm(visited[:, None] - np.array(states), axis=2))


def _data(data: Dataset) -> Any:
    figure = make_subplots(2, 1, shared_xaxes=True, x_title="time (s)", vertical_spacing=0.05)
    for row, (values, label) in enumerate(((data.u, "pump (V)"), (data.y, "level (cm)")), 1):
        figure.add_scatter(y=values[:, 0], name=label, line={"color": _COLOURS[1], "width": 1}, row=row, col=1)
        figure.update_yaxes(title=label, row=row)
    return figure.update_layout(showlegend=False)


def _tracking(traces: dict[str, Trace]) -> Any:
    figure = make_subplots(2, 1, shared_xaxes=True, x_title="time (s)", vertical_spacing=0.05)
    figure.add_scatter(y=traces[WEIGHT].references[:, 0], name="reference", line={"color": "#bbb", "width": 5})
    for (name, trace), colour in zip(traces.items(), _COLOURS, strict=True):
        style = {"name": f"{name}, cost {trace.cost:.1f}", "legendgroup": name, "line": {"color": colour, "width": 1.5}}
        figure.add_scatter(y=trace.levels[:, 0], row=1, col=1, **style)
        figure.add_scatter(y=trace.stage_costs, showlegend=False, row=2, col=1, **style)
    figure.update_yaxes(title="true level (cm)", row=1)
    return figure.update_yaxes(title="stage cost", type="log", exponentformat="power", row=2)


def _selector(data: Dataset, planners: dict[str, Planner], traces: dict[str, Trace]) -> Any:
    titles = [f"|g|, {name}" for name in planners] + [f"true state distance, {WEIGHT}"]
    figure = make_subplots(1, 4, shared_yaxes=True, subplot_titles=titles, x_title="time (s)", horizontal_spacing=0.02)
    sizes = []
    for place, (name, planner) in enumerate(planners.items(), 1):
        explained = {k: planner.explain(query) for k, query in enumerate(traces[name].queries) if query}
        sizes.append(np.abs([g for _, _, g in explained.values()], dtype=np.float32))
        rows = next(iter(explained.values()))[0]
        figure.add_trace(go.Heatmap(x=list(explained), y=rows, z=sizes[-1].T, coloraxis="coloraxis"), 1, place)
    distances = state_distances(data, traces[WEIGHT]).T.astype(np.float32)
    figure.add_trace(go.Heatmap(z=distances, coloraxis="coloraxis2"), 1, 4)
    darkest = float(np.quantile(np.concatenate(sizes, axis=None), 0.99))  # a few large entries would blank the rest
    figure.update_yaxes(title="the column's time in the data (s)", col=1)
    return figure.update_layout(
        coloraxis={
            "colorscale": "Blues",
            "cmin": 0,
            "cmax": darkest,
            "colorbar": {"title": "|g|", "len": 0.5, "y": 0.75},
        },
        coloraxis2={"colorscale": "Reds", "colorbar": {"title": "cm", "len": 0.5, "y": 0.25}},
    )
