"""Runs the simulator itself on a recording's inputs, with no help from its readings but for the first state."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import simulated_rig
from controller.plant.record import last_known, stretches
from controller.plant.sensor import FEWEST, examine, spiked
from sim.pump import RATED
from sim.sensor import CURVE_PIVOT
from sim.settings import SimTable

FIRST_ROWS = 50  # at most: these give the water in both tanks at the start of a stretch
_PARTS, _FEWEST_FIRST = 5, 3  # they are at most one such part of it, yet more than the two unknowns
_NEARLY_EMPTY = 0.01  # of the lower tank's height
_QUIET = {"noise": 0.0, "spikes": 0.0, "resolution": 0.0, "update_time": 0.0, "blind_zone": 0.0, "sensor_top": None}
_NUDGE = 1e-4  # of the first state, for a finite difference


def free_run(config: Config, table: SimTable, data: Dataset, lower: str) -> Array:
    """What each output would read with a faultless sensor; NaN in gaps. `lower` is a sensor on the lower tank."""
    own = {name: keys.model_copy(update=_QUIET) for name, keys in table.sensors.items()}
    quiet, column = table.model_copy(update=_QUIET | {"sensors": own}), data.outputs.index(lower)
    y, predicted = data.y[:, column], np.full(data.y.shape, np.nan)
    u, (_, low, high) = data.u[last_known(y), 0], examine(data.u, y, data.ends[column][1])

    def run(start: Array, rows: slice) -> Array:
        volts, level = start.tolist()
        rig = simulated_rig(replace(config, sim=quiet.model_copy(update={"start_input": volts, "start_level": level})))
        readings = []
        for value in u[rows].tolist():
            reading = rig.read()
            readings.append([reading[name] for name in data.outputs])
            rig.write({data.inputs[0]: value})
            rig.advance(data.sample_time)
        return np.array(readings)

    def misses(start: Array, rows: slice) -> Array:
        readings = run(start, rows)[:, column]
        return np.asarray(readings - readings.clip(low[rows], high[rows]))

    for rows in stretches(y):
        count = int(np.clip((rows.stop - rows.start) // _PARTS, _FEWEST_FIRST, FIRST_ROWS))
        first = slice(rows.start, rows.start + count)
        start = _at_rest(table, float(np.nanmedian(y[rows][:3])) if np.isfinite(low[first][:3]).any() else -np.inf)
        if start.any():
            limits = ([0, 0], np.inf)
            start = least_squares(misses, start, bounds=limits, x_scale=start, diff_step=_NUDGE, args=(first,)).x
        predicted[rows] = run(start, rows)
    return predicted


def _at_rest(table: SimTable, reading: float) -> Array:
    """The volts and the level of a rig that rests at this reading; zeros for an empty one."""
    value = max(reading - table.level_offset, 0) / (table.level_scale * CURVE_PIVOT)
    level = min(CURVE_PIVOT * value ** (1 / table.level_curve), table.lower_height)
    if level < _NEARLY_EMPTY * table.lower_height:
        return np.zeros(2)
    drive = (table.lower_outflow * level**0.5 / (table.pump_gain * RATED)) ** (1 / table.pump_curve)
    return np.array([table.dead_band + (RATED - table.dead_band) * drive, level])


def errors(data: Dataset, predicted: Array) -> Array:
    """NaN where a row says nothing: in gaps, at spikes, and between a slow sensor's new values."""
    found = np.full_like(predicted, np.nan)
    for i, (y, (_, dead_zone)) in enumerate(zip(data.y.T, data.ends, strict=True)):
        _, low, high = examine(data.u, y, dead_zone)
        if not np.isfinite(high).any():  # it never moved
            low = high = y
        misses = predicted[:, i] - predicted[:, i].clip(low, high)
        rows = np.flatnonzero(np.isfinite(misses) & (np.isfinite(low) | np.isfinite(high)))
        if len(rows) >= FEWEST:
            rows = rows[~spiked(misses[rows], float(np.median(np.abs(np.diff(misses[rows])))), float(np.ptp(y[rows])))]
            found[rows, i] = misses[rows]
    return found
