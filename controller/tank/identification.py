"""The one identification of the rig: a model for each sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.tank.equations import Tank
from controller.tank.free_run import FreeRun
from controller.tank.gain_loss import suspected, undone
from controller.tank.guess import guess
from controller.tank.least_squares import Solution, solve
from controller.tank.linear_response import LinearResponse
from controller.tank.model import TankModel, summarise, unmoved
from controller.tank.parameters import BASIC, GAIN_LOSS, OF_STRETCH, Parameters
from controller.tank.record import FitData, prepare
from controller.tank.selection import SIGNIFICANT, continued, select
from controller.tank.sensor_properties import SensorProperties

MOST_ROWS = 8000
_POOR, _LONG = 0.01, 300  # of the span, an error that few sound rigs leave; and rows whose half gives a fair tank
_WARM = 2  # iterations from the last fit
_ALIKE = 0.02  # of the largest singular value: tanks whose gains differ less cannot be held at separate levels


@dataclass(frozen=True, eq=False)
class RigModel:
    models: tuple[TankModel, ...]

    @cached_property
    def response(self) -> LinearResponse:
        names = LinearResponse.__dataclass_fields__
        return LinearResponse(*(np.array([getattr(model, name) for model in self.models]) for name in names))

    def steady_input(self, levels: ArrayLike, outputs: Sequence[int]) -> Array | None:
        """The inputs that hold these outputs at these levels, as nearly as any can. None where a tank is not known."""
        tanks = [tank for i in outputs if (tank := self.models[i].tank)]
        if len(tanks) < len(outputs):
            return None
        wanted = zip(tanks, np.ravel(levels).tolist(), strict=True)
        alone, slopes = np.array([tank.steady_input(level) for tank, level in wanted]), [tank.gains for tank in tanks]
        # Each tank's flow is linear in the inputs, so it stays the same on a plane through that tank's own answer.
        middle = alone.mean(axis=0)
        return np.asarray(middle + np.linalg.lstsq(slopes, (slopes * (alone - middle)).sum(axis=1), rcond=_ALIKE)[0])


def identify(u: ArrayLike, y: ArrayLike, ends: Sequence[tuple[float, float]] = ()) -> RigModel:
    """Time is the first axis, and a row with NaN is a gap. `ends` may hold each sensor's `zero` and `dead_zone`.

    Data that shows nothing gives no tank and zero gain, not an error.
    """
    return RigModel(
        tuple(identify_sensor(u, column, *(ends[i] if ends else ())) for i, column in enumerate(_columns(y).T))
    )


def identify_sensor(
    u: ArrayLike,
    y: ArrayLike,
    zero: float = 0.0,
    dead_zone: float = -np.inf,
    *,
    start: TankModel | None = None,
    most_rows: int = MOST_ROWS,
) -> TankModel:
    """`zero` is the likely reading of an empty tank, and a reading up to `dead_zone` says only that the level is low.

    With `start`, the fit to the same record when it was shorter, it takes a few steps and tries no further part.
    """
    inputs = _columns(u)
    record = prepare(inputs, np.asarray(y, dtype=float), zero, dead_zone, most_rows)
    if isinstance(record, SensorProperties):
        return unmoved(record, inputs.shape[1])
    if not (tank := (start and start.tank) or guess(record)):
        return unmoved(record.sensor, inputs.shape[1])
    if start and start.tank:
        problem, x = _resumed(record, start.fitted_tank, start.others)
        best = solve(problem, problem.run(x, start.fitted_parameters), _WARM)
        return _in_both_orders(problem, best) if start.other_order else summarise(problem, best)
    problem, x = _resumed(record, tank, ())
    best = select(problem, solve(problem, problem.run(x, BASIC)))
    # A pump or a sensor that fades can lead a fit astray. The readings' beginning, or their fall, starts another.
    if _poor(record, best) and len(record.rows) > _LONG:
        half = record.rows[len(record.rows) // 2]
        if (early := identify_sensor(inputs[:half], np.asarray(y)[:half], zero, dead_zone)).tank:
            problem, best = _better(problem, best, early.fitted_tank, early.others, early.fitted_parameters)
    for loss in suspected(record):
        if _poor(record, best) and (tank := guess(undone(record, loss))):
            problem, best = _better(problem, best, tank, loss, (*BASIC, *GAIN_LOSS))
    return _in_both_orders(problem, best)


def _in_both_orders(problem: FreeRun, best: Solution) -> TankModel:
    """Which of the two tanks is the slower decides how high the upper one stands, so the other order is fitted too."""
    parameters, run = problem.parameters, best.run
    if not (swapped := run.tank.swapped(parameters.level)):
        return summarise(problem, best)
    doubt = SIGNIFICANT * best.variance
    start = problem.run(parameters.vector(swapped, run.x), run.free)
    other = solve(problem, start, goal=best.cost + doubt)
    if other.cost < best.cost - doubt:
        return summarise(problem, other)
    # A fit that slides back to the first has not ruled the other order out, so that is tried again, and held.
    if _upper_is_slower(other, parameters.level) == _upper_is_slower(best, parameters.level):
        held = [name for name in run.free if name != "upper"]
        other = solve(problem, start._replace(free=held), goal=best.cost + doubt)
    model = summarise(problem, best)
    if other.cost < best.cost + doubt and (other_order := summarise(problem, other)).tank:
        return model._replace(other_order=other_order)
    return model


def _upper_is_slower(solution: Solution, level: float) -> bool:
    tank = solution.run.tank
    return 2 * tank.storage * tank.drain(level) > tank.time_constant(level)


def _poor(record: FitData, best: Solution) -> bool:
    return bool(np.std(best.run.errors) > _POOR * record.span)


def _better(
    problem: FreeRun, best: Solution, tank: Tank, others: tuple[float, ...], free: Sequence[str]
) -> tuple[FreeRun, Solution]:
    """The fit from another start, if it beats `best`."""
    again, x = _resumed(problem.record, tank, others)
    other = continued(again, again.run(x, tuple(free)), best.cost)
    return (again, other) if other else (problem, best)


def modelled_readings(model: TankModel, u: Array, y: Array, zero: float = 0.0, dead_zone: float = -np.inf) -> Array:
    """The model's readings on the data that it was fitted to, from the inputs alone. NaN in rows that were left out."""
    record, readings = prepare(u, y, zero, dead_zone, MOST_ROWS), np.full(len(y), np.nan)
    if model.tank and isinstance(record, FitData):
        problem, x = _resumed(record, model.fitted_tank, model.others)
        readings[record.rows] = list(
            map(model.sensor.reading_at, problem.run(x, model.fitted_parameters).readings.tolist())
        )
    return readings


def _resumed(record: FitData, tank: Tank, others: tuple[float, ...]) -> tuple[FreeRun, Array]:
    parameters = Parameters(record)
    x = parameters.vector(tank)
    if others:  # the record may have gained a stretch since
        count = len(others) if len(others) == len(GAIN_LOSS) + len(OF_STRETCH) * len(record.starts) else len(GAIN_LOSS)
        x[parameters.at["loss"].start :][:count] = others[:count]
    return FreeRun(record, parameters, np.sign(tank.gains)), x


def _columns(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array
