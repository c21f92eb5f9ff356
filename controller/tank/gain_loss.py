"""Score tests for a sensor that lost gain while it recorded. Unnoticed, the loss would pass for a weaker pump."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.free_run import FreeRun, Run, ramp
from controller.tank.least_squares import Solution
from controller.tank.parameters import GAIN_LOSS
from controller.tank.record import FitData
from controller.tank.sensor_properties import NOISE_PEAK

_STILL_SINKING = (0, 0.5, 0.8)  # of the record: where a loss that goes on may have begun
_LEAST = 0.04  # of the gain: a smaller loss is no danger, and coloured noise may pass for it
_LARGE = 0.2  # of the level: the score tests find a smaller fall, but a fit may miss a larger one altogether
_KNOTS = np.linspace(0, 1, 21) ** 2  # of the record: where one may begin and end. Early ones hide best


class Loss(NamedTuple):
    shift: Array  # of the parameters that makes up for one standard error of it
    score: float  # its size, in standard errors


def unnoticed(problem: FreeRun, solution: Solution) -> Iterator[Loss]:
    """Those that may be going on still. While the level only rises, the fit would absorb them."""
    rows = len(problem.record.level)
    for shift, score, _ in _tests(problem, solution, [(start * rows, rows) for start in _STILL_SINKING]):
        yield Loss(shift, score)


def likeliest(problem: FreeRun, solution: Solution) -> Iterator[Run]:
    """A run from which to try the loss that would explain most, unless the tank has one or the record shows none."""
    if "loss" in solution.run.free:
        return
    spans = _spans(problem)
    (shift, score, error), span = max(zip(_tests(problem, solution, spans), spans, strict=True), key=lambda t: t[0][1])
    if score > 1 and score * error > _LEAST:
        yield _with(problem, solution.run, solution.run.x + score * shift, score * error, span)


def since(problem: FreeRun, sound: Run) -> Run:
    """With the loss that best explains how the readings fall short of a tank that was fitted before it."""
    spans, rows = _spans(problem), np.arange(len(sound.errors))
    lost = np.array([ramp(rows, *span) for span in spans]) * (sound.readings - sound.tank.bottom)
    explained, squares = np.maximum(lost @ sound.errors, 0), (lost**2).sum(axis=1) + problem.outlier**2
    best = int(np.argmax(explained**2 / squares))
    return _with(problem, sound, sound.x.copy(), explained[best] / squares[best], spans[best])


def suspected(record: FitData) -> Iterator[tuple[float, float, float]]:
    """The values of `GAIN_LOSS` for an abrupt fall of the readings, and for their first large one."""
    row, share = record.fall
    if share > _LARGE:
        yield -math.log(1 - share), row - 1, row
    heights = record.level - record.zero
    crests = np.maximum.accumulate(heights)
    fallen = crests - heights > _LARGE * crests + 2 * NOISE_PEAK * record.sensor.jitter
    if fallen.any():
        row = int(fallen.argmax())
        crest = int(heights[:row].argmax())
        yield math.log(2), crest, 2 * row - crest  # half the gain, if it goes on falling for as long again


def undone(record: FitData, loss: tuple[float, float, float]) -> FitData:
    """With the levels that the sensor would have read without this loss."""
    gain = np.exp(-loss[0] * ramp(np.arange(len(record.level)), *loss[1:]))
    return replace(record, level=record.zero + (record.level - record.zero) / gain)


def _spans(problem: FreeRun) -> list[tuple[float, float]]:
    return list(combinations((_KNOTS * len(problem.record.rows)).tolist(), 2))


def _with(problem: FreeRun, run: Run, x: Array, loss: float, span: tuple[float, float]) -> Run:
    x[problem.parameters.indices(GAIN_LOSS)] = loss, *span
    return problem.run(x.clip(problem.parameters.least, problem.parameters.most), (*run.free, *GAIN_LOSS))


def _tests(problem: FreeRun, solution: Solution, spans: list[tuple[float, float]]) -> list[tuple[Array, float, float]]:
    """For a loss over each span of rows: the fields of `Loss`, and its standard error."""
    run, record, variance = solution.run, problem.record, solution.variance
    rows, free = np.flatnonzero(record.low == record.high), problem.parameters.indices(run.free)
    jacobian = problem.jacobian(run)[rows]
    normal = jacobian.T @ jacobian + np.diag(variance / problem.parameters.spread[free] ** 2)
    lost = np.array([ramp(rows, *span) for span in spans]) * (run.readings[rows] - run.tank.bottom)
    felt = lost @ jacobian
    shifts = np.zeros((len(spans), len(run.x)))
    shifts[:, free] = np.linalg.solve(normal, felt.T).T
    left = np.maximum((lost**2).sum(axis=1) - (felt * shifts[:, free]).sum(axis=1), variance)
    sizes = (lost @ run.errors[rows] - shifts[:, free] @ (run.errors[rows] @ jacobian)) / left
    errors = np.sqrt(variance / left)
    return list(zip(shifts * errors[:, None], (sizes / errors).tolist(), errors.tolist(), strict=True))
