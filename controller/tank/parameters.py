"""The fit's unknowns as one vector, with their bounds and what is believed of them before the data speaks.

They are measured from the data's operating point, and scales as logarithms. That straightens the valleys of the cost.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import NEVER, Tank
from controller.tank.record import FitData

BASIC = ("gain", "reach", "direct", "outflow", "height", "upper", "delay", "first_flow", "first_level")
PRIMING = ("prime", "air_leak", "first_air")
OF_STRETCH = ("first_flow", "first_level", "first_air")
GAIN_LOSS = ("loss", "loss_from", "loss_until")
_LEAST_WEIGHT = 0.1  # of the span: rows weigh by their level, so that an empty tank hardly moves the operating point
_DRY = 0.05  # of the highest level: a stretch that begins lower is taken to begin with no flow
_LOW, _LOWEST = 0.1, 0.05  # spans: the least believed and starting heights, which must have a logarithm
_LEAST_REACH = 0.01  # of a pump's move, from its dead band: this too must have a logarithm
_DEEPEST = 6  # the logarithm of a height in spans: a tank so deep is linear within the data
_INSIDE = 1e-5  # keeps rounding, and a finite difference, on the near side of a bound
_LEAST_MOVE = 1e-9  # of a pump's value: stands for the move of one that never moved


class Prior(NamedTuple):
    likely: float | Array
    spread: float | Array
    least: float | Array = -np.inf
    most: float | Array = np.inf


class Parameters:
    def __init__(self, record: FitData) -> None:
        self._record, (pumps, rows) = record, record.u.shape
        weights = record.level - record.level.min() + _LEAST_WEIGHT * record.span
        self.u, self.level = record.u @ weights / weights.sum(), float(record.level @ weights / weights.sum())
        self._moves = np.ptp(record.u, axis=1) + _LEAST_MOVE * (1 + np.abs(self.u))
        self.dry = record.level[record.starts] < record.zero + _DRY * (record.sensor.highest - record.zero)
        self.dry[0] &= not record.drained
        self._first = np.where(record.wet[record.starts], record.level[record.starts], record.zero)
        self._first = np.where(self.dry, self._first, record.level[record.starts])
        height, each = math.log(max(self.level - record.zero, _LOW * record.span) / record.span), np.ones(pumps)
        idle = np.minimum(record.u.min(axis=1), 0)
        # Unseen in a blind zone, a deep tank that is filling would pass for a hose that is priming.
        deepest = _DEEPEST if record.sensor.floor is None else math.log(math.exp(height) + 1)
        priors = {
            "gain": Prior(-4 * each, 10, -25, 5),  # the rise per sample for a pump's whole move, in spans
            "reach": Prior(
                np.log((self.u - idle) / self._moves + _LEAST_REACH), 0.5, -5, 7
            ),  # from the dead band, in moves
            "direct": Prior(0 * each, 1, 0, 1),
            "outflow": Prior(-3, 3, -math.log(1000 * rows), 1),  # one over the lower tank's time constant
            "height": Prior(height, 0.1, -3, deepest),  # above the bottom, in spans
            "upper": Prior(0, 0.1 * rows, 0, rows),  # the upper tank's time constant
            "pump_lag": Prior(0, 0.1 * rows, 0, rows),
            "sensor_lag": Prior(0, 0.1 * rows, 0, rows),
            "flare": Prior(0, 1, 0, 10),  # from the bottom to the operating point
            "spill": Prior(1, 1, 0.1, 10),  # over the outflow at the operating point
            "spill_share": Prior(0.5, 1, 0, 1),
            "rim": Prior(0, 0.1),  # above the highest reading, in spans
            "delay": Prior(0, 0.1 * rows, 0, rows / 3),
            "prime": Prior(0, rows, 0, rows),
            "air_leak": Prior(0, 1, -5, 5),
            "curve": Prior(0, 0.5, -1, 1),
            "fade": Prior(0, 0.3, 0, 0.6),
            "warming": Prior(math.log(rows / 2), 1, math.log(rows / 5), math.log(rows)),  # only what the data shows
            "level_curve": Prior(0, 0.5, -1, 1),  # of a sensor that is not linear; for `wdpc fit` alone
            "loss": Prior(0, 1, 0, 3),  # of the sensor's gain, as a logarithm, between the next two rows
            "loss_from": Prior(rows / 2, rows, 0, rows),
            "loss_until": Prior(rows / 2, rows, 0, rows),
            # For each stretch: the flow before it, over that which holds the operating point, and its first state.
            "first_flow": Prior(np.where(self.dry, 0.0, 1), np.where(self.dry, 0.05, 1), 0),
            "first_level": Prior(np.zeros(len(self.dry)), 0.05),  # above its first reading, in spans
            "first_air": Prior(np.where(self.dry, 1.0, 0), np.where(self.dry, 0.05, 1), 0, 1),  # the share of the hose
        }
        ends = np.cumsum([np.size(prior.likely) for prior in priors.values()]).tolist()
        self.at = {name: slice(a, b) for name, a, b in zip(priors, [0, *ends], ends, strict=False)}
        self.likely, self.spread, self.least, self.most = table = np.empty((4, ends[-1]))
        for name, prior in priors.items():
            for row, value in zip(table, prior, strict=True):
                row[self.at[name]] = value
        self._reach_from_idle = np.log((self.u - idle) / self._moves + _LEAST_MOVE) - _INSIDE

    def most_of(self, signs: Array, free: Collection[str]) -> Array:
        """The upper bounds. A hose runs empty only if its pump stops, so a pump that primes gives nothing at zero."""
        most, reach = self.most.copy(), self.at["reach"]
        if "prime" in free:
            most[reach] = np.where(signs > 0, self._reach_from_idle.clip(self.least[reach], most[reach]), most[reach])
        return np.asarray(most)

    def indices(self, free: Collection[str]) -> Indices:
        names = (name for name in self.at if name in free and (name != "direct" or len(self.u) > 1))
        return np.array([i for name in names for i in range(self.at[name].start, self.at[name].stop)], dtype=int)

    def tank(self, x: Array, signs: Array, free: Collection[str]) -> Tank:
        at, span, pumps = self.at, self._record.span, len(signs)
        rate, height, upper, *lags, flare, spill, share, rim = x[3 * pumps : at["delay"].start].tolist()
        delay, prime, air_leak, curve, fade, warming = x[at["delay"].start : at["warming"].stop].tolist()
        height, curve, area = span * math.exp(height), math.exp(curve), (1 + flare) ** 2
        flow, reach = 2 * height * math.exp(rate) * area, self._moves * np.exp(x[at["reach"]])
        gains = signs * (area * span * np.exp(x[at["gain"]] + x[at["reach"]]) / curve) ** (1 / curve) / reach
        pumping = (tuple(values.tolist()) for values in (gains, self.u - signs * reach, x[at["direct"]]))
        spill, rim = spill * flow if "spill" in free else NEVER, self._record.sensor.highest + span * rim
        tanks = (flow / math.sqrt(height), self.level - height, upper / (2 * flow))
        shape = (flare / height, spill, share, rim if "rim" in free else NEVER)
        habits = (delay, prime, math.exp(air_leak), curve, fade, math.exp(warming))
        return Tank._make((*pumping, *tanks, *lags, *shape, *habits))

    def vector(self, tank: Tank, like: Array | None = None) -> Array:
        """The inverse of `tank`. Each stretch begins as in `like`, or else at rest."""
        span, x, gains = self._record.span, self.likely.copy(), np.array(tank.gains)
        height = max(self.level - tank.bottom, _LOWEST * span)
        flow, area = tank.outflow * math.sqrt(height), (1 + tank.flare * height) ** 2
        reach = np.maximum(np.sign(gains) * (self.u - tank.dead_bands), _LEAST_REACH * self._moves)
        slopes = tank.curve * (np.abs(gains) * reach) ** tank.curve / reach
        values = tank._asdict() | {
            "gain": np.log(slopes * self._moves / (area * span)),
            "reach": np.log(reach / self._moves),
            "outflow": math.log(flow / (2 * height * area)),
            "height": math.log(height / span),
            "upper": 2 * flow * tank.storage,
            "air_leak": math.log(tank.air_leak),
            "warming": math.log(tank.warming) if tank.fade else self.likely[self.at["warming"]],
            "curve": math.log(tank.curve),
            "flare": tank.flare * height,
            "spill": tank.spill / flow,
            "rim": (tank.rim - self._record.sensor.highest) / span if tank.rim < NEVER else 0.0,
            "first_flow": np.sqrt(np.maximum(self._first - tank.bottom, 0) / height) * ~self.dry,
        }
        for name in self.at.keys() & values.keys():
            x[self.at[name]] = values[name]
        if like is not None:
            x[self.at["warming"].stop :] = like[self.at["warming"].stop :]
        return np.asarray(x.clip(self.least, self.most))

    def bottom(self, x: Array) -> float:
        return self.level - self._record.span * math.exp(x[self.at["height"].start])

    def beginnings(self, x: Array, tank: Tank) -> tuple[Array, Array]:
        """Each stretch's flow before it began, and its first level."""
        flow = tank.outflow * math.sqrt(self.level - tank.bottom)
        return flow * x[self.at["first_flow"]], self._first + self._record.span * x[self.at["first_level"]]
