"""The tank that follows the data most closely.

The daemon's fit is quick, and plain enough to hold beyond the data. This one takes its time and every part that helps.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.equations import Tank
from controller.tank.free_run import FreeRun
from controller.tank.guess import guess
from controller.tank.least_squares import Solution, solve
from controller.tank.model import TankModel, summarise
from controller.tank.parameters import BASIC, Parameters
from controller.tank.record import FitData, prepare
from controller.tank.selection import SIGNIFICANT, bases, further, white

MOST_ROWS = 100_000  # of longer data the liveliest parts are fitted, which keeps the memory under a gigabyte
_TRIAL, _FINAL = 10, 50  # iterations
_OUTLIER = 3  # times the error
_HELPS = 0.95  # of the cost: what a further part may leave
_ASTRAY = 0.7  # of this fit's error: where the daemon's leaves less, this one began in the wrong valley
_LEAST_LEFT = 0.2  # of the lower tank's time constant, when the upper takes its share of the sum: it must stay positive


class CurvedSensor(FreeRun):
    """The reading grows as a power of the level, as that of a capacitive probe may."""

    read_by = ("height", "level_curve")

    def read(self, x: Array, sensed: Array) -> Array:
        bottom = self.parameters.bottom(x)
        height = self.parameters.level - bottom
        return np.asarray(bottom + height * (np.maximum(sensed - bottom, 0) / height) ** self.power(x))

    def power(self, x: Array) -> float:
        return math.exp(x[self.parameters.at["level_curve"].start])


class Closest(NamedTuple):
    problem: CurvedSensor
    solution: Solution
    model: TankModel


def closest(u: Array, y: Array, ends: tuple[float, float], quick: TankModel, upper: Tank | None) -> Closest | None:
    """None for data that is no tank's. `upper` is the upper tank as its own sensor shows it."""
    record = prepare(u, y, *ends, MOST_ROWS)
    if not (isinstance(record, FitData) and (tank := guess(record))):
        return None
    found = _refined(record, tank, BASIC, upper)
    if found and white(found.solution.run.errors[record.low == record.high]):
        return found
    if quick.tank and not quick.gain_lost and (not found or quick.error < _ASTRAY * found.model.error):
        return _refined(record, quick.fitted_tank, quick.fitted_parameters, upper)
    return found


def _refined(record: FitData, tank: Tank, free: Collection[str], upper: Tank | None) -> Closest | None:
    parameters = Parameters(record)
    problem = CurvedSensor(record, parameters, np.sign(tank.gains))
    best = solve(problem, problem.run(parameters.vector(tank), free))
    if upper:
        best = _with_upper(problem, best, upper)
    while not white(best.run.errors[record.low == record.high]):
        trials = [
            solve(problem, problem.run(parameters.vector(tank, base.x), (*base.free, *names)), _TRIAL)
            for base in bases(problem, best.run)
            for names, tank in [*further(base, record, parameters.level), (("level_curve",), base.tank)]
            if set(names).isdisjoint(base.free)
        ]
        trial = min(trials, key=partial(_priced, best), default=best)
        if not trial.cost < min(_HELPS * best.cost, best.cost - SIGNIFICANT * trial.variance):
            break
        best = solve(problem, trial.run, _FINAL)
    # Now that the usual error is known, only what lies far beyond it is an outlier.
    problem.outlier = max(problem.outlier, _OUTLIER * float(np.sqrt(np.mean(best.run.errors**2))))
    best = solve(problem, best.run, _FINAL)
    model = summarise(problem, best)
    return Closest(problem, best, model) if model.tank else None


def _priced(best: Solution, trial: Solution) -> float:
    """A new part must also beat a better start that needs none."""
    return trial.cost + SIGNIFICANT * trial.variance * (len(trial.run.free) > len(best.run.free))


def _with_upper(problem: CurvedSensor, found: Solution, upper: Tank) -> Solution:
    """Holds the upper tank's time constant at the measured one. The lower level gives little but the sum of the two."""
    parameters, tank, x = problem.parameters, found.run.tank, found.run.x.copy()
    at, lower = parameters.at, tank.time_constant(parameters.level)
    measured = upper.time_constant(upper.steady_level(tank.steady_input(parameters.level)))
    quicker = math.log(lower / max(lower + x[at["upper"].start] - measured, _LEAST_LEFT * lower))
    x[at["gain"]] += quicker
    x[at["outflow"]] += quicker
    x[at["upper"]] = parameters.least[at["upper"]] = parameters.most[at["upper"]] = measured
    return solve(problem, problem.run(x, [name for name in BASIC if name != "upper"]))
