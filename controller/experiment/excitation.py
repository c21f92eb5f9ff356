"""What the experiment asks of the pumps, cycle by cycle. Pure: rows in, values and remarks out."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.experiment.scales import Drives, ceiling
from controller.experiment.sequence import Prbs, plateaus
from controller.experiment.sweep import Sweep, forecast
from controller.guards import limits, observer
from controller.guards.response import SLOW_TANK
from controller.guards.review import lost_gain, misreadings
from controller.guards.track import Track
from controller.loop.cycle import Row, Values

_PAPER_AMPLITUDE = 2 / 15  # of the highest level
_LEAST_LEVEL = 0.1  # the drive that stands in for lower levels there
_HOLD_OF_SEVERAL = 6  # pumps that share their levels are told apart only by differences that last
_TIME_CONSTANTS = 15  # that an experiment lasts when `samples` is left out
_FEWEST_SWEPT = 600  # samples, then: the doses before the first model teach a controller little
_MOST_SAMPLES = 5000
_LONGEST_DRY = 450  # samples: far longer than the foot of a sweep, or the wait for the first water
# A tank does not drain if, with the pumps off for so many samples, its level stands high and still.
_LONGEST_STANDSTILL = 120
_HIGH, _STILL = 1 / 3, 0.01  # of its limit. A lower level may lie in a dead zone, or below the outlet


class Excitation:
    """The configured levels for as long as the tanks have room for them, and otherwise sweeps of its own."""

    def __init__(self, config: Config) -> None:
        _check_levels(config)
        self._config, self._drives = config, Drives(config)
        self.samples = config.collect.samples
        self.remarks: list[str] = []  # for the user, as they arise
        self.stops = 0  # samples in which the pumps were stopped to keep a level down
        self._prbs = Prbs(len(config.actuators))
        self._sweep = None if config.collect.levels else Sweep(config, self._drives)
        self._done, self._lengthened = 0, False
        self._waited = 0  # samples that passed without a model to sweep by
        self._tracks: Sequence[Track] = ()
        self._dry = [0] * len(config.sensors)  # samples for which each has read empty
        self._at_rest: deque[Values] = deque(maxlen=_LONGEST_STANDSTILL)  # the latest levels since the pumps last ran
        self._ceilings = [ceiling(sensor) for sensor in config.sensors.values()]

    def next(self, row: Row) -> Values | None:
        """The actuators' values for the cycle after `row`, or None when the experiment is complete."""
        assert row.guards
        tracks = self._tracks = row.guards.tracks
        self._dry = [(count + 1) * _reads_empty(track) for count, track in zip(self._dry, tracks, strict=True)]
        self._at_rest.append(row.levels)
        if self._drives.of(row.commands).any():
            self._at_rest.clear()
        if self._done >= self.samples or (self._sweep and max(self._dry) > _LONGEST_DRY) or self._early_end():
            return None
        values = self._swept(self._sweep) if self._sweep else self._configured()
        if any(track.response.doses and _reads_empty(track) for track in tracks):
            # The filter allots a dose its water. Given quickly, less of it is lost to a dead band and the outlet.
            values = self._drives.values(self._drives.rated)
        stopping = 1 + round(max(self._drives.of(row.commands).tolist()) / self._drives.move / 2)
        coming = [row.commands, *[values] * stopping]
        full = [track for track, limit in zip(tracks, self._ceilings, strict=True) if forecast(track, coming) > limit]
        if full and row.cycle == 0:
            self.remarks.append(f"{_nearing(full[0])} already, so the pumps wait until it has fallen")
        elif not self._sweep and (cramped := self._cramped(full)):
            self._sweep = Sweep(self._config, self._drives)
            self.remarks.append(
                f"backing off at sample {self._done}: {_nearing(cramped)}, "
                "so the experiment goes on with pump levels of its own"
            )
        self.stops, self._done = self.stops + bool(full), self._done + 1
        return self._drives.values(0.0) if full else values

    def doubt(self, data: Dataset) -> str:
        """Why the `data` that it gave will not do, where that is plain."""
        if fault := self._early_end():
            return fault
        if self.stops > self.samples / 2:
            return (
                f"the pumps stood still for {self.stops} of {self.samples} samples, to keep a level below its limit. "
                "Open the tank's outlet, or check the sensor's `max` and `trip`"
            )
        for track, dry in zip(self._tracks, self._dry, strict=False):
            if track.response.doses or (self._sweep and dry > _LONGEST_DRY):
                return (
                    f"{track.profile.name} stays at {track.profile.show(track.response.mean)} whatever the pumps do. "
                    "Check that the sensor is alive and its tube clear, and that the pump runs and has water. "
                    f"For {SLOW_TANK}"
                )
        for track, model in zip(self._tracks, data.plant.models, strict=False):
            known = track.profile
            if known.name not in self._config.tanks:
                continue
            # An early fault shows best in a short record, so the guards' model may know more than a new fit.
            if known.lost > limits.FADED:
                return lost_gain(known.name, known.lost)
            if why := next(misreadings(known.name, known.sensor.unit, model), ""):
                return why
        return ""

    def findings(self) -> list[str]:
        """What it chose in place of configured levels, for each actuator."""
        sweep = self._sweep
        if not sweep or sweep.span[0] > sweep.span[1]:
            return []
        ends = zip(*map(self._drives.values, sweep.span), sweep.amplitude * np.abs(self._drives.reach), strict=True)
        return [
            f"{name} was swept from {low:.3g} to {high:.3g} {pump.unit}".rstrip()
            + f", with ±{amplitude:.2g} on top that switched about every "
            + f"{2 * sweep.hold * self._config.rig.sample_time:.2g} s"
            for (name, pump), (low, high, amplitude) in zip(self._config.actuators.items(), ends, strict=True)
        ]

    def _early_end(self) -> str:
        return self._closed_outlet() or next(filter(None, map(_fault, self._tracks)), "")

    def _closed_outlet(self) -> str:
        if len(self._at_rest) < _LONGEST_STANDSTILL:
            return ""
        for track, limit, levels in zip(self._tracks, self._ceilings, np.array(self._at_rest).T, strict=True):
            profile, zero = track.profile, track.profile.sensor.zero
            readings = levels[np.isfinite(levels)]
            if not profile.controlled or len(readings) < len(levels) / 2:
                continue
            thirds = [float(np.median(part)) for part in np.array_split(readings, 3)]
            high = min(thirds) > max(zero + _HIGH * (limit - zero), profile.empty + profile.max_residual)
            if high and max(thirds) - min(thirds) < _STILL * (limit - zero):
                return (
                    f"{profile.name} stays at {profile.show(thirds[-1])} with the pumps off. Open the tank's outlet. "
                    "If it is open, look for water from elsewhere, and check the sensor against a ruler"
                )
        return ""

    def _base(self) -> Array:
        level = plateaus(self._config.collect.levels or (), self._done / self.samples)
        return np.full(len(self._config.actuators), level)

    def _configured(self) -> Values:
        table, base = self._config.collect, self._base()
        highest = np.max([np.abs(self._drives.of(0 * base + level)) for level in table.levels or ()], axis=0)
        usual = _PAPER_AMPLITUDE * np.maximum(highest, _LEAST_LEVEL) * np.abs(self._drives.reach)
        signs = self._prbs.next(1 if len(base) == 1 else _HOLD_OF_SEVERAL)
        return self._drives.within(base + (table.amplitude or usual) * signs)

    def _cramped(self, full: list[Track]) -> Track | None:
        """A tank that the configured level would overfill, once the experiment or the filter has had to act."""
        for track, limit in zip(self._tracks, self._ceilings, strict=True):
            profile = track.profile
            near = track.estimate.highest > profile.full - profile.max_residual
            steady = profile.tank.steady_level(self._base().tolist())
            upper_full = observer.filled(profile, track.estimate) > limits.BURST and steady > profile.upper_allows
            # A first model says little of the upper tank. The filter obeys it, but the levels are not given up for it.
            upper_full &= profile.margin < limits.KNOWN
            if profile.fitted and (track in full or (near and steady > limit) or upper_full):
                return track
        return None

    def _swept(self, sweep: Sweep) -> Values:
        drives = sweep.next(self._tracks, self.samples)
        known = all(track.profile.margin < limits.KNOWN for track in self._tracks if track.profile.controlled)
        if sweep.time_constant and known and not self._lengthened:
            self._lengthened = True
            self._lengthen(_TIME_CONSTANTS * sweep.time_constant, "the rig is slow")
        if not any(track.profile.fitted and track.profile.controlled for track in self._tracks):
            self._waited += 1
        else:
            self._lengthen(self._waited + _FEWEST_SWEPT, "the level was slow to show how the rig responds")
        return self._drives.values(drives)

    def _lengthen(self, samples: float, why: str) -> None:
        needed = min(int(round(samples, -2)), _MOST_SAMPLES)
        if needed > self.samples and "samples" not in self._config.collect.model_fields_set:
            self.samples = needed
            self.remarks.append(f"{why}, so {needed} samples are taken; collect.samples overrides that")


def _fault(track: Track) -> str:
    """Why the experiment must end at once: by the newest fit its tank has run over, or its sensor has failed."""
    profile, record = track.profile, track.record
    if not (record and (model := record.model) and profile.guarded and np.dot(model.gain, profile.tank.gains) > 0):
        return ""
    # In a short record, a low crest may pass for an overflow, and a pump that warms up for a loss of gain.
    wet = (row[-1] > profile.empty + profile.band for row in record.rows)
    high = model.sensor.ceiling - profile.sensor.zero > limits.LEAST_GAIN * (profile.overflow - profile.sensor.zero)
    long = (model.overflows or model.lost > limits.FAILED) and sum(wet) >= limits.FAILED_ROWS
    if (model.overflows and high) or long or model.gain_lost_abruptly > limits.FADED:
        return next(misreadings(profile.name, profile.sensor.unit, model))
    return ""


def _reads_empty(track: Track) -> bool:
    profile, still = track.profile, track.response
    return profile.controlled and still.age > 1 and still.mean < profile.empty + profile.max_residual / 2


def _nearing(track: Track) -> str:
    profile = track.profile
    if observer.filled(profile, track.estimate) > limits.BURST:
        return f"the tank above {profile.name} may be nearing its rim"
    return f"{profile.name} is nearing its limit of {profile.show(ceiling(profile.sensor))}"


def _check_levels(config: Config) -> None:
    for name, actuator in config.actuators.items():
        low, high = actuator.range
        for level in config.collect.levels or ():
            if not low <= level <= high:
                raise UserError(
                    f"{config.path}: collect.levels: {level:g} is outside the range [{low:g}, {high:g}] of {name}. "
                    "Choose levels within it, or leave `levels` out to have them found."
                )
