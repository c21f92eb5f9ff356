"""What the presets share: they read the same limits from the configuration, and the same readings from the data."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.dpc.limits import ChannelLimits, Sustained

# These keys of `[controller]` are weight-DPC's, and only the `rig` and `paper` presets use them.
DPC_KEYS = ("past", "horizon", "lambda_g", "lambda_w", "lambda_sigma", "q", "r", "keep", "distance")
# A level is outside the data once it passes the data's range by the first share of that range. It is inside again
# within the second, so that the status does not flicker.
_OUTSIDE_MARGIN = 0.1
_INSIDE_MARGIN = 0.05


def planned_sensors(config: Config, data: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the sensors to plan with, and a notice for each sensor whose limits the data gives no means to keep."""
    outputs, notices = [], []
    for name, sensor in config.sensors.items():
        if name in config.controlled:
            outputs.append(name)
        elif sensor.min is not None or sensor.max is not None:
            readings = data.y[:, data.outputs.index(name)] if name in data.outputs else np.zeros(0)
            readings = readings[np.isfinite(readings)]
            if len(readings) and np.ptp(readings) > 0:
                outputs.append(name)
            else:
                notices.append(
                    f"{data.source} does not show how {name} responds, so the plan cannot keep its min or max; "
                    "record data in which it moves"
                )
    return tuple(outputs), tuple(notices)


def limits(config: Config, outputs: Sequence[str]) -> ChannelLimits:
    """Return the limits of all the actuators, and of the sensors that `outputs` names."""
    if not config.controlled:
        raise ValueError("no sensor has a setpoint, so there is nothing to control; give one a setpoint")
    actuators, sensors = config.actuators.values(), [config.sensors[name] for name in outputs]
    period = config.rig.sample_time
    ratings = np.array([np.inf if actuator.sustained is None else actuator.sustained for actuator in actuators])
    decays = np.array([max(1 - period / actuator.sustained_time, 0) for actuator in actuators])
    return ChannelLimits(
        u_min=np.array([actuator.range[0] for actuator in actuators], dtype=float),
        u_max=np.array([actuator.range[1] for actuator in actuators], dtype=float),
        u_move=np.array([(actuator.max_rate or np.inf) * period for actuator in actuators]),
        y_min=np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors]),
        y_max=np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors]),
        sustained=Sustained(ratings, decays) if np.isfinite(ratings).any() else None,
    )


def readings(config: Config, data: Dataset, outputs: Sequence[str]) -> Array:
    """Return these sensors' columns of the data. A row in which one of them is in its dead zone becomes a gap (NaN)."""
    y = data.y[:, [data.outputs.index(name) for name in outputs]]
    for name, column in zip(outputs, y.copy().T, strict=True):
        dead_zone = config.sensors[name].dead_zone
        if dead_zone is None:
            continue
        blind = column <= dead_zone
        if blind.any() and not (column > dead_zone).any():
            raise DataError(
                f"{name} never rises above its dead_zone of {dead_zone:g}. "
                f"Check sensors.{name}.dead_zone, and record again."
            )
        y[blind] = np.nan
    return y


def unused_settings(config: Config) -> tuple[str, ...]:
    """Return a notice if weight-DPC's settings are given to a controller that does not use them."""
    table = config.controller
    given = [key for key in DPC_KEYS if getattr(table, key) is not None]
    return (f"{table.name} does not use {', '.join(given)}; only the rig and paper presets do",) if given else ()


def thinning_notices(config: Config, data: Dataset, available: int, used: int) -> tuple[str, ...]:
    """Return a notice if fewer Hankel columns are used than the data has."""
    notice = (
        f"{data.source} gives {available} columns; {used} of them, spread over its "
        f"operating range, are used so that a solve fits the deadline of {config.deadline:g} s"
    )
    return (notice,) if available > used else ()


class DataRange:
    """The range of levels that the recorded readings `y` cover, in the given columns."""

    def __init__(self, y: Array, columns: Sequence[int]) -> None:
        self._ranges = [(i, float(np.nanmin(y[:, i])), float(np.nanmax(y[:, i]))) for i in columns]

    def outside(self, levels: Array, was_outside: bool = False) -> bool:
        """Say whether any of these levels, which has an entry for each column of `y`, is clearly beyond the data."""
        now, margin = levels.tolist(), _INSIDE_MARGIN if was_outside else _OUTSIDE_MARGIN
        return any(max(low - now[i], now[i] - high) > margin * (high - low) for i, low, high in self._ranges)
