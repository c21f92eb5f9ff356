"""All that is known of one sensor and its tank."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller.tank.equations import NEVER, Tank
from controller.tank.free_run import FreeRun
from controller.tank.gain_loss import unnoticed
from controller.tank.least_squares import Solution
from controller.tank.linear_response import linearise
from controller.tank.selection import SIGNIFICANT
from controller.tank.sensor_properties import SensorProperties, coloured_noise, find_spikes, roughness

_NEARBY = 1e-3  # standard errors from a tank to each of its neighbours
_RESPONDS, _FOLLOWS = 0.65, 1.5  # the inputs' effect over the error, from which there is a gain, and a tank
_WINDOWS, _MISSED = 30, 0.6  # of the level's changes over this part of the data, the share that may go unexplained
_LEAST_APART = 3  # rows added to that part, since the change from one row to the next is mostly noise
_BEYOND_END = 3  # times the noise or the quantum: the model passes a sensor's end by more than chance would
_LEAST_INFORMATION = 1e-14  # an eigenvalue below this is rounding, and may be negative


class TankModel(NamedTuple):
    sensor: SensorProperties
    noise: float  # a reading's standard deviation, coloured noise included
    gain: tuple[float, ...]  # this and the next five are those of `LinearResponse`
    early: tuple[float, ...]
    dead_band: tuple[float, ...]
    time_constant: float = 1.0
    lag: float = 0.01
    delay: float = 0.0
    tank: Tank | None = None  # None unless it follows the data
    error: float = math.inf  # the root mean square of the free run's error on the data
    penalised_error: float = math.inf  # its square, with what a loss of gain must earn added: for comparing two fits
    overflows: bool = False  # at the sensor's ceiling, which is then the rim
    largest_upper_outflow: float = 0.0  # the upper tank's largest outflow in the data: its rim may lie just above that
    fitted_parameters: tuple[str, ...] = ()  # the parameters that the data called for
    gain_lost: float = 0.0  # the share of its gain that the sensor lost in the data; `tank` is as it read before
    others: tuple[float, ...] = ()  # the loss and the first state of each stretch, for the next fit to start from
    neighbours: tuple[Tank, ...] = ()  # one in each independent direction of the fit's uncertainty
    unfaded: tuple[tuple[Tank, float], ...] = ()  # a neighbour for each way the sensor may fade, and its score
    gain_lost_abruptly: float = 0.0  # the part of `lost` that the readings show as one abrupt fall
    other_order: "TankModel | None" = None  # with the two time constants exchanged, unless the data rules that out

    @property
    def lost(self) -> float:
        return self.gain_lost

    @property
    def free(self) -> tuple[str, ...]:
        return self.fitted_parameters

    @classmethod
    def from_json(cls, fields: Sequence[Any]) -> "TankModel":
        """Rebuild a model from the nested lists that `json.loads(json.dumps(model))` gives."""
        plain = cls(*_as_tuples(fields))
        return plain._replace(
            sensor=SensorProperties(*plain.sensor),
            tank=plain.tank and Tank(*plain.tank),
            neighbours=tuple(Tank(*tank) for tank in plain.neighbours),
            unfaded=tuple((Tank(*tank), score) for tank, score in plain.unfaded),
            other_order=plain.other_order and cls.from_json(plain.other_order),
        )

    @property
    def interval(self) -> int:
        return self.sensor.interval

    @property
    def fitted_tank(self) -> Tank:
        """With the rim over which it ran in the data, where `tank` has none."""
        assert self.tank
        return self.tank._replace(rim=self.sensor.ceiling) if self.overflows else self.tank

    def uncertainty(self, figure: Callable[[Tank], float]) -> float:
        """The standard error of a figure that is computed from the tank."""
        if self.tank is None:
            return math.inf
        value = figure(self.tank)
        return math.hypot(*(figure(tank) - value for tank in self.neighbours)) / _NEARBY

    def fade_allowance(self, figure: Callable[[Tank], float], errors: float) -> float:
        """By how much a figure may be too low if the sensor faded while it recorded, at so many standard errors."""
        value = figure(self.tank) if self.tank else math.nan
        return max([0, *((figure(tank) - value) / _NEARBY * (errors + score) for tank, score in self.unfaded)])


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def unmoved(sensor: SensorProperties, pumps: int) -> TankModel:
    return TankModel(sensor, sensor.jitter, (0.0,) * pumps, (0.0,) * pumps, (-np.inf,) * pumps)


def summarise(problem: FreeRun, solution: Solution) -> TankModel:
    record, parameters, run = problem.record, problem.parameters, solution.run
    sensor, tank, exact = record.sensor, run.tank, record.low == record.high
    errors, readings = run.errors[exact], record.low[exact]
    spikes = find_spikes(errors, float(np.median(np.abs(np.diff(errors)))), record.span)  # that hid among large moves
    errors, readings = errors[~spikes], readings[~spikes]
    error = float(np.sqrt(np.mean(errors**2)))
    held = np.broadcast_to(record.u.mean(axis=1, keepdims=True), record.u.shape)
    effect = float(np.std((run.readings - problem.run(run.x, run.free, held).readings)[exact]))
    # A slow model can follow a level that wanders by itself, but not that level's changes.
    apart = len(errors) // _WINDOWS + _LEAST_APART
    missed, moved = (np.mean((v[apart:] - v[:-apart]) ** 2) - 2 * sensor.jitter**2 for v in (errors, readings))
    if not (effect > _RESPONDS * error and missed < _MISSED * moved):
        return unmoved(sensor, len(record.u))
    gain, early, bands, slow, fast, delay = linearise(
        tank, record.u[:, record.wet], record.level[record.wet], 2.0 * len(exact)
    )
    noise = coloured_noise(errors, min(slow + fast, len(errors) / _WINDOWS))
    sensor = sensor._replace(
        jitter=min(sensor.jitter, roughness(errors)),
        spikes=sensor.spikes + float(spikes.sum() * sensor.interval / len(exact)),
    )
    # A coarse sensor also stands still on a level at rest. Its end is real only if the model goes beyond meanwhile.
    beyond = _BEYOND_END * max(noise, sensor.quantum)
    if run.readings[record.high == sensor.blind_below].min(initial=np.inf) > sensor.blind_below - beyond:
        sensor = sensor._replace(floor=None, blind=-np.inf)
    if tank.rim < NEVER or run.readings[record.low == sensor.ceiling].max(initial=-np.inf) < sensor.ceiling + beyond:
        sensor = sensor._replace(ceiling=min(tank.rim, sensor.ceiling) if tank.rim < NEVER else np.inf)
    model = TankModel(sensor, noise, gain, early, bands, slow, fast, delay + (sensor.interval - 1) / 2)
    if effect < _FOLLOWS * error:
        return model
    # A loss of gain might be of any size if it began before the first water, so its start is taken as it was fitted.
    free = parameters.indices(set(run.free) - {"loss_from"})
    information = solution.information[np.ix_(*[np.isin(parameters.indices(run.free), free)] * 2)]
    scales = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    around = np.tile(run.x, (len(free), 1))
    around[:, free] += _NEARBY * (vectors / np.sqrt(values.clip(_LEAST_INFORMATION))).T / scales
    uncapped = [name for name in run.free if name != "rim"]
    return model._replace(
        tank=tank._replace(rim=NEVER),
        error=error,
        penalised_error=error**2 + ("loss" in run.free) * SIGNIFICANT * solution.variance / len(errors),
        overflows=tank.rim < NEVER,
        largest_upper_outflow=float(run.states[1].max()),
        fitted_parameters=tuple(run.free),
        gain_lost=(lost := 1 - math.exp(-run.x[parameters.at["loss"].start])),
        gain_lost_abruptly=min(lost, record.fall[1]),
        others=tuple(run.x[parameters.at["loss"].start :].tolist()),
        neighbours=tuple(parameters.tank(x, problem.signs, uncapped) for x in around),
        unfaded=tuple(
            (parameters.tank(run.x + _NEARBY * shift, problem.signs, uncapped), score)
            for shift, score in unnoticed(problem, solution)
        ),
    )
