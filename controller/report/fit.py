"""The tank models' free run, drawn against the recording that they were fitted to."""

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.report.chart import Figure, Stack, label
from controller.report.formatting import time_unit
from controller.tank import modelled_readings

_BUCKETS = 1500
_READING, _MODEL = {"color": "#9aa2aa", "width": 3}, {"color": "#0b4f9c", "width": 1.2}


def fit_figure(config: Config, data: Dataset) -> tuple[Figure, list[str]] | None:
    """The figure, and a sentence on each sensor. None where no sensor has a model."""
    known = {name: model for name, model in zip(data.outputs, data.plant.models, strict=True) if model.tank}
    if not known:
        return None
    size, unit = time_unit(len(data.y) * data.sample_time)
    time, rows, notes = np.arange(len(data.y)) * data.sample_time / size, [], []
    for name in known:
        rows += [
            (label(name, config.sensors[name].unit), 2.0),
            (label(f"{name} − model", config.sensors[name].unit), 1.0),
        ]
    stack = Stack(rows, f"time in the data ({unit})", _BUCKETS)
    for row, (name, model) in enumerate(known.items()):
        i, units = data.outputs.index(name), config.sensors[name].unit
        modelled = modelled_readings(model, data.u, data.y[:, i], *(data.ends[i] if data.ends else ()))
        stack.line(2 * row, "recorded", time, data.y[:, i], **_READING)
        stack.line(2 * row, "model", time, modelled, **_MODEL)
        stack.line(2 * row + 1, "", time, data.y[:, i] - modelled, width=1)
        error, noise = (f"{value:.2g} {units}".strip() for value in (model.error, model.noise))
        notes.append(f"The model of {name} is off by {error} (rms), and the sensor's noise is {noise}.")
    stack.layout["height"] = 70 + sum(round(115 * height) + 30 for _, height in rows)
    return stack.figure(), notes
