"""The questions of `wdpc calibrate`. Nothing is stored here: the result is a new configuration."""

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
from controller.experiment.calibrate.rig import Rig, Stopped
from controller.faults import amount
from controller.guards.ruler import TOLERANCE, Point, agrees, far_enough_apart

_STANDARD_INPUT = 0
_PUMP_BELOW = 0.6  # of the rim: from a higher level, the second point is reached by letting water out
# In rims per second.
_STILL = 0.001
_TOO_QUICK = 0.005  # In the seconds that it takes to type a number, the level would move by the whole tolerance.


@dataclass(frozen=True)
class _Reading:
    level: float
    sample: points.Sample
    burst: tuple[float, float] | None = None  # the length and the dose of the burst that came just before

    @property
    def point(self) -> Point:
        return self.sample.raw, self.level


async def calibrate_by_dialogue(config: Config, rig: Rig) -> Config:
    """Raises Stopped, Unsafe, UserError or JobError."""
    if sys.stdin is None:  # It was closed, and its number may be a link's by now.
        raise Stopped
    for name in config.tanks:
        await rig.read(name)  # A link that does not work should show before the first question.
    _say("You need a ruler, and a jug or the pump. Ctrl-C stops the pump, and leaves the file as it is.")
    pumped = []
    for name in config.tanks:
        tank = _Tank(config, name, rig)
        config = await tank.calibrate()
        pumped.append(tank.bursts())
    if any(pumped):
        config = with_fill_time(config, bursts.fill_time(pumped, config.guards.fill_time))
    return config


class _Tank:
    """The dialogue about one tank."""

    def __init__(self, config: Config, name: str, rig: Rig) -> None:
        self._config, self._name, self._sensor, self._rig = config, name, config.sensors[name], rig
        self._in_unit = f", in {self._sensor.unit}" if self._sensor.unit else ""
        self._rim = math.nan
        self._readings: list[_Reading] = []
        self._asked_again: set[str] = set()  # the ruler's points that were first read while the level moved

    async def calibrate(self) -> Config:
        _say(f"\nThe tank of {self._name}. Close its outlet, and stand the ruler on its floor.")
        if points.is_hidden(self._sensor, 0) and self._config.guards.fill_time is None:
            _say("Its sensor has a dead zone, so the pump's flow must be measured: fill it with the pump, not a jug.")
        self._rim = await self._ask_rim()
        await self._ask_level()
        while not far_enough_apart((reading.point for reading in self._visible()), self._rim):
            await self._ask_for_water()
        low, *between, high = sorted(self._visible(), key=lambda reading: reading.level)
        noise = max(low.sample.noise, high.sample.noise)
        points.check_moved(self._name, self._sensor, low.point, high.point, noise)
        for reading in filter(self._is_still, between):
            if points.off_the_line(reading.point, [low.point, high.point]) > 2 * TOLERANCE * self._rim:
                self._refuse_bend(reading)
        _say(f"That is enough for {self._name}. Open its outlet again.")
        return calibrated(self._config, self._name, self._rim, [low.point, high.point], noise)

    def bursts(self) -> list[bursts.Burst]:
        return [
            bursts.Burst(
                *after.burst,
                rise=(after.level - before.level) / self._rim,
                settled=self._is_still(before) and self._is_still(after),
                power=bursts.average_power(self._config.actuators.values(), self._with_ramp(after.burst[0])),
            )
            for before, after in zip(self._readings, self._readings[1:], strict=False)
            if after.burst
        ]

    async def _ask_rim(self) -> float:
        while True:
            rim = self._number(await self._ask(f"At what height is the rim, where water runs over{self._in_unit}?"))
            least = max(self._sensor.dead_zone or 0, 0)
            if rim is not None and rim > least:
                return rim
            _say(f"The rim must be a number above {least:g}, such as 30.")

    async def _ask_level(self, burst: tuple[float, float] | None = None) -> None:
        when = "Wait until the level stands still. " if burst else ""
        while not await self._take(await self._ask(f"{when}What does the ruler show{self._in_unit}?"), burst):
            pass

    async def _ask_for_water(self) -> None:
        if visible := self._visible():
            wanted = points.levels_wanted(self._sensor, [reading.point for reading in visible], self._rim)
        else:
            wanted = f"just above the sensor's dead zone of {self._show(self._sensor.dead_zone or 0)}"
        seconds, pumps = bursts.next_length(self.bursts()), " and ".join(self._config.actuators)
        may_pump = self._readings[-1].level < _PUMP_BELOW * self._rim
        _say(f"Bring the level to {wanted}.")
        offer = f", or p to run {pumps} for {self._with_ramp(seconds):g} s" if may_pump else ""
        answer = await self._ask(f"Type what the ruler then shows{offer}:")
        if answer.lower() != "p":
            await self._take(answer)
        elif may_pump:
            await self._run_burst(seconds)
        else:
            _say("The tank is too full for the pump. Let water out, or use a jug.")

    async def _run_burst(self, seconds: float) -> None:
        try:
            dose, why = await self._rig.burst(self._with_ramp(seconds), self._config)
        except JobError as error:
            _say(f"The pump was not started: {with_path(str(error), self._config.path).rstrip('.')}. Or use a jug.")
            return
        _say(f"The pump was stopped early: {why.rstrip('.')}." if why else "The burst is over.")
        await self._ask_level((seconds, dose))

    async def _take(self, answer: str, burst: tuple[float, float] | None = None) -> bool:
        """Whether the answer was a level that could be used."""
        moment, level = time.monotonic(), self._number(answer)
        if level is None:
            _say("That is not a level. Type a number, such as 12.5, or 0 for an empty tank.")
            return False
        try:
            points.check_level(self._sensor, level, self._rim)
        except UserError as error:
            _say(f"That cannot be: {error}")
            return False
        reading = _Reading(level, await self._rig.sample(self._name, moment), burst)
        earlier = [each.point for each in self._visible()]
        kept = not earlier or far_enough_apart([*earlier, reading.point], self._rim)
        end = "second" if earlier else "first"
        if kept and self._speed(reading) > _TOO_QUICK and end not in self._asked_again:
            self._asked_again.add(end)
            _say(
                "The level is moving, so that was not used. Close the outlet, and wait until it stands still. If you "
                "cannot, type a mark that the water is about to pass, and press Enter just as it does."
            )
            return False
        self._readings.append(reading)
        return True

    def _with_ramp(self, seconds: float) -> float:
        return bursts.with_ramp(self._config.actuators.values(), seconds)

    def _visible(self) -> list[_Reading]:
        return [reading for reading in self._readings if not points.is_hidden(self._sensor, reading.level)]

    def _speed(self, reading: _Reading) -> float:
        """In rims per second."""
        known = [each.point for each in self._visible()]
        return points.speed(reading.sample, reading.level, known) / self._rim

    def _is_still(self, reading: _Reading) -> bool:
        return self._speed(reading) <= _STILL

    def _refuse_bend(self, reading: _Reading) -> None:
        """A `calibration` table that fits every reading accounts for the bend."""
        if not agrees(self._sensor, [each.point for each in self._visible()], self._rim):
            raise UserError(
                f"the sensor's reading at {self._show(reading.level)} is not in line with the others. If an answer was "
                f"mistyped, calibrate again. If the sensor cannot read low levels, set sensors.{self._name}.dead_zone "
                "first. If it is not linear, give it a `calibration` table."
            )

    def _show(self, level: float) -> str:
        return amount(level, self._sensor.unit)

    def _number(self, answer: str) -> float | None:
        try:
            number = float(answer.removesuffix(self._sensor.unit).replace(",", "."))
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    async def _ask(self, question: str) -> str:
        """The links stay alive, and a signal is heeded, while the person thinks."""
        print(question, end=" ", file=sys.stderr, flush=True)
        line = b""
        try:
            while not line.endswith(b"\n"):
                while not select.select([_STANDARD_INPUT], [], [], 0)[0]:
                    await self._rig.pause()
                if not (byte := os.read(_STANDARD_INPUT, 1)):
                    if not line:
                        raise Stopped
                    break
                line += byte
        finally:
            if not (line.endswith(b"\n") and os.isatty(_STANDARD_INPUT)):
                _say("")
        await self._rig.pause()
        return line.decode(errors="replace").strip()


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
