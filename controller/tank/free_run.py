"""Runs the tank model on a record's inputs alone, and finds how each reading would move with each parameter."""

from collections.abc import Collection
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import Tank, advance, aired, warmed
from controller.tank.parameters import GAIN_LOSS, OF_STRETCH, Parameters
from controller.tank.record import FitData

NUDGE = 1e-6  # of a parameter, for a finite difference
_OUTLIER = 4, 0.02  # times the noise, and share of the span: an error beyond both counts linearly
_STATES = 4  # those of `advance`; the last is what the sensor reads


class Run(NamedTuple):
    x: Array
    free: Collection[str]
    tank: Tank
    feeds: Array  # [2, rows]
    states: Array  # [4, rows]
    readings: Array
    errors: Array  # of the readings; 0 where a row says nothing, or allows the modelled level


class FreeRun:
    read_by: tuple[str, ...] = ("height", *GAIN_LOSS)  # the parameters that `read` depends on

    def __init__(self, record: FitData, parameters: Parameters, signs: Array) -> None:
        self.record, self.parameters, self.signs = record, parameters, signs
        self.outlier = max(_OUTLIER[0] * record.sensor.jitter, _OUTLIER[1] * record.span)
        self._rows = np.arange(len(record.level))
        self._ends = [*record.starts[1:], len(self._rows)]
        self._first = record.starts[record.stretch]
        self._delayed: dict[int, list[Indices]] = {}

    def run(self, x: Array, free: Collection[str], u: Array | None = None) -> Run:
        tank, feeds, beginnings = self._setup(x, free, self.record.u if u is None else u)
        constants, flows, states = tank.constants, list(zip(*feeds.tolist(), strict=True)), []
        for first, end, state in zip(self.record.starts, self._ends, beginnings.T.tolist(), strict=True):
            for fed, direct in flows[first:end]:
                states += state
                state = advance(constants, state[0], state[1], state[2], state[3], fed, direct)
        table = np.array(states).reshape(-1, _STATES).T.copy()
        readings = self.read(x, table[-1])
        return Run(x, free, tank, feeds, table, readings, readings - readings.clip(self.record.low, self.record.high))

    def read(self, x: Array, sensed: Array) -> Array:
        loss, start, end = x[self.parameters.at["loss"].start : self.parameters.at["loss_until"].stop].tolist()
        bottom = self.parameters.bottom(x)
        return bottom + (sensed - bottom) * np.exp(-loss * ramp(self._rows, start, end)) if loss else sensed

    def _setup(self, x: Array, free: Collection[str], u: Array) -> tuple[Tank, Array, Array]:
        """The tank, the flows behind the delay, and each stretch's first state."""
        tank = self.parameters.tank(x, self.signs, free)
        before, level = self.parameters.beginnings(x, tank)
        direct = sum(tank.direct) / len(tank.direct)
        earlier = np.array([(1 - direct) * before, direct * before])
        known = np.concatenate([self._flows(tank, u, x[self.parameters.at["first_air"]]), earlier], axis=1)
        new, old = (known.take(rows, axis=1) for rows in self._sent(int(tank.delay)))
        beginnings = np.array([earlier[0], np.minimum(earlier[0], tank.spill), level, level])
        return tank, new + tank.delay % 1 * (old - new), beginnings

    def _flows(self, tank: Tank, u: Array, first_air: Array) -> Array:
        flows = np.array(tank.feeds(list(u)))
        running = flows.any(axis=0).tobytes() if tank.prime or tank.fade else b""
        if tank.prime:
            stretches = zip(self.record.starts.tolist(), self._ends, first_air.tolist(), strict=True)
            flows *= _primed(tank.prime, tank.air_leak, running, tuple(stretches))
        if tank.fade:
            flows *= 1 - tank.fade * _warmth(tank.warming, running)
        return flows

    def _sent(self, delay: int) -> list[Indices]:
        """The two rows whose flows arrive in each row. One from before its stretch lies beyond the record's own."""
        if delay not in self._delayed:
            sent, unknown = self._rows - delay, len(self._rows) + self.record.stretch
            self._delayed[delay] = [np.where(rows < self._first, unknown, rows) for rows in (sent, sent - 1)]
        return self._delayed[delay]

    def jacobian(self, run: Run) -> Array:
        """[rows, free parameters]."""
        sensed, nudge, free = run.states[-1], NUDGE * self.record.span, self.parameters.indices(run.free)
        jacobian = self._sensitivities(run) * ((self.read(run.x, sensed + nudge) - run.readings) / nudge)[:, None]
        for index in self.parameters.indices(set(self.read_by).intersection(run.free)):
            nudged = run.x + NUDGE * (np.arange(len(run.x)) == index)
            jacobian[:, free.searchsorted(index)] += (self.read(nudged, sensed) - run.readings) / NUDGE
        return np.asarray(jacobian)

    def _sensitivities(self, run: Run) -> Array:
        """Those of the sensed level obey a linear recursion, which is one banded triangular system."""
        from scipy.linalg.lapack import dtbtrs  # slow to import, and most commands fit nothing

        at, starts, rows = self.parameters.at, self.record.starts, len(self._rows)
        own = [at[name] for name in OF_STRETCH if name in run.free]  # no stretch feels another's, so all move at once
        free = self.parameters.indices(run.free)
        shared = [i for i in free if i < at["level_curve"].start]
        setups = [self._setup(run.x, run.free, self.record.u)] * (1 + _STATES)
        for index in [*shared, *own]:
            x = run.x.copy()
            x[index] += NUDGE
            setups.append(self._setup(x, run.free, self.record.u))
        tanks, feeds, beginnings = zip(*setups, strict=True)
        flow = run.tank.outflow * self.record.span**0.5
        nudges = NUDGE * np.array([flow, flow, self.record.span, self.record.span])
        states = run.states[:, None] + (np.eye(_STATES, len(setups), 1) * nudges[:, None])[..., None]
        constants = np.array([tank.constants for tank in tanks]).T[..., None]
        after = np.array(advance(list(constants), *states, *np.array(feeds).swapaxes(0, 1)))
        change = after[:, 1:] - after[:, :1]  # [state after, nudge, row]
        change[..., starts - 1] = 0

        band = np.zeros((rows, _STATES, 2 * _STATES))
        for j in range(_STATES):
            band[:, j, _STATES - j : 2 * _STATES - j] = change[:, j].T / -nudges[j]
        forcing = np.roll(change[:, _STATES:].transpose(1, 2, 0), 1, axis=1)
        forcing[:, starts] = (np.array(beginnings[1 + _STATES :]) - beginnings[0]).swapaxes(1, 2)
        solved = dtbtrs(band.reshape(rows * _STATES, -1).T, forcing.reshape(len(forcing), -1).T, "L", diag="U")[0]
        moves = solved[_STATES - 1 :: _STATES] / NUDGE
        within = self.record.stretch[:, None] == np.arange(len(starts))
        unfelt = np.zeros((rows, len(free) - len(shared) - len(own) * len(starts)))  # those of `read` alone
        return np.hstack([moves[:, : len(shared)], unfelt, *(m[:, None] * within for m in moves.T[len(shared) :])])


def ramp(rows: Indices, start: float, end: float) -> Array:
    return np.asarray(((rows - start) / max(end - start, 1)).clip(0, 1))


@lru_cache(maxsize=4)  # most nudges leave it as it was
def _primed(prime: float, leak: float, running: bytes, stretches: tuple[tuple[int, int, float], ...]) -> Array:
    """The share of each sample's flow that is water."""
    air: list[float] = []
    for first, end, share in stretches:
        air += accumulate(running[first : end - 1], partial(aired, prime, leak), initial=prime * share)
    return np.asarray(np.maximum(1 - np.array(air), 0))


@lru_cache(maxsize=4)
def _warmth(warming: float, running: bytes) -> Array:
    return np.array(list(accumulate(running[:-1], partial(warmed, warming), initial=0.0)))
