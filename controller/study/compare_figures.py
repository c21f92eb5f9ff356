"""Draws the paper's three figures again for `wdpc compare`, with the published settings on one seed.

They show the recorded data, how each method follows the tour, and which columns of the data each plan uses. Each
figure is an HTML file that opens offline.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace
from controller.report import scores
from controller.report.plots import Figure, Panel, PlotRow, StackedPlot, colour_scale, heat_map, side_by_side
from controller.report.render import render_document
from controller.study.compare import FIRST_SEED, PUBLISHED, WEIGHT, StudyRun, recorded
from controller.study.tasks import TOUR_SECONDS, paper_rig, record, tour, vary

FIGURES = ("data.html", "tracking.html", "selector.html")
# The paper draws DeePC, select-DPC and weight-DPC in these colours.
_RED, _BLUE, _YELLOW = "#d1422f", "#1f6fb5", "#dda010"
# The darkest shade is this quantile of |g|. With the maximum, a few large entries would leave all the others blank.
_DARKEST_QUANTILE = 0.99


def figure_pages(noise: float) -> Iterator[str]:
    """Yield the HTML of each of FIGURES, for a sensor whose noise has a standard deviation of `noise` cm."""
    planners, traces = {}, {}
    for method in PUBLISHED:
        config, data, planner = StudyRun(method, noise, FIRST_SEED).prepare()
        planners[method.name] = planner
        traces[method.name] = tour(config, data, planner)
    data = recorded(noise, FIRST_SEED)
    figures = {
        "The recorded data": _data_figure(data),
        "Output and stage cost with the published settings": _tracking_figure(traces),
        "Which columns each plan uses": _selector_figure(data, planners, traces),
    }
    for title, figure in figures.items():
        yield render_document("base.html", f"{title}, at {noise:g} cm of sensor noise", {"figure": figure})


def state_distances(data: Dataset, trace: Trace) -> Array:
    """Compute how far the plant's true state in each cycle of a run lies from its state in each row of the data.

        distance[k, j] = ‖x_run(k) − x_data(j)‖,   where x holds the levels of both tanks

    The data holds only the lower tank's noisy level, so its experiment is simulated again with both measured exactly.

    The result is in cm, with shape (cycles of the run, rows of the data).
    """
    config = vary(paper_rig(0), sim={"start_input": 5, "tanks": {"upper": "upper", "lower": "lower"}})
    sensor_in_each_tank = dict.fromkeys(trace.tanks[0], config.sensors["level"])
    data_states = record(replace(config, sensors=sensor_in_each_tank), data.u).y
    run_states = np.array([list(levels.values()) for levels in trace.tanks])
    return np.asarray(np.linalg.norm(run_states[:, np.newaxis] - data_states, axis=2))


def _data_figure(data: Dataset) -> Figure:
    time = np.arange(len(data.u), dtype=float) * data.sample_time
    plot = StackedPlot([PlotRow("pump (V)", height=2), PlotRow("level (cm)", height=2)], time[-1])
    plot.line(0, time, data.u[:, 0], color=_BLUE, width=1)
    plot.line(1, time, data.y[:, 0], color=_BLUE, width=1)
    return plot.figure()


def _tracking_figure(traces: Mapping[str, Trace]) -> Figure:
    plot = StackedPlot([PlotRow("true level (cm)", height=2), PlotRow("stage cost (cm²)", height=2)], TOUR_SECONDS)
    reference = traces[WEIGHT].references[:, 0]
    time = np.arange(len(reference), dtype=float)  # The paper samples once a second.
    plot.line(0, time, reference, "reference", color="#bbb", width=5)
    for (method, trace), colour in zip(traces.items(), (_RED, _BLUE, _YELLOW), strict=True):
        name = f"{method}, cost {scores.cost(trace.errors):.1f}"
        plot.line(0, time, trace.levels[:, 0], name, color=colour)
        plot.line(1, time, scores.stage_costs(trace.errors), name, color=colour)
    # A stage cost falls towards 0 whenever the level crosses the reference, so the axis stops at an error of 0.01 cm.
    largest = max(scores.stage_costs(trace.errors).max() for trace in traces.values())
    plot.set_axis(1, type="log", exponentformat="power", range=[-4, float(np.log10(2 * largest))])
    return plot.figure()


def _selector_figure(data: Dataset, planners: Mapping[str, Planner], traces: Mapping[str, Trace]) -> Figure:
    """Draw each method's |g| over the run, and beside them the true state distances in the run of weight-DPC."""
    panels, all_magnitudes = [], []
    for method, planner in planners.items():
        plans = {cycle: planner.explain(query) for cycle, query in enumerate(traces[method].queries) if query}
        data_rows, _, _ = next(iter(plans.values()))
        magnitudes = np.abs([g for _, _, g in plans.values()])
        panels.append(Panel(heat_map(list(plans), data_rows, magnitudes.T), "time (s)", title=f"|g|, {method}"))
        all_magnitudes.append(magnitudes.ravel())
    darkest = float(np.quantile(np.concatenate(all_magnitudes), _DARKEST_QUANTILE))

    distances = state_distances(data, traces[WEIGHT]).round(1)
    cycles, rows = distances.shape
    distance_map = heat_map(np.arange(cycles), np.arange(rows), distances.T, colour_axis="coloraxis2")
    panels.append(Panel(distance_map, "time (s)", title="true state distance"))
    return side_by_side(
        panels,
        "the column's time in the data (s)",
        height=640,
        coloraxis=colour_scale("|g|", _BLUE, darkest, len=0.5, y=0.75),
        coloraxis2=colour_scale("cm", _RED, float(distances.max()), len=0.5, y=0.25),
    )
