"""Fits the tank model during a run that has no data file, so that the guards and the experiment have one.

The run's commands and readings are logged, and the model is fitted again as the log grows. The danger is a sensor that
fades meanwhile, because it makes the pumps look weaker than they are. A new model that shows signs of a fault may
therefore never allow more pumping than the earlier models did.

A fit is *adopted* when the guards begin to use it. Its *margin* is the relative uncertainty of its pumps' flow, and its
*error* is how far it misses the readings.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.arrays import Values
from controller.config.model import Config
from controller.tank import TankModel, identify_sensor, observer
from controller.tank.guard_parameters import GuardParameters, guard_parameters
from controller.tank.observer import LevelBounds
from controller.tank.response_check import LOOKAHEAD_CYCLES, Standstill
from controller.tank.review import LARGEST_GAIN_LOSS, misreadings
from controller.tank.sensor_properties import roughness
from controller.tank.upper_tank import LOWEST_OVERFLOW

# The first fit comes after this many rows, which are enough to measure the noise.
_FIRST_ROWS = 12
# The next fit waits for this share of the rows in which the level has moved, so that the total cost stays linear.
_REFIT_GROWTH = 0.3
# At least this many rows pass between two fits.
_REFIT_ROWS = 6
# Once the log has grown by this factor, the fit starts from scratch and searches for delays and lags again.
_SEARCH_GROWTH = 1.6
# Once the log has grown by this factor since that search, it is fitted even though the reading has not moved.
_STALE_GROWTH = 2
# Identification ends at this many rows. A log that has given no model by then starts again.
_MOST_ROWS = 4000

# A fit whose flow may be wrong by more than this share is not used.
_LARGEST_MARGIN = 1.0
# A model with this margin, from this many rows, is settled. It is fitted again only if the readings leave it.
_SETTLED_MARGIN = 0.05
_SETTLED_ROWS = 150
# A model that shows signs of a fault may still allow this share more flow than an earlier one.
_FLOW_TOLERANCE = 0.03
# On a healthy rig, ripple and a sticking pump may multiply a fit's error by this much as the log grows.
_HEALTHY_ERROR_GROWTH = 2.0
# Coloured noise, or a tank of another shape, may leave an error of this share of the readings' span.
_HEALTHY_ERROR_SHARE = 0.025
# Readings that vary by this many times the fit's error come from a live sensor.
_LIVE_VARIATION = 1.5
# An experiment ends at once if the fit of this many rows with water shows that the sensor lost this share of its gain.
_FAULT_ROWS = 300
_FATAL_GAIN_LOSS = 0.5


class RunLog(NamedTuple):
    """The rows of the present run, and the fits that have been made of them."""

    rows: tuple[Values, ...] = ()  # Each row holds the commands, and then the reading after them or NaN.
    still_rows: int = 1  # This counts the rows since the reading last moved, that row included.
    has_risen: bool = False  # The reading has moved upwards at least once.
    next_fit_rows: int = _FIRST_ROWS  # No fit is made before the log has this many rows.
    last_search_rows: int = 0  # The log had this many rows when it was last fitted from scratch.
    newest_model: TankModel | None = None  # This is the last fit, whether it was adopted or not.
    adopted: tuple[tuple[GuardParameters, float], ...] = ()  # Each adopted model comes with the error of its fit.
    settled: bool = False  # The adopted model is so certain that it is no longer fitted as a matter of course.


def add_row(log: RunLog, parameters: GuardParameters, commands: Values, reading: float, move: int) -> RunLog | None:
    """Return the log with one more row, or None once identification has ended.

    `move` is the direction in which the reading before this one moved: 1 for up, -1 for down, or 0.
    """
    rows = (*log.rows, (*commands, reading))
    if len(rows) > _MOST_ROWS:
        return None if parameters.has_model else RunLog(adopted=log.adopted)
    # The log begins once any old water has run off. Its fall would pass for noise, and could hide a fading sensor.
    if not log.has_risen and move < 0:
        return RunLog(rows[-1:])
    # Of a wait with the pumps stopped, only enough rows are kept to measure the noise.
    if not log.has_risen and parameters.pumps_stopped(commands) and log.next_fit_rows == _FIRST_ROWS:
        rows = rows[-_FIRST_ROWS:]
    # Only a model can tell that a rising reading is too low. So while there is none, a reading above all those of the
    # last fit brings the next fit forward.
    without_model = parameters.is_declared_tank and not parameters.has_model
    if without_model and log.newest_model and reading > log.newest_model.sensor.highest + parameters.noise_band:
        log = log._replace(next_fit_rows=min(log.next_fit_rows, len(rows) + _REFIT_ROWS))
    still_rows = min(2 if move else log.still_rows + 1, len(rows))
    return log._replace(rows=rows, still_rows=still_rows, has_risen=log.has_risen or move > 0)


def is_fit_due(log: RunLog, parameters: GuardParameters, bounds: LevelBounds, still: Standstill) -> bool:
    """Say whether to fit now: the reading has just moved, or nothing else would get the pumps going again."""
    if len(log.rows) < log.next_fit_rows:
        return False
    if log.settled and observer.disagreement(parameters, bounds) < 1:
        return False
    moved = bool(still.move) and log.has_risen
    # The level has stood still for a good while, or the pumps have just been stopped to test a sensor without a model.
    halted = still.readings == LOOKAHEAD_CYCLES if parameters.has_model else still.testing and still.stopped_cycles == 1
    # A poor fit can hold the pumps back, or make the noise band so wide that nothing counts as a move.
    stale = not log.settled and len(log.rows) >= _STALE_GROWTH * log.last_search_rows
    return moved or halted or (stale and (parameters.is_declared_tank or not log.last_search_rows))


def refit(
    config: Config, log: RunLog, parameters: GuardParameters, still: Standstill
) -> tuple[RunLog, GuardParameters]:
    """Fit the log. Return it with that fit noted, and the parameters that hold from now on."""
    log, model = _fit(log, parameters, log.still_rows if still.readings > 1 else 1)
    candidate = guard_parameters(config, parameters.name, model, online=True)
    usable = candidate.has_model and log.has_risen and candidate.flow_margin <= _LARGEST_MARGIN
    if usable and (adopted := _adopt(log, candidate, model)):
        return adopted, candidate
    if log.settled:
        return log, parameters
    # The new fit is not adopted. The overflow filter goes on obeying the last adopted one, even if that is given up.
    last_adopted = log.adopted[-1][0] if log.adopted else None
    strong_tanks = last_adopted.strong_tanks if last_adopted else ()
    if parameters.is_identified or (parameters.has_model and usable):
        return log, replace(parameters, strong_tanks=strong_tanks + candidate.strong_tanks)
    # An uncertain model that more rows do not bear out may have come from a fading sensor, so it is given up.
    unknown = guard_parameters(config, parameters.name, _without_tank(log), online=True)
    return log, replace(
        unknown, strong_tanks=strong_tanks, upper_tanks=last_adopted.upper_tanks if last_adopted else ()
    )


def observe_rows(
    parameters: GuardParameters, rows: tuple[Values, ...], done: int, bounds: LevelBounds | None
) -> LevelBounds:
    """Run a new model's observer over the log. `bounds` is its state after `done` rows, or None at the start."""
    readings = [max(row[-1], parameters.empty_level) for row in rows]
    earlier = [reading for reading in readings[:done] if not math.isnan(reading)]
    previous = earlier[-1] if earlier else next(reading for reading in readings if not math.isnan(reading))
    if bounds is None:
        bounds = observer.start(parameters, previous if previous > parameters.empty_level else parameters.tank.bottom)
    for row, reading in zip(rows[done:], readings[done:], strict=True):
        bounds = observer.predict(parameters, bounds, row[:-1])
        if not math.isnan(reading):
            bounds, previous = observer.correct(parameters, bounds, reading, previous), reading
    return bounds


def fault_in_log(log: RunLog, parameters: GuardParameters) -> str:
    """Return a message if the newest fit shows that the tank ran over or its sensor failed, or an empty string."""
    model = log.newest_model
    if not (model and (model.overflows or model.gain_lost) and parameters.is_declared_tank):
        return ""
    # In a short log, a low crest may pass for an overflow, and a pump that warms up for a sensor that loses gain.
    wet_rows = sum(row[-1] > parameters.empty_level + parameters.noise_band for row in log.rows)
    long_enough = wet_rows >= _FAULT_ROWS
    zero = parameters.sensor.zero
    high_enough = model.sensor.ceiling - zero > LOWEST_OVERFLOW * (parameters.rim - zero)
    overflow = model.overflows and (high_enough or long_enough)
    gain_loss = model.gain_lost_abruptly > LARGEST_GAIN_LOSS or (long_enough and model.gain_lost > _FATAL_GAIN_LOSS)
    return next(misreadings(parameters.name, parameters.sensor.unit, model)) if overflow or gain_loss else ""


def _fit(log: RunLog, parameters: GuardParameters, still_rows: int) -> tuple[RunLog, TankModel]:
    """Return the log with its newest fit, and the fit to believe. The last `still_rows` may be a dead sensor's."""
    table = np.array(log.rows)
    # A data file's row holds the command that follows its reading, so the commands move up by one row.
    u, y = np.vstack([table[1:, :-1], table[-1:, :-1]]), table[:, -1]
    sensor = parameters.sensor
    identify = partial(
        identify_sensor, zero=sensor.zero, dead_zone=-math.inf if sensor.dead_zone is None else sensor.dead_zone
    )

    previous = log.newest_model
    model = identify(u, y, start=previous)
    from_scratch = not parameters.is_identified or len(table) >= _SEARCH_GROWTH * log.last_search_rows
    if previous and previous.tank:
        # A loss of gain may stand in for a part that the model lacks, and only a fit from scratch would find that part.
        from_scratch |= model.gain_lost > LARGEST_GAIN_LOSS or model.error > _HEALTHY_ERROR_GROWTH * previous.error
        if from_scratch:
            model = min(model, identify(u, y), key=lambda each: each.penalised_error)

    # A wait for the level to move tells nothing, and its first move after a standstill tells much. So the next fit is
    # put off only while the level moves, and only by the rows in which it has moved.
    moved_rows = np.count_nonzero(np.abs(y - y[np.isfinite(y).argmax()]) > parameters.noise_band)
    wait = math.ceil(_REFIT_GROWTH * moved_rows) if still_rows == 1 else 0
    log = log._replace(
        next_fit_rows=len(table) + max(wait, _REFIT_ROWS),
        last_search_rows=len(table) if from_scratch else log.last_search_rows,
        newest_model=model,
    )
    # If the last readings vary by little more than noise, the sensor may have died, so they are left out of the fit.
    if still_rows > 1 and not np.nanstd(y[-max(still_rows, LOOKAHEAD_CYCLES) :]) > _LIVE_VARIATION * model.error:
        return log, identify(u[:-still_rows], y[:-still_rows])
    return log, model


def _without_tank(log: RunLog) -> TankModel:
    """Return the newest model with only its sensor's properties.

    The noise is measured on the reading at rest, because on a slow or coarse sensor the level's moves pass for noise.
    """
    model = log.newest_model
    assert model
    at_rest = np.array([row[-1] for row in log.rows[-log.still_rows :: model.interval]])
    at_rest = at_rest[np.isfinite(at_rest)]
    noise = roughness(at_rest) if len(at_rest) >= _FIRST_ROWS else math.inf
    return model._replace(tank=None, noise=min(model.noise, noise))


def _adopt(log: RunLog, candidate: GuardParameters, model: TankModel) -> RunLog | None:
    """Return the log with `candidate` adopted, or None if an earlier model forbids it."""
    # An earlier model stays binding unless the new fit is about as good, and shows nothing fading.
    binding = [(earlier, error) for earlier, error in log.adopted if not _shows_no_fault(model, error)]
    if any(_allows_more_flow(candidate, earlier) for earlier, _ in binding):
        return None
    certain = candidate.flow_margin <= _SETTLED_MARGIN and len(log.rows) >= _SETTLED_ROWS
    return log._replace(adopted=(*binding, (candidate, model.error)), settled=certain and model is log.newest_model)


def _shows_no_fault(model: TankModel, earlier_error: float) -> bool:
    """Say whether the model follows the whole log closely, or about as well as an earlier one, with nothing fading."""
    is_close = model.error <= max(_HEALTHY_ERROR_GROWTH * earlier_error, _HEALTHY_ERROR_SHARE * model.sensor.span)
    return is_close and not model.gain_lost


def _allows_more_flow(new: GuardParameters, old: GuardParameters) -> bool:
    """Say whether the overflow filter would pass more flow under `new` than under `old`.

    Each model's commands for a full tank are turned into a flow by the old model's pumps, so that they can be compared.
    """
    level = min(old.trip_level, old.filter_limit)
    needed_now = old.tank.inflow(new.tank.steady_input(level))
    needed_before = old.tank.inflow(old.tank.steady_input(level))
    return (1 + new.flow_margin) * needed_now > (1 + old.flow_margin + _FLOW_TOLERANCE) * needed_before
