"""Decides what the experiment of `wdpc collect` asks of the pumps in each cycle, and when it must end.

It follows the configured pump levels for as long as the tanks have room for them, and otherwise a `Sweep` of its own.
A pseudo-random binary sequence is laid on top of either. It does no I/O: cycles go in, and commands and remarks come
out. A drive is a pump's command on a scale from 0 at its safe value to 1 at full power.
"""

import random
from collections import deque
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array, Values
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import Code, Fault, amount
from controller.loop.cycle import CycleRecord
from controller.tank.outlook import TankOutlook
from controller.tank.response_check import SLOW_TANK_ADVICE
from controller.tank.review import misreadings
from controller.tank.sweep import LONGEST_HOLD, SHARE_WITHOUT_MODEL, Drives, Sweep, ceiling, share_of_ceiling

# In the paper, a ramp between plateaus takes this share of the experiment.
_RAMP_SHARE = 0.05
# With many plateaus the ramps are shortened, so that together they take at most this share.
_ALL_RAMPS_SHARE = 0.5
# In the paper, the random signal's amplitude is this share of the highest level.
_PAPER_AMPLITUDE = 2 / 15
# Where every configured level is very low, the amplitude is taken from this drive instead.
_LEAST_TOP_DRIVE = 0.1
# Pumps that share their levels can be told apart only by differences that last, so their signals have this hold.
_HOLD_OF_SEVERAL_PUMPS = 6
# In a sweep, several pumps also get a slowly switching difference, of this many times the random signal's amplitude.
_DIFFERENCE_AMPLITUDES = 1.5
# That difference is at most this share of their common drive.
_LARGEST_DIFFERENCE = 0.35

# When `samples` is left out, an experiment with a sweep is lengthened to about this many time constants.
_TIME_CONSTANTS = 15
# It also goes on for about this many samples after the first model, since those before that teach a controller little.
_FEWEST_SWEPT_SAMPLES = 600
# An experiment is never lengthened beyond this many samples.
_MOST_SAMPLES = 5000
# The experiment ends if a tank reads empty for this many samples, which is far longer than any wait for water.
_LONGEST_EMPTY = 450
# An outlet counts as closed if the level stays high and still while the pumps are off for this many samples.
_CLOSED_OUTLET_SAMPLES = 120
# High means above this share of the experiment's ceiling. A lower level may lie in a dead zone, or below the outlet.
_CLOSED_OUTLET_LEVEL = 1 / 3
# Still means that the level moves by less than this share of the ceiling.
_CLOSED_OUTLET_CHANGE = 0.01


def plateaus(levels: Sequence[float], progress: float) -> float:
    """Return the paper's signal of plateaus joined by ramps, at `progress` from 0 to 1.

    With three levels, the ramps run from 30 to 35 % and from 65 to 70 %.
    """
    count = len(levels)
    ramp = min(_RAMP_SHARE, _ALL_RAMPS_SHARE / count)
    length = (1 - ramp * (count - 1)) / count
    corners = [index * (length + ramp) + end for index in range(count) for end in (0, length)]
    return float(np.interp(progress, corners, np.repeat(levels, 2)))


class Prbs:
    """A pseudo-random sign for each actuator. Each is independent of the others, and the same in every experiment."""

    def __init__(self, count: int, seed: int = 0) -> None:
        self._random = random.Random(seed)
        self._signs: Array = np.resize([-1.0, 1.0], count)

    def next(self, hold: float = 1.0) -> Array:
        """Return the next signs. A sign lasts `2 × hold` samples on average; lengths that vary keep the rank full."""
        self._signs = self._signs * [-1 if self._random.random() < 0.5 / hold else 1 for _ in self._signs]
        return self._signs


class Excitation:
    """One experiment. Raises UserError if a configured level lies outside an actuator's range."""

    def __init__(self, config: Config) -> None:
        _check_levels(config)
        self.samples = config.collect.samples
        self.remarks: list[str] = []  # These are for the user, in the order in which they arose.
        self.stops = 0  # The pumps were stopped in this many samples, to keep a level down.
        self._config, self._drives = config, Drives(config)
        self._signs, self._differences = Prbs(len(config.actuators)), Prbs(len(config.actuators), seed=1)
        self._sweep = None if config.collect.levels else Sweep(config, self._drives)
        self._samples_done, self._samples_without_model, self._speed_known = 0, 0, False
        self._tanks: Sequence[TankOutlook] = ()
        self._samples_empty = dict.fromkeys(config.sensors, 0)
        self._levels_at_rest: deque[Values] = deque(maxlen=_CLOSED_OUTLET_SAMPLES)

    def next(self, row: CycleRecord) -> Values | None:
        """Return the actuators' values for the cycle after `row`, or None when the experiment is over."""
        self._take_in(row)
        if self._samples_done >= self.samples or self._stays_empty() or self._fault():
            return None
        values = self._swept(self._sweep) if self._sweep else self._configured()
        if any(tank.dosing and tank.reads_empty for tank in self._tanks):
            # The sensor has shown no water yet, so the overflow filter lets through only a small dose at a time. At
            # the pumps' highest rated drive, least of that dose is lost to a dead band and to the outlet.
            values = self._drives.values(self._drives.rated)
        # A pump with a rate limit goes on pumping for a while after it is told to stop.
        cycles_to_stop = 1 + round(max(self._drives.of(row.commands).tolist()) / self._drives.move / 2)
        coming = [row.commands, *[values] * cycles_to_stop]
        full = [tank for tank in self._tanks if _forecast(tank, coming) > ceiling(tank.sensor)]
        if full and row.cycle == 0:
            self.remarks.append(f"{_nearing(full[0])} already, so the pumps wait until it has fallen")
        elif not self._sweep:
            self._back_off_if_needed(full)
        self._samples_done += 1
        if full:
            self.stops += 1
            return self._drives.values(0.0)
        return values

    def doubt(self, data: Dataset) -> str:
        """Return why the recorded `data` plainly will not do, or an empty string."""
        if fault := self._fault():
            return fault
        if self.stops > self.samples / 2:
            return Fault(
                Code.NOT_DRAINING,
                f"the pumps stood still for {self.stops} of {self.samples} samples, to keep a level below its limit. "
                "Open the tank's outlet, or check the sensor's `max` and `trip`",
            )
        for tank in self._tanks:
            if tank.dosing or tank.name in self._stays_empty():
                return Fault(
                    Code.NO_RISE,
                    f"{tank.name} stays at {amount(tank.reading, tank.sensor.unit)} whatever the pumps do. Check that "
                    "the sensor is alive and its tube clear, and that the pump runs and has water. "
                    f"For {SLOW_TANK_ADVICE}",
                )
        for tank, model in zip(self._tanks, data.plant.models, strict=False):
            if tank.name in self._config.tanks and (fault := next(misreadings(tank.name, tank.sensor.unit, model), "")):
                return fault
        return ""

    def findings(self) -> list[str]:
        """Describe, for each actuator, what the sweep chose in place of configured levels."""
        sweep = self._sweep
        if not sweep or sweep.lowest_base > sweep.highest_base:
            return []
        lows, highs = self._drives.values(sweep.lowest_base), self._drives.values(sweep.highest_base)
        amplitudes = sweep.amplitude * np.abs(self._drives.reach)
        seconds = 2 * sweep.hold * self._config.rig.sample_time
        pumps = zip(self._config.actuators.items(), lows, highs, amplitudes, strict=True)
        return [
            f"{name} was swept from {low:.3g} to {high:.3g} {pump.unit}".rstrip()
            + f", with ±{amplitude:.2g} on top that switched about every {seconds:.2g} s"
            for (name, pump), low, high, amplitude in pumps
        ]

    def _take_in(self, row: CycleRecord) -> None:
        """Note how each tank stands, how long it has read empty, and its levels while the pumps are off."""
        assert row.guards
        self._tanks = row.guards.outlook()
        for tank in self._tanks:
            self._samples_empty[tank.name] = self._samples_empty[tank.name] + 1 if tank.reads_empty else 0
        if self._drives.of(row.commands).any():
            self._levels_at_rest.clear()
        else:
            self._levels_at_rest.append(row.levels)

    def _stays_empty(self) -> list[str]:
        """Name the tanks that a sweep has failed to fill. Configured levels may be meant to leave a tank empty."""
        return [name for name, samples in self._samples_empty.items() if self._sweep and samples > _LONGEST_EMPTY]

    def _fault(self) -> str:
        """Return why the experiment must end at once, or an empty string."""
        return self._closed_outlet() or next((tank.fault for tank in self._tanks if tank.fault), "")

    def _closed_outlet(self) -> str:
        """Return a fault if a controlled tank does not drain while the pumps are off, or an empty string."""
        if len(self._levels_at_rest) < _CLOSED_OUTLET_SAMPLES:
            return ""
        for tank, levels in zip(self._tanks, np.array(self._levels_at_rest).T, strict=True):
            readings = levels[np.isfinite(levels)]
            if not tank.controlled or len(readings) < len(levels) / 2:
                continue
            # The medians of the three thirds show a trend, and are blind to noise and spikes.
            medians = [float(np.median(third)) for third in np.array_split(readings, 3)]
            high = min(medians) > max(share_of_ceiling(tank.sensor, _CLOSED_OUTLET_LEVEL), tank.low_level)
            if high and max(medians) - min(medians) < _CLOSED_OUTLET_CHANGE * (ceiling(tank.sensor) - tank.sensor.zero):
                return Fault(
                    Code.NOT_DRAINING,
                    f"{tank.name} stays at {amount(medians[-1], tank.sensor.unit)} with the pumps off. Open the tank's "
                    "outlet. If it is open, look for water from elsewhere, and check the sensor against a ruler",
                )
        return ""

    def _configured_level(self) -> Array:
        level = plateaus(self._config.collect.levels or (), self._samples_done / self.samples)
        return np.full(len(self._config.actuators), level)

    def _configured(self) -> Values:
        """Return the configured level, with the random signal on top."""
        settings, pumps = self._config.collect, len(self._config.actuators)
        top_drives = np.max([np.abs(self._drives.of([level] * pumps)) for level in settings.levels or ()], axis=0)
        papers_amplitude = _PAPER_AMPLITUDE * np.maximum(top_drives, _LEAST_TOP_DRIVE) * np.abs(self._drives.reach)
        signs = self._signs.next(1 if pumps == 1 else _HOLD_OF_SEVERAL_PUMPS)
        return self._drives.within(self._configured_level() + (settings.amplitude or papers_amplitude) * signs)

    def _back_off_if_needed(self, full: list[TankOutlook]) -> None:
        """Change to a sweep once the experiment or the overflow filter has had to keep a tank from overfilling."""
        for outlook in self._tanks:
            if not outlook.tank:
                continue
            steady = outlook.tank.steady_level(self._configured_level().tolist())
            overfills = outlook in full or (outlook.near_rim and steady > ceiling(outlook.sensor))
            # A first model says little of the upper tank. The filter obeys it, but the levels are not given up for it.
            overfills_upper = outlook.upper_tank_filling and steady > outlook.level_allowed_by_upper_tank
            if overfills or (overfills_upper and outlook.identified):
                self._sweep = Sweep(self._config, self._drives)
                self.remarks.append(
                    f"backing off at sample {self._samples_done}: {_nearing(outlook)}, "
                    "so the experiment goes on with pump levels of its own"
                )
                return

    def _swept(self, sweep: Sweep) -> Values:
        """Return the sweep's next drive, with the random signal on top."""
        sweep.advance(self._tanks, self.samples)
        self._lengthen_for(sweep)
        # Only a lasting difference between pumps shows which of them fills which tank.
        signs = self._differences.next(max(sweep.time_constant / 2, LONGEST_HOLD))
        size = min(_DIFFERENCE_AMPLITUDES * sweep.amplitude, _LARGEST_DIFFERENCE * sweep.base)
        drives = sweep.base + size * (signs - signs.mean()) + sweep.amplitude * self._signs.next(sweep.hold)
        return self._drives.values(np.maximum(drives, sweep.least_drive))

    def _lengthen_for(self, sweep: Sweep) -> None:
        """Lengthen the experiment if the rig is slow, or if its first model was slow to come."""
        fitted = [tank for tank in self._tanks if tank.controlled and tank.tank]
        if not fitted:
            self._samples_without_model += 1
            return
        if not self._speed_known and all(tank.identified for tank in fitted):
            self._speed_known = True
            self._lengthen(_TIME_CONSTANTS * sweep.time_constant, "the rig is slow")
        needed = self._samples_without_model + _FEWEST_SWEPT_SAMPLES
        self._lengthen(needed, "the level was slow to show how the rig responds")

    def _lengthen(self, samples: float, reason: str) -> None:
        needed = min(int(round(samples, -2)), _MOST_SAMPLES)
        if needed > self.samples and "samples" not in self._config.collect.model_fields_set:
            self.samples = needed
            self.remarks.append(f"{reason}, so {needed} samples are taken; collect.samples overrides that")


def _forecast(outlook: TankOutlook, coming: Sequence[Values]) -> float:
    """Return how high the level may rise if the pumps give the `coming` commands and then stop."""
    if outlook.tank:
        return outlook.peak_level(coming)
    # Without a model, a low level is left to the overflow filter, under which the hose stays primed.
    is_low = outlook.reading <= share_of_ceiling(outlook.sensor, SHARE_WITHOUT_MODEL)
    return outlook.reading if is_low else outlook.coming_level


def _nearing(tank: TankOutlook) -> str:
    if tank.upper_tank_filling:
        return f"the tank above {tank.name} may be nearing its rim"
    return f"{tank.name} is nearing its limit of {amount(ceiling(tank.sensor), tank.sensor.unit)}"


def _check_levels(config: Config) -> None:
    for name, actuator in config.actuators.items():
        low, high = actuator.range
        for level in config.collect.levels or ():
            if not low <= level <= high:
                raise UserError(
                    f"{config.path}: collect.levels: {level:g} is outside the range [{low:g}, {high:g}] of {name}. "
                    "Choose levels within it, or leave `levels` out to have them found."
                )
