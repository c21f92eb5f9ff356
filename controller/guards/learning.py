"""Fits the plant model during a run that has no data, so that the guards and the experiment have one."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.config.model import Config
from controller.guards import limits
from controller.guards.profile import Profile, Values, profile
from controller.tank import TankModel, identify_sensor
from controller.tank.sensor_properties import roughness


class Record(NamedTuple):
    rows: tuple[Values, ...] = ()  # the commands that stood, and the reading after them or NaN
    flat: int = 1  # of them since the reading last moved, with that row
    due: int = limits.FIRST_FIT  # the length at which it is fitted next
    cold: int = 0  # and at which it was last fitted from scratch
    model: TankModel | None = None  # the last fit, adopted or not
    adopted: tuple[tuple[Profile, float], ...] = ()  # each with its error on the rows that it was fitted to
    risen: bool = False  # the reading has moved up
    settled: bool = False  # it is fitted again only if the readings leave the model


def extended(record: Record, known: Profile, applied: Values, reading: float, move: int) -> Record | None:
    """None once there is no more to learn. `move` is that of the reading before: 1 up, -1 down, or 0."""
    rows = (*record.rows, (*applied, reading))
    if len(rows) > limits.MOST_ROWS:
        return None if known.fitted else Record(adopted=record.adopted)
    # Until the pumps raise the level, a few rows show the noise. A tank that only drains may hide a fading sensor.
    if not record.risen and (move < 0 or (known.stopped(applied) and record.due == limits.FIRST_FIT)):
        rows = rows[-limits.FIRST_FIT :]
    # Only a model can tell that a rising reading is too low, so a tank that has none is soon fitted at a new height.
    if known.guarded and not known.fitted and record.model and reading > record.model.sensor.highest + known.band:
        record = record._replace(due=min(record.due, len(rows) + limits.REFIT_ROWS))
    return record._replace(
        rows=rows, flat=min(2 if move else record.flat + 1, len(rows)), risen=record.risen or move > 0
    )


def refit(config: Config, known: Profile, record: Record, flat: int) -> tuple[Profile, Record]:
    """The profile that holds from now on. The last `flat` rows showed no clear move."""
    record, model = _fitted(known, record, flat)
    found = profile(config, known.name, model, learning=True)
    usable = found.fitted and record.risen and found.margin <= limits.USABLE_MARGIN
    if usable and (adopted := _adopted(record, found, model)):
        return found, adopted
    if record.settled:
        return known, record
    # The filter goes on obeying the last model that was adopted, whatever else becomes of it.
    bounds = record.adopted[-1][0].strong if record.adopted else ()
    if known.fitted and (usable or known.margin <= limits.KNOWN):
        return replace(known, strong=bounds + found.strong), record
    # An uncertain model that more rows do not bear out may have come from a fading sensor.
    unknown = profile(config, known.name, _sensor_alone(record), learning=True)
    return replace(unknown, strong=bounds, uppers=record.adopted[-1][0].uppers if record.adopted else ()), record


def _sensor_alone(record: Record) -> TankModel:
    """Its noise is that of the reading at rest: on a slow or coarse sensor, the level's moves pass for more."""
    assert record.model
    still = np.array([row[-1] for row in record.rows[-record.flat :: record.model.interval]])
    still = still[np.isfinite(still)]
    noise = roughness(still) if len(still) >= limits.FIRST_FIT else math.inf
    return record.model._replace(tank=None, noise=min(record.model.noise, noise))


def _fitted(known: Profile, record: Record, flat: int) -> tuple[Record, TankModel]:
    """The record with its newest fit, and the fit to believe: `flat` rows may be a dead sensor's."""
    table, count = np.array(record.rows), len(record.rows)
    cold = count >= limits.COLD_GROWTH * record.cold or not known.fitted or known.margin > limits.KNOWN
    u, y = np.vstack([table[1:, :-1], table[-1:, :-1]]), table[:, -1]
    blind = -math.inf if known.sensor.dead_zone is None else known.sensor.dead_zone
    fit, last = partial(identify_sensor, u, y, known.sensor.zero, blind), record.model
    model = fit(start=last)
    # A loss of gain may stand in for a part that the tank lacks, and only a fit from scratch would find that.
    if last and last.tank and (cold := cold or model.lost > limits.FADED or model.error > limits.AS_CLOSE * last.error):
        model = min(model, fit(), key=lambda each: each.penalised_error)
    # A long wait for the level to move tells nothing, and its next move after a halt tells much.
    moved = np.count_nonzero(np.abs(y - y[np.isfinite(y).argmax()]) > known.band) * (flat == 1)
    due = count + max(math.ceil(limits.REFIT_GROWTH * moved), limits.REFIT_ROWS)
    record = record._replace(due=due, cold=count if cold else record.cold, model=model)
    if flat > 1 and not np.nanstd(y[-max(flat, limits.LOOKAHEAD) :]) > limits.ALIVE * model.error:
        return record, identify_sensor(u[:-flat], y[:-flat], known.sensor.zero, blind)
    return record, model


def _adopted(record: Record, found: Profile, model: TankModel) -> Record | None:
    """None if an earlier model forbids it, so that a sensor that fades does not teach the filter."""
    if record.settled and _far_worse(model, *record.adopted[-1]):
        return None
    earlier = [(old, error) for old, error in record.adopted if not _sound(model, error)]
    if not all(_allows(old, found) for old, _ in earlier):
        return None
    settled = found.margin <= limits.SETTLED_MARGIN and len(record.rows) >= limits.SETTLED_ROWS
    return record._replace(adopted=(*earlier, (found, model.error)), settled=settled and model is record.model)


def _far_worse(model: TankModel, settled: Profile, error: float) -> bool:
    """Then the rig or its sensor has changed, and the settled model stays."""
    return bool(np.dot(model.gain, settled.tank.gains) <= 0 or model.error > limits.FAR_WORSE * error)


def _sound(model: TankModel, earlier: float) -> bool:
    """No fault is needed where a tank follows the whole record closely, or about as well as an `earlier` error."""
    assert model.tank
    steady = not model.lost and model.tank.fade <= limits.FADED  # a pump that fades so far stands in for a sensor
    return steady and model.error <= max(limits.AS_CLOSE * earlier, limits.CLOSE * model.sensor.span)


def _allows(old: Profile, new: Profile) -> bool:
    """The most that the pumps may need to fill the tank can only shrink as the record grows."""
    level = min(old.top, old.full)
    asked, needed = (old.tank.inflow(tank.steady_input(level)) for tank in (new.tank, old.tank))
    return (1 + new.margin) * asked <= (1 + old.margin + limits.DRIFT) * needed
