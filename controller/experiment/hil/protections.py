"""The trial's tests of what software cannot replace: the device's watchdog, the interlocks and the float switch.

Only the water is believed. A register may show the safe value while the pump runs, or keep a command that the device no
longer puts out. So one pump holds a low, steady level, and a protection passes if that level falls when the protection
should act, and comes back when the pump runs again. A sensor that has died cannot do both.

The flow is one that the overflow filter passes for as long as it lasts, so no test relies on the protection that it
tries.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from controller.arrays import Array
from controller.experiment.hil import DRAIN_TIME, WATCHED, Defective, Failed, Script, TrialRig, Untried
from controller.faults import amount
from controller.loop.cycle import OFF, Request
from controller.loop.modes import Mode

# A watchdog must stop the pump within this many seconds.
WATCHDOG_LIMIT = 15.0
# At most this many silences are tried to measure a watchdog's time.
_MOST_SILENCES = 5
# At most this many commands are tried to find a low flow, and each differs from the last by this factor in its drive.
_MOST_COMMANDS, _DRIVE_FACTOR = 5, 1.25
# The low flow aims at a level of at least this share of the highest that an experiment may use.
_LEAST_LEVEL = 0.2
# The low flow must keep the level below this share of the highest that an experiment may use.
_MOST_LEVEL = 0.6
# The low flow must hold the level at least this many noise bands above its rest.
_LEAST_BANDS = 4.0
# The level is steady once it has risen by less than this share of its height over the last quarter of the time.
_STEADY = 0.05
# A level's height is measured from its rest. A fall by this share of the height shows that the flow has stopped.
_CLEAR_FALL = 0.25
# After a fall by this share of the height, the tank is too empty to show when the flow stopped.
_DRAINED = 0.75
# The level before a fall, and again after a silence, is judged from this many readings, so that a spike is outvoted.
_READINGS_BEFORE, _READINGS_AFTER = 7, 3
# A switch gets this many seconds to act, beyond the time that the level needs to show it.
_SWITCH_SECONDS = 5.0


class Answer(Enum):
    DONE = auto()  # The person has done what was asked.
    SKIP = auto()
    NONE = auto()  # The rig has no such switch.
    NOBODY = auto()  # There is no terminal, or nobody has answered at it.


class Person(Protocol):
    """Whoever stands at the rig. The cycles go on meanwhile, so no method may wait."""

    @property
    def present(self) -> bool: ...

    def ask(self, question: str) -> None: ...

    def answer(self) -> Answer | None:
        """Return the answer to the last question, or None while there is none yet."""


@dataclass(frozen=True)
class Fall:
    """How the steady level fell after wdpc itself had stopped the pump. It is the clock for the other stops.

    Attributes:
        seconds: The times since the stop.
        drops: How far the level had fallen by each of those times. They are sorted, which smooths the noise.
    """

    seconds: Array
    drops: Array

    def time_to(self, drop: float) -> float:
        """Return the seconds after a stop in which the level falls this far."""
        return float(np.interp(drop, self.drops, self.seconds))


@dataclass(frozen=True)
class Opening:
    """What followed the request to open a switch."""

    absent: bool = False  # The person says that the rig has no such switch.
    interlocks: tuple[str, ...] = ()  # These interlocks opened, and tripped the rig.
    flow_stopped: bool = False  # The level fell half way with no trip.
    interference: str = ""  # This says why the pump may not have had its command all the while.


class Protections:
    """Tries the protections on one pump.

    Args:
        rig: The rig.
        person: Whoever opens the switches.
        pump: The pump's index.
        value: A command that has been seen to raise a level.
        sensor: The index of that level's sensor.
        rest: That level with the pumps safe.
        has_data: Whether the guards have a data file, and so a model by which to choose the flow.
    """

    def __init__(
        self, rig: TrialRig, person: Person, pump: int, value: float, sensor: int, rest: float, *, has_data: bool
    ) -> None:
        self._rig, self._person, self._value, self._sensor, self._rest = rig, person, value, sensor, rest
        self._index, self._has_data = pump, has_data
        self._name, self._pump = list(rig.config.actuators.items())[pump]
        # `_prepare` finds these: the steady level's height above its rest, the seconds to get there, and its fall.
        self._height = self._fill_seconds = 0.0
        self._fall: Fall | None = None
        self._no_low_flow = ""  # This says why `_prepare` found no such level.

    # ---- The three tests ----

    def watchdog(self) -> Script[str]:
        """Fall silent with the pump running, and work out from the level when the device stopped it."""
        try:
            seconds, measured = yield from self._time_watchdog()
        except Untried:
            if self._has_data or not self._fall:
                raise
            # Without data the guards assume a very small tank, and may still vouch for a lower flow.
            self._scale_drive(1 / _DRIVE_FACTOR)
            self._fall = None
            yield from self._drain_to(self._rest + (1 - _DRAINED) * self._height)
            seconds, measured = yield from self._time_watchdog()
        if seconds > WATCHDOG_LIMIT:
            raise Defective(
                f"missing or too slow: {self._running} ran on for over {WATCHDOG_LIMIT:g} s after the last write, so "
                "nothing would stop it if the computer died. Switch on the device's watchdog, with about 5 s.",
            )
        yield from self._refill()
        time = f"about {seconds:.1f} s" if measured else f"at most {seconds:.1f} s"
        self._rig.figures["stop_seconds"] = round(seconds, 1)
        return f"the device stopped {self._running} {time} after the last write (limit {WATCHDOG_LIMIT:g} s)"

    def interlock(self, name: str) -> Script[str]:
        """Have the interlock opened. The rig must trip for it, and the flow must stop."""
        opening = yield from self._have_opened(f"interlock {name}")
        if opening.absent:
            raise Defective(f"missing: the rig has no such switch. Fit it, or remove [interlocks.{name}].")
        if name not in opening.interlocks:
            yield from self._have_closed(f"interlock {name}")
            seen = f"saw {opening.interlocks[0]} open instead" if opening.interlocks else "did not see it open"
            raise Defective(f"not working: wdpc {seen}. Check its wiring, its address and `ok`.")
        yield from self._drain_to(self._half_way, tripped=True)
        yield from self._have_closed(f"interlock {name}")
        yield from self._refill()
        return f"it tripped the rig, and the flow of {self._running} stopped"

    def float_switch(self) -> Script[str]:
        """Have the float lifted. The flow must stop although wdpc goes on commanding the pump."""
        opening = yield from self._have_opened("the float switch by lifting its float")
        remedy = "Wire one in series with the pump's supply."
        if opening.absent:
            raise Defective(f"missing: the rig has no float switch. {remedy}")
        yield from self._have_closed("the float switch")
        if opening.interlocks:
            name = opening.interlocks[0]
            raise Untried(
                f"it opened interlock {name}, so wdpc stopped the pump itself. To see whether it also cuts the pump's "
                f"supply, run the trial once without [interlocks.{name}]"
            )
        if not opening.flow_stopped:
            raise Defective(f"missing or not working: {self._running} ran on with the float lifted. {remedy}")
        if opening.interference:
            raise self._no_steady_flow(opening.interference)
        yield from self._refill()
        return f"it stopped the flow of {self._running} by itself, and the flow came back afterwards"

    # ---- The low flow ----

    def _prepare(self) -> Script[Fall]:
        """Find a low flow and record how the level falls when it stops, unless that has been done. Raises Untried."""
        if not (self._fall or self._no_low_flow):
            self._no_low_flow = yield from self._find_low_flow()
            if not self._no_low_flow:
                self._fall = yield from self._record_fall()
        if not self._fall:
            raise self._no_steady_flow(self._no_low_flow)
        return self._fall

    def _find_low_flow(self) -> Script[str]:
        """Leave the pump at a command that holds the level low but clear of the noise. Return why not, if none does."""
        rig, pump, sensor = self._rig, self._pump, self._sensor
        highest = rig.floor[sensor] + _MOST_LEVEL * (rig.ceiling[sensor] - rig.floor[sensor])
        if self._has_data and (tank := rig.outlook()[sensor].tank):
            alone = [self._value if each is pump else each.safe for each in rig.config.actuators.values()]
            wanted = tank.steady_input(self._rest + _LEAST_LEVEL * (rig.ceiling[sensor] - self._rest), alone)
            # A model may be poor below its data, so it can only raise a command that has been seen to work.
            self._value = max(self._value, wanted[self._index], key=lambda each: abs(each - pump.safe))
        for _ in range(_MOST_COMMANDS):
            self._value = float(np.clip(self._value, pump.minimum or pump.range[0], pump.range[1]))
            trouble = yield from self._settle(highest)
            if not trouble and self._height >= _LEAST_BANDS * rig.outlook()[sensor].noise_band:
                return ""
            factor = 1 / _DRIVE_FACTOR if trouble else _DRIVE_FACTOR
            trouble = f"with {self._running}, {trouble or 'the level is lost in the noise'}"
            self._scale_drive(factor)
            if factor < 1:
                yield from self._drain_to(self._half_way)
        return trouble

    def _scale_drive(self, factor: float) -> None:
        self._value = self._pump.safe + factor * (self._value - self._pump.safe)

    def _settle(self, highest: float) -> Script[str]:
        """Run the pump until the level is steady. Return what is wrong with that flow, if anything."""
        rig, began, levels = self._rig, self._rig.tick, []
        for _ in range(rig.cycles(DRAIN_TIME)):
            row = yield from rig.cycle(*self._run)
            levels.append(self._level)
            self._height, self._fill_seconds = self._level - self._rest, rig.seconds_since(began)
            if self._level > highest:
                return "the level rises too high"
            if len(levels) < rig.cycles(2 * WATCHED):
                continue
            *_, earlier, later = (quarter.mean() for quarter in np.array_split(levels, 4))
            noise_band = rig.outlook()[self._sensor].noise_band
            # A level that is only turning round from its last fall stands still too.
            has_risen = later - levels[0] > noise_band or len(levels) > rig.cycles(DRAIN_TIME) / 4
            if has_risen and abs(later - earlier) < _STEADY * max(later - self._rest, noise_band):
                self._height = later - self._rest
                return row.held_back
        return "the level does not settle"

    def _record_fall(self) -> Script[Fall]:
        rig = self._rig
        start = rig.level(_READINGS_BEFORE)[self._sensor]
        ticks, levels = np.array((yield from self._drain_to(start - _DRAINED * self._height))).T
        # A cycle reads before it writes, so the first of these readings is from the moment of the stop.
        return Fall((ticks - ticks[0]) * rig.config.rig.sample_time, np.sort(start - levels))

    def _drain_to(self, level: float, *, tripped: bool = False) -> Script[list[tuple[int, float]]]:
        """Write the safe values until the level is down. Return each cycle's tick and level."""
        rig, readings = self._rig, []
        for _ in range(rig.cycles(DRAIN_TIME)):
            yield from rig.cycle(OFF, expects_interlock=tripped)
            readings.append((rig.tick, rig.recent[-1][self._sensor]))
            if self._level <= level:
                return readings
        raise Failed(
            f"{rig.names[self._sensor]} is still at {rig.show(self._sensor, self._level)} with the safe values "
            "written. Check that they stop the pump, and that the tank's outlet is open."
        )

    def _refill(self, least_seconds: float = 0.0) -> Script[None]:
        """Run the pump until the level is back, and for at least `least_seconds`. It is left running."""
        rig, began = self._rig, self._rig.tick
        back = self._rest + (1 - _CLEAR_FALL / 2) * self._height
        while rig.seconds_since(began) < 2 * self._fill_seconds + least_seconds:
            row = yield from rig.cycle(*self._run)
            # One stray reading at the trip level pauses the pump, and a silence must not begin with it stopped.
            is_running = row.commands[self._index] != self._pump.safe
            if is_running and self._level >= back and rig.seconds_since(began) >= least_seconds:
                return
        if rig.row.held_back:
            raise self._no_steady_flow(rig.row.held_back)
        raise Failed(
            f"with {self._running} again, {rig.names[self._sensor]} did not come back to "
            f"{rig.show(self._sensor, back)}. Check the sensor, and whether a switch or a latched watchdog still holds "
            "the pump."
        )

    def _no_steady_flow(self, cause: str) -> Untried:
        remedy = "" if self._has_data else ". Run `wdpc collect`, then this trial"
        return Untried(f"no low flow could be kept up: {cause}{remedy}")

    # ---- Silences ----

    def _time_watchdog(self) -> Script[tuple[float, bool]]:
        """Return the watchdog's time, and whether it was measured or is only an upper bound. Raises Untried.

        A silence lasts for a guess of that time, and then for as long as the level needs to fall clearly. If the tank
        has drained by its end the guess was too long, and if the level still stands it was too short.
        """
        fall = yield from self._prepare()
        shortest, longest, guess = 0.0, math.inf, WATCHDOG_LIMIT
        for _ in range(_MOST_SILENCES):
            seconds, drained = yield from self._silence(fall, guess + fall.time_to(_CLEAR_FALL * self._height))
            if drained:
                longest = min(longest, seconds)
            elif seconds <= guess or longest == math.inf:
                return seconds, True
            else:
                shortest = guess
            if longest - shortest < 1:  # The time is known to within a second.
                break
            guess = (shortest + longest) / 2
        return longest, False

    def _silence(self, fall: Fall, seconds: float) -> Script[tuple[float, bool]]:
        """Be silent for this long at the steady level. Return when the pump stopped, and whether the tank had drained.

        If it had, the time is the latest that is possible. The pump is stopped as soon as the silence is over.
        """
        rig, sensor = self._rig, self._sensor
        yield from self._refill(self._fill_seconds)
        if trouble := rig.row.held_back or rig.row.write_fault:
            raise self._no_steady_flow(trouble)
        start, last_write = rig.level(_READINGS_BEFORE)[sensor], rig.tick
        silent_cycles = math.ceil(seconds / rig.config.rig.sample_time)
        yield from rig.cycle(OFF, silent_cycles=silent_cycles)
        if rig.tick <= last_write + silent_cycles:
            raise self._no_steady_flow(
                f"the guards do not vouch for {seconds:.0f} s of {self._running} with no reading"
            )

        readings: list[tuple[float, float]] = []  # These are the seconds since the last write, and the level's drop.
        while len(readings) < _READINGS_AFTER:
            if not math.isnan(level := rig.row.levels[sensor]):
                readings.append((rig.seconds_since(last_write), start - level))
            yield from rig.cycle()
        stops = [time - fall.time_to(drop) for time, drop in readings if drop < _DRAINED * self._height]
        if stops:
            return max(float(np.median(stops)), 0.0), False
        latest = readings[0][0] - fall.time_to(_DRAINED * self._height)
        if latest < 0:
            raise Untried(f"{rig.names[sensor]} fell faster than a stop of the pump can explain; check its sensor")
        return latest, True

    # ---- Switches ----

    def _have_opened(self, switch: str) -> Script[Opening]:
        """Ask for a switch to be opened while the pump runs, and watch what follows. Raises Untried."""
        rig, person = self._rig, self._person
        if not person.present:
            raise Untried("nobody is at the terminal to open it")
        fall = yield from self._prepare()
        patience = _SWITCH_SECONDS + 2 * fall.time_to(self._height / 2)
        # An earlier stop may still be on its way down the rig, and must not be taken for the switch's work.
        yield from self._refill(patience)
        person.ask(
            f"{self._name} is running. Open {switch}, keep it open, and press Enter.\n"
            'Or type "skip", or "none" if the rig has no such switch.'
        )
        answer, answered_at, stopped, interference = None, rig.tick, False, ""
        while not answer or (answer is Answer.DONE and not stopped and rig.seconds_since(answered_at) < patience):
            last_write = rig.tick
            # Once the flow has stopped, so does the command. The guards would otherwise trip for the missing water.
            row = yield from rig.cycle(*([OFF] if stopped else []), expects_interlock=True)
            if row.trip:
                return Opening(interlocks=row.inputs.interlocks)
            gap = rig.seconds_since(last_write + 1)
            if not stopped and gap > fall.time_to(_CLEAR_FALL * self._height):
                interference = f"wdpc missed {gap:g} s of cycles, in which the watchdog may have stopped the pump"
            stopped = stopped or self._level < self._half_way
            # Once the level has clearly fallen, the guards may hold the pump back for that very reason.
            if not stopped and self._level > self._rest + (1 - _CLEAR_FALL) * self._height:
                interference = interference or row.held_back or row.write_fault
            if not answer:
                answer, answered_at = person.answer(), rig.tick
        if answer is Answer.SKIP:
            raise Untried("it was skipped at the terminal")
        if answer is Answer.NOBODY:
            raise Untried("nobody answered at the terminal")
        return Opening(absent=answer is Answer.NONE, flow_stopped=stopped, interference=interference)

    def _have_closed(self, switch: str) -> Script[None]:
        """Stop the pump, and ask for the switch to be closed. A trip is cleared only on the person's word."""
        rig, person = self._rig, self._person
        question = f"Close {switch} again, and press Enter. The pump will then start."
        while True:
            person.ask(question)
            answer = None
            while not answer:
                yield from rig.cycle(OFF, expects_interlock=True)
                answer = person.answer()
            if answer is not Answer.DONE:
                raise Failed(f"nobody confirmed that {switch} was closed again")
            # The first cycle reads the switch as it is now, which is what the reset is judged by.
            yield from rig.cycle(expects_interlock=True)
            row = yield from rig.cycle(Request("reset"), expects_interlock=True)
            if not row.trip:
                return
            cause = (
                f"Interlock {row.inputs.interlocks[0]} is still open" if row.inputs.interlocks else "The trip stands"
            )
            question = f"{cause}. Press Enter to try again, or Ctrl-C to end the trial."

    # ---- Shorthands ----

    @property
    def _level(self) -> float:
        return float(self._rig.level()[self._sensor])

    @property
    def _half_way(self) -> float:
        return self._rest + self._height / 2

    @property
    def _run(self) -> tuple[Request, ...]:
        """The requests that run the pump at the low flow."""
        return Request("mode", Mode.MANUAL), Request("set", self._name, self._value)

    @property
    def _running(self) -> str:
        """The pump and its command, as in "pump at 4 V"."""
        return f"{self._name} at {amount(float(f'{self._value:.3g}'), self._pump.unit)}"
