"""The |g| heat map: the run along one axis, and the recorded data along the other."""

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.build import build_loop
from controller.records.history import History, Run, Series
from controller.report.chart import INK, Figure, axis, label, layout
from controller.report.formatting import time_unit
from controller.report.thin import peaks, plain
from controller.report.weights import binned, leanings

_SHORT_RUN = 3600  # cycles, all of which are computed again
_COLUMNS, _LONG_RUN_COLUMNS, _BINS = 300, 70, 250
_LEVEL_POINTS = 500  # of the data's level, drawn beside the map: about one for each pixel
_DARKEST = 75  # the percentile of the cycles' largest |g|: a few far outside the data would wash out all the others
_SHADES = [[0, "#ffffff"], [0.1, "#d5e2ef"], [0.4, "#5b8fc0"], [1, "#0b2545"]]


def heat_map(history: History, run: Run, config: Config, data: Dataset, series: Series) -> tuple[Figure, int] | None:
    """The figure, and how many cycles it shows. None when no cycle has a plan."""
    count = len(series.cycle)
    columns = min(count, _COLUMNS if count <= _SHORT_RUN else _LONG_RUN_COLUMNS)
    solved = np.flatnonzero(np.isfinite(series.solve_ms))
    # Each column stands for an equal share of the run, and shows the middle one of the cycles with a solve in it.
    edges = np.linspace(0, count, columns + 1).astype(int)
    bounds = np.searchsorted(solved, edges)
    chosen = {
        int(series.cycle[solved[(bounds[column] + bounds[column + 1]) // 2]]): column
        for column in np.flatnonzero(np.diff(bounds))
    }
    found = list(leanings(history, run, build_loop(config, data), list(chosen)))
    if not found:
        return None
    bins = [binned(data, each.rows, np.abs(each.g), _BINS) for each in found]
    z = np.full((len(bins[0][0]), columns), np.nan)
    for each, (_, greatest) in zip(found, bins, strict=True):
        z[:, chosen[each.cycle]] = greatest
    (size, unit), (data_size, data_unit) = time_unit(series.time[-1]), time_unit(bins[0][0][-1])
    name = config.controlled[0]
    level = data.y[:, data.outputs.index(name)]
    kept = peaks(level, _LEVEL_POINTS)
    darkest = float(np.percentile([greatest.max() for _, greatest in bins], _DARKEST)) or 1
    traces = [
        {
            "type": "heatmap", "z": [plain(row.round(5)) for row in z], "y": plain(bins[0][0] / data_size),
            "x": plain(np.append(series.time, series.time[-1] + run.sample_time)[edges] / size),
            "zmin": 0, "zmax": darkest, "colorscale": _SHADES, "name": "|g|",
            "colorbar": {"title": {"text": "|g|"}, "thickness": 10, "outlinewidth": 0},
        },
        {
            "x": plain(level[kept]), "y": plain(kept * data.sample_time / data_size), "xaxis": "x2", "mode": "lines",
            "line": {"color": INK, "width": 1.5}, "name": "data",
        },
    ]  # fmt: skip
    axes = layout(
        height=420,
        xaxis=axis(f"time in the run ({unit})", domain=[0.2, 1], showgrid=False, showline=True),
        xaxis2=axis(label(name, config.sensors[name].unit), domain=[0, 0.17], showline=True),
        yaxis=axis(f"time in the data ({data_unit})", anchor="x2", showgrid=False),
    )
    return {"data": traces, "layout": axes}, len(found)
