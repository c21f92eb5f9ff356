"""One run of a campaign: the PI controller settles the rig at the first setpoints, and then the schedule begins."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.faults import amount
from controller.loop.cycle import Request, Row, Values
from controller.loop.modes import Mode
from controller.loop.setpoints import Setpoints
from controller.records.codec import Timing

_LEAD_IN = 6  # times the rig's response time: a full tank drains in about two, and the PI controller needs four
_SHORTEST = 40  # cycles in a lead-in
_JUDGED = 8  # the last such part of a lead-in must be at rest
_CLOSE = 0.005  # of the level's range in the data: how far from the setpoint a settled level may be, beyond its noise
_SURE = 3  # standard deviations


def lead_in(config: Config, data: Dataset) -> int:
    """Cycles that should do to settle the rig from anywhere."""
    models = [data.plant.models[data.outputs.index(name)] for name in config.controlled]
    slowest = max(model.time_constant + model.lag + model.delay for model in models)
    priming = max(model.tank.prime if model.tank else 0 for model in models)
    return max(math.ceil(_LEAD_IN * slowest + priming), _SHORTEST)


class Trial:
    """The sequencer of one run. It ends the run at 0 s if the rig has not settled, and `unsettled` then says how."""

    kind = "campaign"

    def __init__(
        self, config: Config, data: Dataset, cycles: int, leniency: float, shown: Callable[[int], None]
    ) -> None:
        """`cycles` are the lead-in's, `leniency` scales the tolerance, and `shown` gets each tick."""
        self.unsettled, self.complete = "", False
        self._config, self._data, self._shown, self._begun = config, data, shown, False
        self._close = leniency * _CLOSE
        self._recent: deque[Values] = deque(maxlen=cycles // _JUDGED)

    def advise(self, row: Row, timing: Timing) -> Sequence[Request] | None:
        tick = row.inputs.tick
        self._shown(tick)
        if not self._begun:
            self._recent.append(row.levels)
            self._begun = tick >= -1
            if self._begun and (why := self._why_unsettled()):
                self.unsettled = why
                return None
        self.complete = tick >= self._config.schedule_cycles - 1
        return None if self.complete else [] if row.cycle else [Request("mode", Mode.AUTO)]

    def finish(self) -> None:
        pass

    def _why_unsettled(self) -> str:
        config, data, levels = self._config, self._data, np.array(self._recent)
        for name, setpoint in zip(config.controlled, Setpoints(config).now(-1, {}), strict=True):
            sensor, i = config.sensors[name], data.outputs.index(name)
            model, seen = data.plant.models[i], levels[:, list(config.sensors).index(name)]
            # The controllers keep within the limits, and a sensor shows nothing in its blind zone.
            goal = np.clip(setpoint, -np.inf if sensor.min is None else sensor.min, sensor.max)
            span = np.nanmax(data.y[:, i]) - np.nanmin(data.y[:, i])
            for half in np.array_split(seen, 2):
                if not len(half := half[np.isfinite(half)]):
                    return f"{name} gives no readings"
                level = float(np.median(half))
                # Of the noise, only the white part averages out.
                doubt = math.sqrt(max(model.noise**2 - model.sensor.jitter**2, 0) + model.noise**2 / len(half))
                close = self._close * span + _SURE * doubt + model.sensor.quantum / 2
                if abs(model.sensor.reading_at(level) - model.sensor.reading_at(goal)) > close:
                    return f"{name} is at {amount(level, sensor.unit)}, and not at {amount(goal, sensor.unit)}"
        return ""
