"""The schedules of a run: each controlled sensor's setpoint, and each actuator's disturbance."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.arrays import Array, Values
from controller.config.model import Config


class Setpoints:
    """Reads the schedules, which run in straight lines between their points. `overrides` are the operator's values."""

    def __init__(self, config: Config) -> None:
        self._sample_time = config.rig.sample_time
        self._schedules = {name: _times_and_values(config.sensors[name].setpoint) for name in config.controlled}
        self._disturbances = [_times_and_values(actuator.disturbance) for actuator in config.actuators.values()]
        # This says whether any schedule changes with time.
        self.vary = any(len(times) > 1 for times, _ in [*self._schedules.values(), *self._disturbances])

    def disturbances(self, tick: int) -> Values:
        """Return what is to be added to each actuator's command at this tick."""
        time = tick * self._sample_time
        return tuple(float(np.interp(time, *schedule)) for schedule in self._disturbances)

    def now(self, tick: int, overrides: Mapping[str, float]) -> Values:
        """Return the setpoint of each controlled sensor at this tick."""
        time = tick * self._sample_time
        return tuple(
            overrides[name] if name in overrides else float(np.interp(time, *schedule))
            for name, schedule in self._schedules.items()
        )

    def ahead(self, tick: int, overrides: Mapping[str, float], outputs: Sequence[str], horizon: int) -> Array:
        """Return r(k … k+horizon) with shape (horizon + 1, outputs). An output with no setpoint has NaN."""
        # A lead-in has negative ticks. It holds the first setpoints, and must not see the schedule coming.
        ticks = np.arange(tick, tick + horizon + 1) if tick >= 0 else np.full(horizon + 1, tick)
        reference = np.full((horizon + 1, len(outputs)), np.nan)
        for column, name in enumerate(outputs):
            if name in overrides:
                reference[:, column] = overrides[name]
            elif name in self._schedules:
                reference[:, column] = np.interp(ticks * self._sample_time, *self._schedules[name])
        return reference


def _times_and_values(points: Sequence[tuple[float, float]] | None) -> tuple[Array, Array]:
    """Split a schedule into the two arrays that `np.interp` takes. A schedule without points is zero throughout."""
    times, values = np.array(points or [(0, 0)], dtype=float).T.copy()
    return times, values
