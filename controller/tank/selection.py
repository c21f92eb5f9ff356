"""Finds the plainest tank that follows the data. A further part, such as a lag or a spill, must earn its place."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Array
from controller.tank.equations import Tank
from controller.tank.free_run import FreeRun, Run
from controller.tank.gain_loss import likeliest, since
from controller.tank.least_squares import Solution, solve
from controller.tank.parameters import GAIN_LOSS, PRIMING
from controller.tank.record import FitData
from controller.tank.sensor_properties import FEWEST, NOISE_PEAK, roughness

_TRIAL = 4  # iterations in which a part must show its worth
_WHITE = 1.17  # times the noise's variance: errors this small leave nothing to explain
SIGNIFICANT = 12  # variances that a part must take off the cost: three and a half standard errors
_PLAINLY = 0.6  # of the cost: what may be left by a part that lowers the modelled level beyond the data
_FELT = 1e-6  # of the span: more than rounding
_STRAYED = 0.25  # the logarithm of the operating point's fitted height over its likely one
_DEEP = 3  # times as far from its bottom as the readings suggest
_LOWERING = {"flare", "spill", "rim"}  # and a pump curve that flattens
_BURST = 1.5  # times `SIGNIFICANT`, for errors in a few rows: the worst of many such windows is judged
_FIRST_LAG = 0.1, 0.3  # of the upper tank's time constant, and in samples: the fit would not feel a shorter one
_FIRST_PRIME = 2.5  # samples: between two, since the cost has a kink at each
_FIRST_SPILL, _FIRST_SHARE = 0.9, 0.8  # a spill is tried from a little low, since one that never runs shows no slope


def select(problem: FreeRun, basic: Solution) -> Solution:
    """A loss of gain must still earn its place at the end: it may have stood in for a part that came after it."""
    best = _forward(problem, basic, loss=True)
    if "loss" not in best.run.free:
        return best
    without = _forward(problem, basic, loss=False)
    earned = best.cost < without.cost - SIGNIFICANT * best.variance
    return best if earned and _evidence(problem, GAIN_LOSS, best.run) >= FEWEST else without


def continued(problem: FreeRun, early: Run, cost: float) -> Solution | None:
    """From the tank of the record's beginning, with and without a loss of gain since. None unless it beats `cost`."""
    best = solve(problem, early)
    if "loss" not in early.free:
        faded = solve(problem, since(problem, early))
        best = faded if faded.cost < best.cost - SIGNIFICANT * faded.variance else best
    if best.cost < cost:
        best = _forward(problem, best, loss=False)
    return best if best.cost < _PLAINLY * cost else None


def _forward(problem: FreeRun, best: Solution, *, loss: bool) -> Solution:
    """Adds the part that helps most, until none earns its place."""
    record = problem.record
    while not white(best.run.errors[record.low == record.high]):
        earned = []
        for names, run in _candidates(problem, best, loss=loss):
            most = _PLAINLY * best.cost if _LOWERING.intersection(names) else best.cost
            trial = solve(problem, run, _TRIAL, min(most, best.cost - SIGNIFICANT * best.variance))
            if names == ("curve",) and trial.run.tank.curve < 1:
                most = _PLAINLY * best.cost
            if _evidence(problem, names, trial.run) < FEWEST:
                continue
            if trial.cost < min(most, best.cost - SIGNIFICANT * trial.variance):
                # Of lags that fit alike, the sensor's is the safe one to believe: the water is ahead of it.
                # And a new part must beat a better start that needs none.
                earned.append((trial.cost - SIGNIFICANT * trial.variance * (names in (("sensor_lag",), ())), trial))
        if not earned:
            break
        best = solve(problem, min(earned, key=lambda pair: pair[0])[1].run)
    return best


def _evidence(problem: FreeRun, names: tuple[str, ...], run: Run) -> int:
    """The samples that a part rests on. With few, a rim only clips one peak, and a loss of gain follows a spike."""
    record = problem.record
    if names == ("rim",):
        return int(np.sum(run.states[2] >= run.tank.rim - _FELT * record.span))
    if names == GAIN_LOSS:
        half_lost = round(run.x[problem.parameters.indices(GAIN_LOSS[1:])].mean())
        return 1 + record.sensor.interval * (int(np.sum((record.wet & (record.low == record.high))[:half_lost])) - 1)
    return len(record.rows)


def _candidates(problem: FreeRun, best: Solution, *, loss: bool) -> Iterator[tuple[tuple[str, ...], Run]]:
    parameters = problem.parameters
    for base in bases(problem, best.run):
        for names, tank in further(base, problem.record, parameters.level):
            x, free = parameters.vector(tank, base.x), (*best.run.free, *names)
            yield names, base._replace(x=x, free=free) if tank is base.tank else problem.run(x, free)
    for run in likeliest(problem, best) if loss else ():
        yield GAIN_LOSS, run


def bases(problem: FreeRun, run: Run) -> Iterator[Run]:
    """A bottom far from where it should be may stand in for a missing part, so parts are tried with it put back too."""
    yield run
    parameters, x = problem.parameters, run.x.copy()
    at = parameters.at
    strayed = float((x - parameters.likely)[at["height"].start])
    if abs(strayed) > _STRAYED:
        x[at["height"]] -= strayed
        x[at["reach"]] -= strayed
        held = [name for name in run.free if name != "height"]
        yield solve(problem, problem.run(x.clip(parameters.least, parameters.most), held), _TRIAL).run._replace(
            free=run.free
        )


def white(errors: Array) -> bool:
    """Whether they are noise alone, both as a whole and in any few rows."""
    jitter, sums = roughness(errors), np.convolve(errors, np.ones(FEWEST))
    return bool(np.mean(errors**2) < _WHITE * jitter**2 and np.max(sums**2) < _BURST * SIGNIFICANT * FEWEST * jitter**2)


def further(run: Run, record: FitData, level: float) -> list[tuple[tuple[str, ...], Tank]]:
    """The parameters of each part that the tank lacks, and a tank from which to try it."""
    return [(names, tank) for names, tank in _parts(run, record, level) if set(names).isdisjoint(run.free)]


def _parts(run: Run, record: FitData, level: float) -> Iterator[tuple[tuple[str, ...], Tank]]:
    tank, top = run.tank, record.sensor.highest - NOISE_PEAK * record.sensor.jitter
    top = float(np.interp(top, np.sort(run.readings), np.sort(run.states[-1])))  # as a level, if the sensor is curved
    flow = tank.outflow * (level - tank.bottom) ** 0.5
    upper = 2 * tank.storage * flow
    lag = max(min(tank.delay, upper / 2), _FIRST_LAG[0] * upper, _FIRST_LAG[1])
    yield ("pump_lag",), tank._replace(pump_lag=lag, delay=max(tank.delay - lag, 0))
    yield ("sensor_lag",), tank._replace(sensor_lag=lag, delay=max(tank.delay - lag, 0))
    running = np.any(tank.feeds(list(record.u)), axis=0)
    if not np.all(running & record.wet):
        # Under a slow ramp, a brief priming would lose too little water to be felt.
        late = record.wet.argmax() - np.argmax(running) - tank.delay
        for prime in sorted({_FIRST_PRIME, max(late // 2 + 0.5, _FIRST_PRIME)}):
            yield PRIMING, tank._replace(prime=prime)
    yield ("curve",), tank
    yield ("fade", "warming"), tank
    yield ("flare",), tank
    highest = tank.outflow * max(top - tank.bottom, 0) ** 0.5
    yield ("spill", "spill_share"), tank._replace(spill=(flow + highest) / 2 * _FIRST_SPILL, spill_share=_FIRST_SHARE)
    yield ("rim",), tank._replace(rim=top)
    if (height := level - tank.bottom) > _DEEP * (level - record.zero) and tank.curve == 1:
        # The data is all but linear, and small steps would take long to get the bottom far enough away.
        bands = [
            band - (_DEEP**2 - 1) * flow / len(tank.gains) / gain
            for band, gain in zip(tank.dead_bands, tank.gains, strict=True)
        ]
        deep = tank._replace(bottom=level - _DEEP**2 * height, outflow=_DEEP * tank.outflow)
        yield (), deep._replace(dead_bands=tuple(bands), storage=tank.storage / _DEEP**2)
    if swapped := tank.swapped(level):
        yield (), swapped
        # Tanks that interact follow one slow level, and once the upper spills, the lower comes to rest quickly.
        yield (
            ("spill", "spill_share"),
            swapped._replace(spill=highest * swapped.outflow / tank.outflow, spill_share=0.0),
        )
