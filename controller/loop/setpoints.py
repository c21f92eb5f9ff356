"""The schedules of a run: each controlled sensor's setpoint, and each actuator's disturbance."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.loop.cycle import Values


class Setpoints:
    """Reads the schedules, which run in straight lines between their points. `overrides` are the operator's values."""

    def __init__(self, config: Config) -> None:
        self._sample_time = config.rig.sample_time
        # Each schedule is kept as two rows: the times, and the values.
        self._schedules = {name: np.array(config.sensors[name].setpoint).T.copy() for name in config.controlled}
        self._disturbances = [np.array(each.disturbance or [(0, 0)]).T.copy() for each in config.actuators.values()]
        # This says whether any schedule changes with time.
        self.vary = any(len(times) > 1 for times, _ in [*self._schedules.values(), *self._disturbances])

    def disturbances(self, tick: int) -> Values:
        """Return what is to be added to each actuator's command at this tick."""
        time = tick * self._sample_time
        return tuple(float(np.interp(time, schedule[0], schedule[1])) for schedule in self._disturbances)

    def now(self, tick: int, overrides: Mapping[str, float]) -> Values:
        """Return the setpoint of each controlled sensor at this tick."""
        time = tick * self._sample_time
        return tuple(
            overrides[name] if name in overrides else float(np.interp(time, schedule[0], schedule[1]))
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
                schedule = self._schedules[name]
                reference[:, column] = np.interp(ticks * self._sample_time, schedule[0], schedule[1])
        return reference
