"""Sums up what the guards know of each tank, so that the experiment of `wdpc collect` can choose its commands."""

from collections.abc import Sequence
from typing import NamedTuple

from controller.arrays import Values
from controller.config.model import Sensor
from controller.tank import Tank, TankState


class TankOutlook(NamedTuple):
    """What the guards know of one sensor and its tank after a cycle. Levels are in the sensor's unit."""

    name: str
    sensor: Sensor
    controlled: bool

    reading: float  # This is the last believed reading.
    noise_band: float  # A reading that stays within this distance stands still.
    empty_level: float  # A reading at or below this says only that the level is no higher.
    low_level: float  # Up to this reading, the level may still be in a dead zone or below the outlet.
    moved: bool  # The reading has just moved.
    reads_empty: bool  # The reading stands still at the bottom of a controlled tank.
    dosing: bool  # Since the reading last moved, the guards have stopped the pumps at least once to test the sensor.
    coming_level: float  # Without a model, the level may rise to this. It is judged by the reading's slope.

    tank: Tank | None  # This is the fitted model, or None while there is none.
    identified: bool  # The model is certain enough to steer by.
    flow_margin: float  # This is the relative uncertainty of the model's flow.
    state: TankState  # This is the observer's estimate.
    disturbance: float  # This is the rise per cycle that the model does not explain.
    time_constant: float  # This is the full tank's time constant, in cycles.
    near_rim: bool  # The overflow filter is about to hold the pumps back for this tank.
    upper_tank_filling: bool  # An unmeasured tank above is so full that the filter limits the flow into it.
    level_allowed_by_upper_tank: float  # A higher steady level would take the tank above past its limit.

    fault: str  # If the newest fit shows an overflow or a failed sensor, this says so, and the experiment must end.

    def peak_level(self, commands: Sequence[Values]) -> float:
        """Return how high the level may rise if the pumps give these commands in turn and then stop."""
        assert self.tank
        state = self.state
        for command in commands:
            state = self.tank.step(state, command)
        rise = self.tank.peak(state) - self.state.level
        unexplained = max(self.disturbance, 0) * (len(commands) + 1 + self.tank.delay)
        return self.state.level + (1 + self.flow_margin) * rise + unexplained
