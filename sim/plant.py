"""The water: one or two pairs of tanks, each upper tank draining into its lower one."""

from collections import deque
from collections.abc import Sequence
from math import copysign, sqrt

from sim.pump import Pump
from sim.settings import SimTable

_PUMP_STEPS = 25  # Euler steps for which a pump that lags or primes is taken to give an even flow

# Johansson's quadruple tank (2000): areas in cm², and pump gains in cm³ per V and second.
_AREAS, _HOLES, _PUMPS = (28.0, 32.0), (0.071, 0.057), (3.33, 3.35)
_ROOT_2G = sqrt(2 * 981)


def tank_names(table: SimTable) -> tuple[list[str], list[str]]:
    """The lower tanks and the upper ones."""
    if table.process != "quadruple-tank":
        return ["lower"], ["upper"]
    return ["lower1", "lower2"], ["upper1", "upper2"]


class Plant:
    """Levels in cm, pumps in V. `leak` and `inflow` are for faults to change."""

    def __init__(self, table: SimTable) -> None:
        self._table = table
        self._pairs = list(zip(*tank_names(table), strict=True))
        count = len(self._pairs)
        if count == 1:
            self._drains = [(table.upper_outflow, table.lower_outflow)]
        else:
            self._drains = [(hole * _ROOT_2G / area,) * 2 for hole, area in zip(_HOLES, _AREAS, strict=True)]
        self.time = 0.0
        self.spilled = False  # a lower tank has run over
        self.upper_spilled = False
        self.pumps = [Pump(table) for _ in range(count)]
        self.levels: dict[str, float] = {}
        self._on_the_way: deque[tuple[float, Sequence[float]]] = deque()
        for (lower, upper), (top, bottom), (out_upper, out_lower) in zip(
            self._pairs, self._feeds([pump.flow for pump in self.pumps]), self._drains, strict=True
        ):
            self.levels[upper] = min((top / out_upper) ** 2, table.upper_height)
            lost = (1 - table.spill_share) * max(top - out_upper * sqrt(table.upper_height), 0)
            self.levels[lower] = min(((top - lost + bottom) / out_lower) ** 2, table.lower_height)
            if table.start_level is not None:
                self.levels[lower] = min(table.start_level, table.lower_height)
            if table.interacting:
                self.levels[upper] = min(self.levels[upper] + self.levels[lower], table.upper_height)
        self.leak = dict.fromkeys(self.levels, 0.0)  # as a share of the tank's outflow
        self.inflow = dict.fromkeys(self.levels, 0.0)  # in cm per second

    def drive(self, volts: Sequence[float]) -> None:
        self._on_the_way.append((self.time + self._table.delay, tuple(volts)))

    def advance(self, seconds: float) -> None:
        end = self.time + seconds
        while self._on_the_way and self._on_the_way[0][0] < end:
            arrival, volts = self._on_the_way.popleft()
            self._flow_until(arrival)
            for pump, value in zip(self.pumps, volts, strict=True):
                pump.command(value)
        self._flow_until(end)

    def _feeds(self, flows: list[float]) -> list[tuple[float, float]]:
        """What the pumps add to each pair's upper and lower tank, in cm per second."""
        table = self._table
        if len(flows) == 1:
            feed = table.pump_gain * flows[0]
            return [(0.0, feed) if table.process == "single-tank" else (feed, 0.0)]
        direct = [share * gain * flow for share, gain, flow in zip(table.splits, _PUMPS, flows, strict=True)]
        crossed = [gain * flow - near for gain, flow, near in zip(_PUMPS, flows, direct, strict=True)]
        return [(crossed[1 - i] / area, direct[i] / area) for i, area in enumerate(_AREAS)]

    def _flow_until(self, time: float) -> None:
        seconds = time - self.time
        if seconds <= 0:
            return
        self.time = time
        table = self._table
        pieces = max(1, round(seconds / (_PUMP_STEPS * table.step))) if table.pump_lag or table.prime_time else 1
        for _ in range(pieces):
            self._flow(seconds / pieces, [pump.run(seconds / pieces) for pump in self.pumps])

    def _flow(self, seconds: float, flows: list[float]) -> None:
        table = self._table
        steps = max(1, round(seconds / table.step))
        dt = seconds / steps / table.slowdown
        upper_rim, lower_rim, neck = table.upper_height, table.lower_height, table.cone
        flare, spill_share, interacting = (1 - neck) / lower_rim, table.spill_share, table.interacting
        for (lower, upper), (top, bottom), (out_upper, out_lower) in zip(
            self._pairs, self._feeds(flows), self._drains, strict=True
        ):
            top, bottom = dt * (top + self.inflow[upper]), dt * (bottom + self.inflow[lower])
            passed_on, lost = dt * out_upper, dt * out_upper * self.leak[upper]
            drained = dt * out_lower * (1 + self.leak[lower])
            x1, x2 = self.levels[upper], self.levels[lower]
            for _ in range(steps):
                root = sqrt(x1)
                falling = passed_on * (copysign(sqrt(abs(x1 - x2)), x1 - x2) if interacting else root)
                x1 += top - falling - lost * root
                if x1 > upper_rim:
                    falling += spill_share * (x1 - upper_rim)
                    x1, self.upper_spilled = upper_rim, True
                elif x1 < 0:
                    x1 = 0.0
                width = neck + flare * x2
                x2 += (bottom + falling - drained * sqrt(x2)) / (width * width)
                if x2 > lower_rim:
                    x2, self.spilled = lower_rim, True
                elif x2 < 0:
                    x2 = 0.0
            self.levels[upper], self.levels[lower] = x1, x2
