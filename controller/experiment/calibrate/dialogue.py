"""The questions that `wdpc calibrate` asks about each tank. The answers become a new configuration, which `job` stores.

For each tank it asks for the rim, and then for readings of the ruler until two lie a third of the rim apart. Between
readings the user adds water with a jug, or asks for a burst of the pumps.
"""

import math
import os
import select
import sys
import time
from dataclasses import dataclass

from controller.config.model import Config
from controller.errors import JobError, UserError, with_path
from controller.experiment.calibrate import bursts, points
from controller.experiment.calibrate.rewrite import calibrated, with_fill_time
from controller.experiment.calibrate.rig import CalibrationRig, CalibrationStopped
from controller.faults import amount
from controller.tank.ruler import TOLERANCE, Point, agrees, far_enough_apart

_STANDARD_INPUT = 0  # This is the stream's file descriptor.

# No burst is offered above this share of the rim. From there, the second point is reached by letting water out.
_MAX_LEVEL_FOR_BURST = 0.6

# A level stands still if it moves by less than this share of the rim in a second.
_STILL_SPEED = 0.001

# At this share of the rim a second, the level moves by the whole tolerance in the time that it takes to type a number.
_TOO_QUICK_SPEED = 0.005


@dataclass(frozen=True)
class _RulerReading:
    """A level that the user typed, with what the sensor gave at that moment."""

    level: float
    sample: points.RawSample

    @property
    def point(self) -> Point:
        return self.sample.raw, self.level


async def calibrate_by_dialogue(config: Config, rig: CalibrationRig) -> Config:
    """Ask about every tank in turn, and return the calibrated configuration.

    Raises CalibrationStopped, PumpNotStopped, UserError or JobError.
    """
    if sys.stdin is None:  # Standard input was closed at the start, so its descriptor may be a link's by now.
        raise CalibrationStopped
    for name in config.tanks:
        await rig.read(name)  # A link that does not work should fail before the first question.
    _say("You need a ruler, and a jug or the pump. Ctrl-C stops the pump, and leaves the file as it is.")

    bursts_by_tank = []
    for name in config.tanks:
        dialogue = _TankDialogue(config, name, rig)
        config = await dialogue.run()
        bursts_by_tank.append(dialogue.bursts_so_far())
    if any(bursts_by_tank):
        config = with_fill_time(config, bursts.fill_time(bursts_by_tank, config.guards.fill_time))
    return config


class _TankDialogue:
    """The dialogue about the tank of the sensor `name`."""

    def __init__(self, config: Config, name: str, rig: CalibrationRig) -> None:
        self._config = config
        self._name = name
        self._sensor = config.sensors[name]
        self._pumps = config.actuators.values()
        self._rig = rig
        self._in_unit = f", in {self._sensor.unit}" if self._sensor.unit else ""
        self._rim = math.nan
        self._readings: list[_RulerReading] = []
        # Each burst has its nominal length, its seconds at full power, and the readings before and after it.
        self._bursts: list[tuple[float, float, _RulerReading, _RulerReading]] = []
        # This holds "first" or "second" once that point has been asked for again because the level was moving.
        self._asked_again: set[str] = set()

    async def run(self) -> Config:
        """Ask until the tank is calibrated, and return the configuration with the result in it."""
        _say(f"\nThe tank of {self._name}. Close its outlet, and stand the ruler on its floor.")
        if points.in_dead_zone(self._sensor, 0) and self._config.guards.fill_time is None:
            _say("Its sensor has a dead zone, so the pump's flow must be measured: fill it with the pump, not a jug.")
        self._rim = await self._ask_for_rim()
        await self._ask_for_level()
        while not far_enough_apart(self._usable_points(), self._rim):
            await self._ask_for_more_water()

        lowest, *between, highest = sorted(self._usable_readings(), key=lambda reading: reading.level)
        ruler = [lowest.point, highest.point]
        noise = max(lowest.sample.noise, highest.sample.noise)
        points.check_sensor_moved(self._name, self._sensor, lowest.point, highest.point, noise)
        self._check_linear(ruler, between)
        _say(f"That is enough for {self._name}. Open its outlet again.")
        return calibrated(self._config, self._name, self._rim, ruler, noise)

    def bursts_so_far(self) -> list[bursts.Burst]:
        """Return each burst into this tank. They are judged afresh, as each new point tells more of the scaling."""
        return [
            bursts.Burst(
                seconds,
                full_power_seconds,
                rise=(after.level - before.level) / self._rim,
                settled=self._is_still(before) and self._is_still(after),
                power=bursts.average_power(self._pumps, bursts.length_with_ramp(self._pumps, seconds)),
            )
            for seconds, full_power_seconds, before, after in self._bursts
        ]

    async def _ask_for_rim(self) -> float:
        lowest = max(self._sensor.dead_zone or 0, 0)
        while True:
            answer = await self._ask(f"At what height is the rim, where water runs over{self._in_unit}?")
            rim = self._parse_number(answer)
            if rim is not None and rim > lowest:
                return rim
            _say(f"The rim must be a number above {lowest:g}, such as 30.")

    async def _ask_for_level(self, advice: str = "") -> None:
        """Ask until the answer is a usable level."""
        is_recorded = False
        while not is_recorded:
            answer = await self._ask(f"{advice}What does the ruler show{self._in_unit}?")
            is_recorded = await self._record_level(answer)

    async def _ask_for_more_water(self) -> None:
        """Say which level is needed next, and take either a reading or a request for a burst."""
        if known_points := self._usable_points():
            wanted = points.describe_levels_wanted(self._sensor, known_points, self._rim)
        else:
            wanted = f"just above the sensor's dead zone of {amount(self._sensor.dead_zone or 0, self._sensor.unit)}"
        _say(f"Bring the level to {wanted}.")

        nominal_seconds = bursts.next_length(self.bursts_so_far())
        seconds = bursts.length_with_ramp(self._pumps, nominal_seconds)
        may_pump = self._readings[-1].level < _MAX_LEVEL_FOR_BURST * self._rim
        offer = f", or p to run {' and '.join(self._config.actuators)} for {seconds:g} s" if may_pump else ""
        answer = await self._ask(f"Type what the ruler then shows{offer}:")
        if answer.lower() != "p":
            await self._record_level(answer)
        elif may_pump:
            await self._run_burst(nominal_seconds, seconds)
        else:
            _say("The tank is too full for the pump. Let water out, or use a jug.")

    async def _run_burst(self, nominal_seconds: float, seconds: float) -> None:
        try:
            full_power_seconds, interruption = await self._rig.burst(seconds, self._config)
        except JobError as error:
            _say(f"The pump was not started: {with_path(str(error), self._config.path).rstrip('.')}. Or use a jug.")
            return
        _say(f"The pump was stopped early: {interruption.rstrip('.')}." if interruption else "The burst is over.")
        await self._ask_for_level("Wait until the level stands still. ")
        self._bursts.append((nominal_seconds, full_power_seconds, self._readings[-2], self._readings[-1]))

    async def _record_level(self, answer: str) -> bool:
        """Keep the typed level with a sample of the sensor. If the level is unusable, say why and return False."""
        ruler_time = time.monotonic()
        level = self._parse_number(answer)
        if level is None:
            _say("That is not a level. Type a number, such as 12.5, or 0 for an empty tank.")
            return False
        try:
            points.check_level(self._sensor, level, self._rim)
        except UserError as error:
            _say(f"That cannot be: {error}")
            return False
        reading = _RulerReading(level, await self._rig.sample(self._name, ruler_time))

        # Only the two points that set the scaling need a still level. Each is asked for again just once, because some
        # tanks have no valve to close.
        earlier = self._usable_points()
        sets_scaling = not earlier or far_enough_apart([*earlier, reading.point], self._rim)
        which_point = "second" if earlier else "first"
        if sets_scaling and self._speed(reading) > _TOO_QUICK_SPEED and which_point not in self._asked_again:
            self._asked_again.add(which_point)
            _say(
                "The level is moving, so that was not used. Close the outlet, and wait until it stands still. If you "
                "cannot, type a mark that the water is about to pass, and press Enter just as it does."
            )
            return False
        self._readings.append(reading)
        return True

    def _check_linear(self, ruler: list[Point], between: list[_RulerReading]) -> None:
        """Raise UserError if a reading between the ruler's two points lies far from their line."""
        if agrees(self._sensor, self._usable_points(), self._rim):
            return  # The sensor's own scaling fits every reading, so its `calibration` table accounts for any bend.
        for reading in filter(self._is_still, between):
            if points.distance_from_line(reading.point, ruler) > 2 * TOLERANCE * self._rim:
                raise UserError(
                    f"the sensor's reading at {amount(reading.level, self._sensor.unit)} is not in line with the "
                    "others. If an answer was mistyped, calibrate again. If the sensor cannot read low levels, set "
                    f"sensors.{self._name}.dead_zone first. If it is not linear, give it a `calibration` table."
                )

    def _usable_readings(self) -> list[_RulerReading]:
        """Return the readings that were taken above the sensor's dead zone."""
        return [reading for reading in self._readings if not points.in_dead_zone(self._sensor, reading.level)]

    def _usable_points(self) -> list[Point]:
        return [reading.point for reading in self._usable_readings()]

    def _speed(self, reading: _RulerReading) -> float:
        """Return how fast the level moved during a reading, as a share of the rim per second."""
        return points.level_speed(reading.sample, reading.level, self._usable_points()) / self._rim

    def _is_still(self, reading: _RulerReading) -> bool:
        return self._speed(reading) <= _STILL_SPEED

    def _parse_number(self, answer: str) -> float | None:
        """Read a number that may have a decimal comma, or the unit after it. Return None if it is not one."""
        try:
            number = float(answer.removesuffix(self._sensor.unit).replace(",", "."))
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    async def _ask(self, question: str) -> str:
        print(question, end=" ", file=sys.stderr, flush=True)
        line = b""
        try:
            line = await self._read_line()
        finally:
            terminal_echoed_newline = line.endswith(b"\n") and os.isatty(_STANDARD_INPUT)
            if not terminal_echoed_newline:
                _say("")
        await self._rig.pause()
        return line.decode(errors="replace").strip()

    async def _read_line(self) -> bytes:
        """Read one line without blocking, so that the links stay alive and a signal is heeded while the user thinks.

        It reads byte by byte, because answers that were piped in would otherwise sit in a buffer that `select` misses.
        """
        line = b""
        while not line.endswith(b"\n"):
            while not select.select([_STANDARD_INPUT], [], [], 0)[0]:
                await self._rig.pause()
            byte = os.read(_STANDARD_INPUT, 1)
            if not byte:  # The input has ended.
                break
            line += byte
        if not line:
            raise CalibrationStopped
        return line


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
