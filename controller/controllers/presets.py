"""What the presets take from the configuration and the data."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.dpc.rig.settings import Limits
from controller.dpc.sustained import Sustained

_SETTINGS = ("past", "horizon", "lambda_g", "lambda_w", "lambda_sigma", "q", "r", "keep", "distance")
_OUTSIDE, _INSIDE = 0.1, 0.05  # of a level's range in the data: how far beyond it the rig is outside, and back inside


def limits(config: Config, outputs: Sequence[str]) -> Limits:
    if not config.controlled:
        raise ValueError("no sensor has a setpoint, so there is nothing to control; give one a setpoint")
    actuators, sensors, period = config.actuators.values(), [config.sensors[n] for n in outputs], config.rig.sample_time
    most = np.array([np.inf if actuator.sustained is None else actuator.sustained for actuator in actuators])
    decay = np.array([max(1 - period / actuator.sustained_time, 0) for actuator in actuators])
    return Limits(
        np.array([actuator.range[0] for actuator in actuators], dtype=float),
        np.array([actuator.range[1] for actuator in actuators], dtype=float),
        np.array([(actuator.max_rate or np.inf) * period for actuator in actuators]),
        np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors]),
        np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors]),
        Sustained(most, decay) if np.isfinite(most).any() else None,
    )


def readings(config: Config, data: Dataset, outputs: Sequence[str]) -> Array:
    """These sensors' columns, with gaps where a reading is in its dead zone."""
    y = data.y[:, [data.outputs.index(name) for name in outputs]]
    zones = [-np.inf if (zone := config.sensors[name].dead_zone) is None else zone for name in outputs]
    for name, column, zone in zip(outputs, y.T, zones, strict=True):
        if (column <= zone).any() and not (column > zone).any():
            raise DataError(
                f"{name} never rises above its dead_zone of {zone:g}. Check sensors.{name}.dead_zone, and record again."
            )
    return np.where((y <= zones).any(axis=1, keepdims=True), np.nan, y)


def unused_settings(config: Config) -> tuple[str, ...]:
    """A notice for a controller that takes none of weight-DPC's settings, if some are given."""
    table = config.controller
    given = [key for key in _SETTINGS if getattr(table, key) is not None]
    return (f"{table.name} does not use {', '.join(given)}; only the rig and paper presets do",) if given else ()


def thinning_notices(config: Config, data: Dataset, available: int, used: int) -> tuple[str, ...]:
    notice = (
        f"{data.source} gives {available} columns; {used} of them, spread over its "
        f"operating range, are used so that a solve fits the deadline of {config.deadline:g} s"
    )
    return (notice,) if available > used else ()


class DataRange:
    """The levels that the data covers, of some of its columns."""

    def __init__(self, y: Array, columns: Sequence[int]) -> None:
        self._ranges = [(i, float(np.nanmin(y[:, i])), float(np.nanmax(y[:, i]))) for i in columns]

    def outside(self, levels: Array, was_outside: bool = False) -> bool:
        now, margin = levels.tolist(), _INSIDE if was_outside else _OUTSIDE
        return any(max(low - now[i], now[i] - high) > margin * (high - low) for i, low, high in self._ranges)
