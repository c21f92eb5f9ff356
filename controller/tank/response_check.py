"""Checks that a level responds to the pumps. It finds a blocked tube, a dead sensor, a dead pump or a loose hose.

The standstill check notices a reading that does not move although it should. From the reading's last move onwards, the
model alone follows the level, and the overflow filter limits how far that unseen level may rise. A leak that the
controller has made up for looks the same, so at that limit the pumps are stopped as a test. A live sensor then shows
the tank draining, and control goes on. An empty tank cannot drain, so it gets a few doses of water instead.

The residual check notices a reading that moves, but lies far below what a worn pump would give in a leaking tank.
"""

import math
from typing import NamedTuple

from controller.arrays import Values
from controller.faults import Code, Fault
from controller.tank import TankState
from controller.tank.guard_parameters import GuardParameters
from controller.tank.observer import LevelBounds, highest_steady_level, predict_level, raised_to
from controller.tank.ruler import FILL_TIME_RULE

# A stuck reading may still creep by this share of the move that the model expects.
_CREEP = 0.03
# The model must have left the reading behind by this many noise bands before the pumps are held back.
_EVIDENCE_BANDS = 2.0
# The level may rise unseen by this share of the tank's height, which is enough for a flow that doubles slowly.
_UNSEEN_RISE = 0.3
# It may also use only this share of the room under `trip`. The rest is for the model's error.
_UNSEEN_SHARE_OF_ROOM = 0.7
# The pumps count as held back once this share of the allowed unseen rise has been used.
_NEARLY_USED = 0.8
# A model's dead time is never wrong by this many cycles, so a reading that is overdue for so long is tested.
_PATIENCE_CYCLES = 8
# An empty tank of unknown size gets this many more doses of water, after the first, before the rig trips.
_DOSES = 4
# Before every other dose, the hose is primed with a trickle for this share of `prime_time`.
_TRICKLE_SHARE = 0.7
# The assumed small tank is filled to this share of `trip`, because a real rig's upper tank holds more water to come.
FULL_WITHOUT_MODEL = 0.92
# Without a model, water that is on its way is assumed to go on raising the level for at most this many cycles.
LOOKAHEAD_CYCLES = 30

SLOW_TANK_ADVICE = f"a slow tank or a large dead band, raise guards.fill_time, to {FILL_TIME_RULE}"


class Standstill(NamedTuple):
    """What has happened since the reading last moved."""

    mean_reading: float
    unseen: TankState  # This is the model's state, run on the commands alone since that move.
    disturbance: float  # This is the observer's disturbance as it was at that move.
    side: int = 0  # The last reading lay above (1), below (-1) or within (0) the noise band.
    readings: int = 1  # This counts the readings since the move, the move itself included.
    overdue_cycles: int = 0  # The reading should have moved in this many cycles.
    testing: bool = False  # The pumps are stopped, to see whether the reading falls.
    stopped_cycles: int = 0  # The pumps have been stopped for this long.
    peak_while_stopped: float = -math.inf  # This is the highest reading that the model has expected since they stopped.
    doses: int = 0  # This many spells of pumping have ended in a test.
    failed: bool = False  # The reading did not fall in a test, so a reset is refused until it moves.
    trickle_cycles: int = 0  # For this long, the pumps may only prime their hoses.

    @property
    def move(self) -> int:
        """The direction in which the last reading moved: 1 for up, -1 for down, and 0 if it stood still."""
        return self.side if self.readings == 1 else 0

    def restarted(self) -> "Standstill":
        """Return the same level and model, with no wait and no test behind them."""
        return Standstill(self.mean_reading, self.unseen, self.disturbance)


def predict(parameters: GuardParameters, still: Standstill, commands: Values) -> Standstill:
    """Run the unseen level on for one cycle."""
    unseen = predict_level(parameters.tank, still.unseen, still.disturbance, commands)
    return still._replace(unseen=unseen, trickle_cycles=max(still.trickle_cycles - 1, 0))


def follow(
    parameters: GuardParameters, still: Standstill, bounds: LevelBounds, reading: float, step: float, unbroken: int
) -> Standstill:
    """Take in a believed reading, and start afresh if it has moved. A move is two readings on one side of the band.

    Args:
        parameters: The tank's models and thresholds.
        still: The state before this reading.
        bounds: The observer's state after this reading.
        reading: The reading.
        step: The reading's change since the cycle before.
        unbroken: The number of readings so far in this run, or 0 if this one follows missing or refused readings.
    """
    mean = still.mean_reading
    band = parameters.noise_band
    if parameters.has_model:
        band += _CREEP * abs(parameters.expected_reading(still.unseen) - mean)
    # The mean is NaN before a run's first reading, which therefore counts as a jump.
    if not unbroken and not abs(reading - mean) <= band:
        # A jump across a gap does not show that the sensor is alive, so the level may still be where it was.
        return Standstill(
            reading, max(still.unseen, bounds.estimate, key=parameters.tank.peak_bound), still.disturbance
        )
    side = 1 if reading > mean + band else -1 if reading < mean - band else 0
    if side == 0:
        mean += (reading - mean) / (still.readings + 1)
    if side == 0 or side != still.side:
        return still._replace(mean_reading=mean, side=side, readings=still.readings + 1)
    if parameters.has_model:
        return Standstill(reading, bounds.estimate, bounds.disturbance, side)
    if side < 0:
        # A fading sensor falls too, so only a rise earns the pumps more room.
        return Standstill(reading, still.unseen, 0.0, side)
    # The level may go on rising at its present slope for one dead time. Cap that time at the samples seen so far.
    slope = max(step, (reading - mean) / (still.readings + 1))
    still_to_come = slope * min(unbroken, LOOKAHEAD_CYCLES)
    level = min(max(still.unseen.level, reading), reading + still_to_come)
    return Standstill(reading, still.unseen.with_level(level), 0.0, side)


def unseen_limit(parameters: GuardParameters, still: Standstill) -> float:
    """Return the level that the unseen level may reach. It is infinite while the reading follows the model."""
    if not parameters.must_respond:
        return math.inf
    if not parameters.has_model:
        room_kept = (1 - FULL_WITHOUT_MODEL) * (parameters.trip_level - parameters.tank.bottom)
        return min(parameters.trip_level - room_kept, parameters.filter_limit)
    evidence = _EVIDENCE_BANDS * parameters.noise_band
    if parameters.expected_reading(still.unseen) - still.mean_reading < evidence or still.move:
        return math.inf
    room = min(_UNSEEN_SHARE_OF_ROOM * (parameters.trip_level - still.mean_reading), _UNSEEN_RISE * parameters.height)
    return still.mean_reading + max(room, evidence)


def excuse(still: Standstill) -> Standstill:
    """Pass a cycle in which nobody wants the pumps to run. The outlet may be shut, so the level need not fall."""
    return still.restarted()._replace(
        unseen=raised_to(still.unseen, still.mean_reading),
        side=still.side,
        readings=still.readings,
        failed=still.failed,
    )


def judge(
    parameters: GuardParameters, still: Standstill, bounds: LevelBounds, commands: Values, *, may_be_empty: bool
) -> tuple[Standstill, str]:
    """Pass a cycle in which the reading did not move. Return the new state, and a fault if the rig must trip."""
    expected, stopped = parameters.expected_reading(still.unseen), parameters.pumps_stopped(commands)
    if _is_overdue(parameters, still, bounds, commands, may_be_empty=may_be_empty):
        still = still._replace(overdue_cycles=still.overdue_cycles + 1)
    still = still._replace(
        stopped_cycles=still.stopped_cycles + 1 if stopped else 0,
        peak_while_stopped=max(still.peak_while_stopped, expected) if stopped else -math.inf,
    )
    patience = parameters.prime_cycles if may_be_empty else _PATIENCE_CYCLES
    if not still.testing and still.overdue_cycles >= patience:
        last_chance = parameters.has_model or still.doses >= _DOSES
        still = still._replace(testing=True, unseen=raised_to(still.unseen, still.mean_reading), doses=still.doses + 1)
        if may_be_empty and last_chance:
            return still, _no_rise(parameters, still)
    elif still.testing and may_be_empty and still.unseen.level - parameters.tank.bottom < parameters.noise_band:
        # The last dose has drained away. It may have been spent on an empty hose, so every other dose follows a
        # trickle.
        trickle = round(_TRICKLE_SHARE * parameters.prime_cycles) if still.doses % 2 else 0
        still = still._replace(testing=False, overdue_cycles=0, trickle_cycles=trickle)

    should_have_fallen = still.peak_while_stopped - expected > parameters.max_residual
    # The assumed small tank, or an early fit, may drain much sooner than the real tank, so the test then lasts longer.
    long_enough = parameters.is_identified or (still.testing and still.stopped_cycles >= parameters.prime_cycles)
    if not may_be_empty and should_have_fallen and long_enough and still.stopped_cycles >= _PATIENCE_CYCLES:
        return still._replace(failed=True), _no_fall(parameters, still)
    return still, ""


def _is_overdue(
    parameters: GuardParameters, still: Standstill, bounds: LevelBounds, commands: Values, *, may_be_empty: bool
) -> bool:
    """Say whether the reading should have moved by now."""
    tank, mean = parameters.tank, still.mean_reading
    limit, expected = unseen_limit(parameters, still), parameters.expected_reading(still.unseen)
    # The rim may hold the pumps back before the unseen limit does. A healthy level rests there too, so this counts only
    # once the model has left the reading further behind than its own error would explain.
    if parameters.has_model and expected - mean > parameters.max_residual / 2:
        limit = min(limit, highest_steady_level(parameters, bounds))
    held_back = limit < math.inf and tank.peak(still.unseen) - mean > _NEARLY_USED * (limit - mean)
    if may_be_empty and not parameters.has_model:
        # A command so low that even the assumed small tank could bear it may lie in the pump's dead band.
        return held_back and tank.steady_level(commands) > limit - parameters.max_residual / 2
    if held_back:
        return True
    # A tank that reads empty is overdue as soon as even a worn pump would have raised it clearly.
    if parameters.has_model and mean <= parameters.empty_level + parameters.noise_band:
        least_expected = min(expected, parameters.weak_tank.steady_level(commands))
        if least_expected - mean > _EVIDENCE_BANDS * parameters.noise_band:
            return True
    # A reading is also overdue if it stays up while the model has drained far below it.
    return not may_be_empty and mean - expected > _UNSEEN_RISE * parameters.height


def reset_refusal(parameters: GuardParameters, still: Standstill) -> str:
    """Return why a trip may not be reset yet, or an empty string."""
    if not still.failed:
        return ""
    remedy = "and a tank that drains would not; clear the sensor's tube, or open the tank's outlet"
    return Fault(Code.NO_FALL, f"{_has_stayed(parameters, still)}, {remedy}")


def _has_stayed(parameters: GuardParameters, still: Standstill) -> str:
    return f"{parameters.name} has stayed at {parameters.show(still.mean_reading)} for {still.readings} cycles"


def _no_rise(parameters: GuardParameters, still: Standstill) -> Fault:
    slow_tank = "" if parameters.has_model else f"; for {SLOW_TANK_ADVICE}"
    return Fault(
        Code.NO_RISE,
        f"{_has_stayed(parameters, still)}, while {parameters.pumps} should have raised it; check that the sensor is "
        f"alive and its tube clear, and that the pump runs and has water{slow_tank}; if the hose takes longer to fill, "
        f"raise guards.prime_time{parameters.dead_zone_advice()}",
    )


def _no_fall(parameters: GuardParameters, still: Standstill) -> Fault:
    return Fault(
        Code.NO_FALL,
        f"{_has_stayed(parameters, still)}, while {parameters.pumps} should have let it fall; check that the sensor is "
        "alive and its tube clear, and that the tank's outlet is open; if it cannot read any higher, set "
        f"sensors.{parameters.name}.max and `trip` below that",
    )


def check_residual(
    parameters: GuardParameters, bounds: LevelBounds, reading: float, commands: Values
) -> tuple[str, str]:
    """Compare a reading with the lower bound. Return a warning and a trip, each of which may be empty.

    The warning comes when the reading is half of `max_residual` too low, and the trip at the whole of it.
    """
    missing = parameters.expected_reading(bounds.lower) - reading
    if not parameters.has_model or missing <= parameters.max_residual / 2:
        return "", ""
    warning = Fault(
        Code.MISSING_WATER,
        f"{parameters.name} reads lower than {parameters.pumps} should make it, and the rig trips if that goes on; "
        "look for a leak, a pump that draws air, or a sensor that reads too low",
    )
    if missing <= parameters.max_residual:
        return warning, ""
    tank = parameters.tank
    # The message names the pump that should be giving this tank the most water.
    busiest = max(range(len(commands)), key=lambda pump: tank.gains[pump] * (commands[pump] - tank.dead_bands[pump]))
    return warning, Fault(
        Code.MISSING_WATER,
        f"{parameters.pump_names[busiest]} is at {commands[busiest]:.4g}, but {parameters.name} reads "
        f"{parameters.show(reading)}: more than {parameters.show(parameters.max_residual)} of water has not arrived; "
        "check that the pump runs and has water, that no hose is off, and that the sensor is alive and its tube tight. "
        "If the rig is sound, record its data again, or raise guards.max_residual or guards.prime_time",
    )
