"""Chooses the experiment's pump levels, where the configuration gives none or gives ones that the tanks cannot take.

Until the guards have a model, the pumps ramp up gently. With a model, the level is swept up and down over its working
range, and a random binary signal of a suitable size is laid on top.

Pump values are expressed as drives, so that nothing depends on the rig's units. A drive is 0 at an actuator's safe
value, and 1 at the far end of its range.
"""

import math
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array, Values, clip
from controller.config.model import Config, Sensor
from controller.tank import Tank
from controller.tank.guard_parameters import FULL_WHILE_IDENTIFYING
from controller.tank.outlook import TankOutlook

# An experiment keeps this share of the tank free below a level that would trip the rig. That gives its ceiling.
_BELOW_TRIP = 0.05
# The sweep goes up to this share of the ceiling.
_TOP_SHARE = 0.85
# Without `max`, `trip` or `rim`, nothing says where the rim is, so the sweep goes only to this share.
_TOP_SHARE_WITHOUT_LIMITS = 0.3
# Where there is room, the sweep goes on to this multiple of the highest setpoint, so that plans stay within the data.
_ABOVE_SETPOINTS = 1.12
# The sweep stays this share of the ceiling above the lowest usable level, so the tank stays wet and the hose primed.
_BOTTOM_SHARE = 0.03
# Without a model the level stays under this share of the ceiling, because a forecast from its slope alone is rough.
SHARE_WITHOUT_MODEL = 0.4

# Without a model, the drive rises by this much in each sample.
_RAMP = 0.005
# The drive stays this share of its useful range above the dead band, or a hose would run empty.
_LEAST_DRIVE = 0.03
# The pumps' flow is tabulated at this many drives.
_TABULATED_DRIVES = 101

# The random signal's amplitude is at most this share of the useful range of drives.
_LARGEST_AMPLITUDE = 0.25
# The amplitude is also at most this share of the drive above the dead band, since a larger move is far from linear.
_AMPLITUDE_OF_DRIVE = 0.55
# The random signal may give the level a standard deviation of this share of the ceiling.
_LEVEL_DEVIATION = 0.06
# The sweep stays this many of those standard deviations below the ceiling.
_DEVIATIONS_KEPT_FREE = 2.3
# The signal's `hold` is the time constant over this number, which makes it switch about twenty times in that time.
_HOLDS_PER_TIME_CONSTANT = 42
# However slow the rig is, the `hold` is at most this many samples.
LONGEST_HOLD = 12

# The first sweep goes down before it goes up. While the level only rises, a fading sensor passes for a weaker pump.
_FIRST_PHASE = -0.4
# An experiment holds this many sweeps if the rig is quick enough.
_SWEEPS = 3.6
# On a slow rig it still holds this many.
_FEWEST_SWEEPS = 1.9
# The level cannot follow a sweep that lasts fewer time constants than this.
_QUICKEST_SWEEP = 6
# A level that has left the sweep is steered back within this share of the time constant.
_CATCHING_UP = 0.7


def ceiling(sensor: Sensor) -> float:
    """Return the highest level to which an experiment may take this sensor's tank."""
    trip = sensor.range[1] if sensor.trip is None else sensor.trip
    under_rim = math.inf if sensor.rim is None else FULL_WHILE_IDENTIFYING * (sensor.rim - sensor.zero)
    highest = sensor.zero + min((1 - _BELOW_TRIP) * (trip - sensor.zero), under_rim)
    return highest if sensor.max is None else min(highest, sensor.max)


def share_of_ceiling(sensor: Sensor, share: float) -> float:
    """Return the level that lies this share of the way from an empty tank to the experiment's ceiling."""
    return sensor.zero + share * (ceiling(sensor) - sensor.zero)


class Drives:
    """Converts between the actuators' own values and drives."""

    def __init__(self, config: Config) -> None:
        actuators = config.actuators.values()
        self._low, self._high = np.array([actuator.range for actuator in actuators]).T
        self._safe = np.array([actuator.safe for actuator in actuators])
        # This is the signed distance from each safe value to the far end of its range.
        self.reach = np.array([actuator.full_power for actuator in actuators]) - self._safe
        moves = np.array([(actuator.max_rate or math.inf) * config.rig.sample_time for actuator in actuators])
        # The rate limits let every drive change by this much in one cycle.
        self.move = float(np.min(moves / np.abs(self.reach)))
        ratings = np.array([math.inf if actuator.sustained is None else actuator.sustained for actuator in actuators])
        # Every pump can bear this drive for a long time.
        self.rated = float(np.min(self.of(ratings), initial=1, where=self.reach > 0))

    def of(self, values: Sequence[float] | Array) -> Array:
        """Return the drives of these actuator values."""
        return np.asarray((np.array(values) - self._safe) / self.reach)

    def values(self, drives: Array | float) -> Values:
        """Return the actuator values of these drives, or of one drive for all."""
        return self.within(self._safe + drives * self.reach)

    def within(self, values: Array) -> Values:
        """Return these actuator values, clipped to their ranges."""
        return tuple(clip(values, self._low, self._high).tolist())


class _WorkingRange:
    """The levels and drives between which one fitted tank is swept."""

    def __init__(self, outlook: TankOutlook, tank: Tank, drives: Drives) -> None:
        self.tank, sensor = tank, outlook.sensor
        # The flow is tabulated from the end of the dead band upwards, so that `drive` can invert it.
        grid = np.linspace(0, 1, _TABULATED_DRIVES)
        flows = np.array([tank.inflow(drives.values(drive)) for drive in grid])
        last_dry = max(int(np.argmax(flows > flows[0])) - 1, 0)
        self._drives, self._flows = grid[last_dry:], flows[last_dry:]
        self.dead_band, self.ceiling_drive = float(grid[last_dry]), self.drive(ceiling(sensor))

        has_limits = (sensor.max, sensor.trip, sensor.rim) != (None, None, None)
        usual_top = share_of_ceiling(sensor, _TOP_SHARE if has_limits else _TOP_SHARE_WITHOUT_LIMITS)
        setpoints = [sensor.zero + _ABOVE_SETPOINTS * (value - sensor.zero) for _, value in sensor.setpoint or ()]
        self._top = max([usual_top, *setpoints])
        lowest = max(outlook.empty_level, sensor.zero if sensor.min is None else sensor.min)
        self._bottom = lowest + share_of_ceiling(sensor, _BOTTOM_SHARE) - sensor.zero
        self.allowed_by_upper_tank = outlook.level_allowed_by_upper_tank
        self.limited_by_upper_tank = self.allowed_by_upper_tank < min(self._top, share_of_ceiling(sensor, _TOP_SHARE))
        upper_time_constant = 2 * tank.storage * tank.drain(usual_top)
        self.time_constant = max(tank.time_constant(usual_top) + upper_time_constant + tank.delay, 1)

    def drive(self, level: float, rise: float = 0.0) -> float:
        """Return the drive of all pumps that holds `level`, and adds `rise` to it in each sample."""
        return float(np.interp(self.tank.drain(level) + rise, self._flows, self._drives))

    def level_deviation(self, hold: float) -> float:
        """Return a full tank's standard deviation under a random signal of amplitude 1, as a share of its height."""
        # The level goes as the square of the drive, hence the 2. The pumps' signals are independent, hence the root.
        steady_gain = 2 / max(self.ceiling_drive - self.dead_band, _RAMP) / math.sqrt(len(self.tank.gains))
        return steady_gain * math.sqrt((hold - 0.5) / (hold - 0.5 + self.time_constant))

    def target(self, phase: float, highest: float) -> float:
        """Return the level that the sweep aims at. Its flow is a triangle wave, half way up and rising at phase 0.

        `phase` counts whole sweeps, and `highest` caps the level. While an upper tank keeps the sweep low, the wave is
        square, because large steps show best how full that tank is.
        """
        top_flow = self.tank.drain(min(self._top, highest))
        bottom_flow = min(self.tank.drain(self._bottom), top_flow)
        wave = abs((2 * phase + 1.5) % 2 - 1)
        flow = bottom_flow + (round(wave) if self.limited_by_upper_tank else wave) * (top_flow - bottom_flow)
        return self.tank.bottom + (flow / self.tank.outflow) ** 2


class Sweep:
    """The slow part of the experiment's signal. After each `advance`, the attributes describe the next cycle."""

    def __init__(self, config: Config, drives: Drives) -> None:
        self.base = 0.0  # All pumps get this drive, with the random signal on top.
        self.amplitude = 0.0  # The random signal adds or subtracts this drive.
        self.hold = 1.0  # The random signal keeps its sign for twice this many samples, on average.
        self.least_drive = 0.0  # No pump gets less than this, so that its hose stays full.
        self.time_constant = 0.0  # Once there is a model, this is the slowest controlled tank's, in samples.
        self.lowest_base, self.highest_base = math.inf, -math.inf

        self._drives, asked = drives, config.collect.amplitude
        self._largest_amplitude = float(np.min(asked / np.abs(drives.reach))) if asked else _LARGEST_AMPLITUDE
        self._ranges: dict[str, _WorkingRange] = {}
        self._phase, self._has_responded = _FIRST_PHASE, False

    def advance(self, outlooks: Sequence[TankOutlook], samples: int) -> None:
        """Move on by one cycle, in an experiment of `samples` cycles."""
        controlled = [outlook for outlook in outlooks if outlook.controlled]
        if any(outlook.tank for outlook in controlled):
            fitted = [(outlook, self._range_of(outlook, outlook.tank)) for outlook in outlooks if outlook.tank]
            self._sweep(fitted, samples)
        else:
            self._ramp(controlled)

    def _range_of(self, outlook: TankOutlook, tank: Tank) -> _WorkingRange:
        """Return the tank's working range, which is worked out again only when its model has changed."""
        known = self._ranges.get(outlook.name)
        if not known or known.tank is not tank:
            known = self._ranges[outlook.name] = _WorkingRange(outlook, tank, self._drives)
        return known

    def _ramp(self, outlooks: Sequence[TankOutlook]) -> None:
        """Raise the drive slowly, hold it while a level nears its limit, and lower it while one is above.

        It is also held while the guards give only doses. It would otherwise wind up to full power unseen, and fill an
        upper tank as soon as the first water had shown.
        """
        self._has_responded |= any(outlook.moved for outlook in outlooks)
        limits = [(outlook, share_of_ceiling(outlook.sensor, SHARE_WITHOUT_MODEL)) for outlook in outlooks]
        if any(outlook.reading > limit for outlook, limit in limits):
            self.base -= 2 * _RAMP
        elif not any(outlook.dosing or outlook.coming_level > limit for outlook, limit in limits):
            self.base += _RAMP
        self.base = min(max(self.base, 0), self._drives.rated)
        self.amplitude = min(_LARGEST_AMPLITUDE * self.base, self._largest_amplitude) if self._has_responded else 0.0

    def _sweep(self, tanks: Sequence[tuple[TankOutlook, _WorkingRange]], samples: int) -> None:
        """Size the random signal, move on along the sweep, and take the lowest drive that any tank asks for."""
        ranges = [working_range for _, working_range in tanks]
        self.time_constant = max(working_range.time_constant for outlook, working_range in tanks if outlook.controlled)
        hold = max(self.time_constant / _HOLDS_PER_TIME_CONSTANT, self.amplitude / self._drives.move, 1)
        self.hold = min(hold, LONGEST_HOLD)
        top_drive = min(self._drives.rated, *(each.ceiling_drive for each in ranges))
        dead_band = min(each.dead_band for each in ranges)
        by_level = _LEVEL_DEVIATION / max(each.level_deviation(self.hold) for each in ranges)
        self.amplitude = max(
            min(self._largest_amplitude, _LARGEST_AMPLITUDE * (top_drive - dead_band), by_level), _RAMP
        )

        quickest = _QUICKEST_SWEEP * self.time_constant
        period = max(samples / _SWEEPS, min(quickest, samples / _FEWEST_SWEEPS))
        if any(each.limited_by_upper_tank for each in ranges):
            period = min(period, quickest)
        self._phase += 1 / period

        wanted = [top_drive, 1 - self.amplitude / 2, *(self._drive_for(*tank, period) for tank in tanks)]
        if not all(outlook.identified for outlook, _ in tanks):
            # The drive rises only slowly while the readings may still have to correct the model.
            wanted.append(self.base + 2 * _RAMP)
        self.base = max(min(wanted), dead_band + self.amplitude / 2)
        self.amplitude = min(self.amplitude, _AMPLITUDE_OF_DRIVE * (self.base - dead_band))
        self.least_drive = dead_band + _LEAST_DRIVE * (top_drive - dead_band)
        self.lowest_base, self.highest_base = min(self.lowest_base, self.base), max(self.highest_base, self.base)

    def _drive_for(self, outlook: TankOutlook, working_range: _WorkingRange, period: float) -> float:
        """Return the drive that takes a controlled tank along the sweep, or the most that another tank can bear."""
        kept_free = _DEVIATIONS_KEPT_FREE * self.amplitude * working_range.level_deviation(self.hold)
        highest = min(share_of_ceiling(outlook.sensor, 1 - kept_free), working_range.allowed_by_upper_tank)
        if not outlook.controlled:
            return working_range.drive(highest)
        target = working_range.target(self._phase, highest)
        slope = working_range.target(self._phase + 1 / period, highest) - target
        catching_up = (target - outlook.state.level) / (_CATCHING_UP * working_range.time_constant)
        return working_range.drive(
            target, working_range.tank.area(target) * (slope + catching_up - outlook.disturbance)
        )
