"""Fits the plainest tank that follows each sensor's data. A further part must earn its place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.plant.free_run import FreeRun
from controller.plant.guess import guess
from controller.plant.least_squares import Solution, solve
from controller.plant.model import NEARBY, Model
from controller.plant.parameters import BASIC, Parameters
from controller.plant.record import Record, prepare
from controller.plant.response import Response, linearise
from controller.plant.sensor import FEWEST, Sensor, coloured_noise, roughness
from controller.plant.tank import NEVER, Tank

MOST_ROWS = 8000
_COLD, _TRIAL, _WARM = 25, 4, 2  # iterations: from a guess, to try a further part, and from the last fit
_WHITE = 1.17  # times the noise's variance: errors this small leave nothing to explain
_SIGNIFICANT = 12  # variances that a further part must take off the cost: three and a half standard errors
_PLAINLY = 0.6  # of the cost: what may be left by a bend, which would be carried far beyond the data
_BENDS = {"curve", "fade", "flare", "spill", "rim"}
_WINDOWS, _MISSED = 30, 0.7  # of the level's changes over this part of the data, the share that may go unexplained
_RESPONDS, _FOLLOWS = 0.65, 1.5  # the inputs' effect over the error, from which there is a gain, and a tank


@dataclass(frozen=True, eq=False)
class Plant:
    models: tuple[Model, ...]

    @cached_property
    def response(self) -> Response:
        names = Response.__dataclass_fields__
        return Response(*(np.array([getattr(model, name) for model in self.models]) for name in names))

    def steady_input(self, levels: ArrayLike, outputs: Sequence[int]) -> Array | None:
        """The inputs that hold these outputs at these levels, as nearly as any can. None where a tank is not known."""
        tanks = [tank for i in outputs if (tank := self.models[i].tank)]
        if len(tanks) < len(outputs):
            return None
        wanted = zip(tanks, np.ravel(levels).tolist(), strict=True)
        alone, slopes = np.array([tank.steady_input(level) for tank, level in wanted]), [tank.gains for tank in tanks]
        # Each tank's flow is linear in the inputs, so it stays the same on a plane through that tank's own answer.
        middle = alone.mean(axis=0)
        return np.asarray(middle + np.linalg.lstsq(slopes, (slopes * (alone - middle)).sum(axis=1), rcond=0.02)[0])


def identify(u: ArrayLike, y: ArrayLike, ends: Sequence[tuple[float, float]] = ()) -> Plant:
    """Time is the first axis, and a row with NaN is a gap. `ends` may hold each sensor's `zero` and `dead_zone`.

    Data that shows nothing gives no tank and zero gain, not an error.
    """
    return Plant(
        tuple(identify_sensor(u, column, *(ends[i] if ends else ())) for i, column in enumerate(_columns(y).T))
    )


def identify_sensor(
    u: ArrayLike,
    y: ArrayLike,
    zero: float = 0.0,
    dead_zone: float = -np.inf,
    *,
    start: Model | None = None,
    most_rows: int = MOST_ROWS,
) -> Model:
    """`zero` is the likely reading of an empty tank, and a reading up to `dead_zone` says only that the level is low.

    With `start`, the fit to the same record when it was shorter, it takes a few steps and tries no further part.
    """
    inputs = _columns(u)
    record = prepare(inputs, np.asarray(y, dtype=float), zero, dead_zone, most_rows)
    if isinstance(record, Sensor):
        return _unmoved(record, inputs.shape[1])
    if not (tank := (start and start.tank) or guess(record)):
        return _unmoved(record.sensor, inputs.shape[1])
    parameters = Parameters(record)
    problem, x = FreeRun(record, parameters, np.sign(tank.gains)), parameters.vector(tank)
    if start and start.tank:
        if len(start.beginnings) == 2 * len(record.starts):
            x[-len(start.beginnings) :] = start.beginnings
        return _model(problem, solve(problem, problem.run(x, start.free), _WARM))
    return _model(problem, _select(problem, solve(problem, problem.run(x, BASIC), _COLD)))


def _columns(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array


def _unmoved(sensor: Sensor, pumps: int) -> Model:
    return Model(sensor, sensor.jitter, (0.0,) * pumps, (0.0,) * pumps, (-np.inf,) * pumps)


def _select(problem: FreeRun, best: Solution) -> Solution:
    """Adds the part that helps most, until none earns its place."""
    record, parameters = problem.record, problem.parameters
    while True:
        errors, first = best.run.errors[record.low == record.high], parameters.at["first_flow"].start
        if _white(errors):
            return best
        earned = []
        for names, tank in _further(best.run.tank, record, parameters.level):
            if names and names[0] in best.run.free:
                continue
            x, free = np.r_[parameters.vector(tank)[:first], best.run.x[first:]], (*best.run.free, *names)
            run = best.run._replace(x=x, free=free) if tank is best.run.tank else problem.run(x, free)
            most = _PLAINLY * best.cost if _BENDS.intersection(names) else best.cost
            trial = solve(problem, run, _TRIAL, min(most, best.cost - _SIGNIFICANT * best.variance))
            if trial.cost < min(most, best.cost - _SIGNIFICANT * trial.variance):
                earned.append(trial)
        if not earned:
            return best
        best = solve(problem, min(earned, key=lambda trial: trial.cost).run, _COLD)


def _white(errors: Array) -> bool:
    """Whether they are noise alone, both as a whole and in any few rows."""
    jitter, sums = roughness(errors), np.convolve(errors, np.ones(FEWEST))
    return bool(np.mean(errors**2) < _WHITE * jitter**2 and np.max(sums**2) < 1.5 * _SIGNIFICANT * FEWEST * jitter**2)


def _further(tank: Tank, record: Record, level: float) -> Iterator[tuple[tuple[str, ...], Tank]]:
    """The parameters of each part that the tank may lack, and a tank from which to try it."""
    lower, flow = tank.time_constant(level), tank.outflow * (level - tank.bottom) ** 0.5
    upper = 2 * tank.storage * flow
    lag = max(min(tank.delay, upper / 2), 0.1 * upper, 0.3)
    yield ("pump_lag",), tank._replace(pump_lag=lag, delay=max(tank.delay - lag, 0))
    yield ("sensor_lag",), tank._replace(sensor_lag=lag, delay=max(tank.delay - lag, 0))
    running = np.any(tank.feeds(list(record.u)), axis=0)
    if not np.all(running & record.wet):
        # Under a slow ramp, a brief priming would lose too little water to be felt.
        late = record.wet.argmax() - np.argmax(running) - tank.delay
        yield ("prime", "air_leak"), tank._replace(prime=max(late // 2, 2) + 0.5)
    yield ("curve",), tank
    yield ("fade", "warming"), tank
    yield ("flare",), tank
    highest = tank.outflow * (record.sensor.highest - tank.bottom) ** 0.5
    yield ("spill", "spill_share"), tank._replace(spill=(flow + highest) / 2 * 0.9, spill_share=0.8)
    yield ("rim",), tank._replace(rim=record.sensor.highest - 3 * record.sensor.jitter)
    if len(tank.gains) == 1 and upper > 1:  # from the lower level, the two time constants can hardly be told apart
        scale = lower / upper
        gains, storage = (tank.gains[0] * scale ** (1 / tank.curve),), lower / (2 * flow * scale)
        yield (), tank._replace(gains=gains, outflow=tank.outflow * scale, storage=storage, spill=tank.spill * scale)


def _model(problem: FreeRun, solution: Solution) -> Model:
    record, parameters, run = problem.record, problem.parameters, solution.run
    sensor, tank, exact = record.sensor, run.tank, record.low == record.high
    errors = run.errors[exact]
    error = float(np.sqrt(np.mean(errors**2)))
    held = np.broadcast_to(record.u.mean(axis=1, keepdims=True), record.u.shape)
    effect = float(np.std((run.states[-1] - problem.run(run.x, run.free, held).states[-1])[exact]))
    # A slow model can follow a level that wanders by itself, but not that level's changes.
    apart = len(errors) // _WINDOWS + 3
    missed, moved = (np.mean((v[apart:] - v[:-apart]) ** 2) - 2 * sensor.jitter**2 for v in (errors, record.low[exact]))
    if not (effect > _RESPONDS * error and missed < _MISSED * moved):
        return _unmoved(sensor, len(record.u))
    gain, early, bands, slow, fast, delay = linearise(
        tank, record.u[:, record.wet], record.level[record.wet], 2.0 * len(exact)
    )
    noise = coloured_noise(errors, min(slow + fast, len(errors) / _WINDOWS))
    sensor = sensor._replace(jitter=min(sensor.jitter, roughness(errors)))
    # A coarse sensor also stands still on a level at rest. Its end is real only if the model goes beyond.
    beyond = 3 * max(noise, sensor.quantum)
    if run.states[-1].min() > sensor.blind - beyond:
        sensor = sensor._replace(floor=None, blind=-np.inf)
    if tank.rim < NEVER or run.states[-1].max() < sensor.ceiling + beyond:
        sensor = sensor._replace(ceiling=min(tank.rim, sensor.ceiling) if tank.rim < NEVER else np.inf)
    model = Model(sensor, noise, gain, early, bands, slow, fast, delay + (sensor.interval - 1) / 2)
    if effect < _FOLLOWS * error:
        return model
    free, scales = parameters.indices(run.free), np.sqrt(np.diag(solution.information))
    values, vectors = np.linalg.eigh(solution.information / np.outer(scales, scales))
    around = np.tile(run.x, (len(free), 1))
    around[:, free] += NEARBY * (vectors / np.sqrt(values.clip(1e-14))).T / scales
    uncapped = [name for name in run.free if name != "rim"]
    return model._replace(
        tank=tank._replace(rim=NEVER),
        error=error,
        largest_error=float(np.abs(run.errors).max()),
        overflows=tank.rim < NEVER,
        free=tuple(run.free),
        beginnings=tuple(run.x[parameters.at["first_flow"].start :].tolist()),
        neighbours=tuple(parameters.tank(x, problem.signs, uncapped) for x in around),
    )
