"""The tank model: the simulator's equations, stepped a whole sample at a time.

    pumps → dead band → priming and fading → delay → pump lag → upper tank → lower tank → sensor lag

Both tanks drain by Torricelli's law. A flow is the rise per sample that it would give the lower tank.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

NEVER = 1e30  # a limit that is not reached; infinity would turn the arithmetic of `advance` into NaN
_TINY = 1e-12  # keeps a lag of zero from dividing
_SETTLED = 1e-4  # of the water on its way: what `peak` adds unseen, rather than follow a lag for ever
_RINGING = 12.0  # the larger, the smaller an upper tank must be before its step leans from the trapezoidal rule


class TankState(NamedTuple):
    delayed_flows: tuple[tuple[float, float], ...]  # delayed flows, newest first: to the upper tank, and to the lower
    air: float  # samples for which the pump must run before water comes
    warmth: float  # from 0 to 1
    pump_flow: float  # the flow behind the pump's lag
    upper_outflow: float  # the flow out of the upper tank
    level: float
    sensed_level: float  # the level behind the sensor's lag

    @property
    def upper(self) -> float:
        return self.upper_outflow

    @property
    def speed(self) -> float:
        return self.pump_flow

    def with_level(self, level: float) -> "TankState":
        return TankState(*self[:5], level, self.sensed_level + level - self.level)


class Tank(NamedTuple):
    """The first three have an entry per pump. Steady states are those of a cold pump, which gives most."""

    gains: tuple[float, ...]  # negative for an actuator that fills more as its value falls
    dead_bands: tuple[float, ...]
    direct: tuple[float, ...]  # the share that passes the upper tank by
    outflow: float  # over the root of the level above `bottom`
    bottom: float = 0.0
    storage: float = 0.0  # the upper tank's water, over the square of its outflow; 0 is a single tank
    pump_lag: float = 0.0
    sensor_lag: float = 0.0
    flare: float = 0.0  # the lower tank's width grows by this share per unit of level
    spill: float = NEVER  # the upper tank's outflow when it is full
    spill_share: float = 0.0  # of its overflow, the part that lands in the lower tank
    rim: float = NEVER
    delay: float = 0.0
    prime: float = 0.0  # `air` after a long rest
    air_leak: float = 1.0  # what each sample of rest adds to `air`
    curve: float = 1.0  # flow grows as this power of the input above the dead band
    fade: float = 0.0  # the share of its flow that a warm pump loses
    warming: float = 1.0  # the time constant with which it warms and cools

    @property
    def constants(self) -> tuple[float, ...]:
        """Those that act behind the delay, and what a sample leaves of each lag."""
        return (*self[3:12], math.exp(-1.0 / (self.pump_lag + _TINY)), math.exp(-1.0 / (self.sensor_lag + _TINY)))

    def feeds(self, u: Sequence[Any]) -> tuple[Any, Any]:
        """The flows to the upper tank and to the lower. Each pump's value is a number, or an array of them."""
        upper = lower = 0.0
        for value, gain, dead_band, direct in zip(u, self.gains, self.dead_bands, self.direct, strict=True):
            flow = gain * (value - dead_band)
            flow = ((flow + abs(flow)) / 2) ** self.curve
            upper, lower = upper + (1 - direct) * flow, lower + direct * flow
        return upper, lower

    def with_flow_scaled(self, share: float) -> "Tank":
        """With pumps that give this share of their flow."""
        return self._replace(gains=tuple(share ** (1 / self.curve) * gain for gain in self.gains))

    def step(self, state: TankState, u: Sequence[float]) -> TankState:
        return self._pour(state, *self.feeds(u))

    def _pour(self, state: TankState, upper: float, lower: float) -> TankState:
        hose, air, warmth, speed, passing, level, sensed = state
        if self.prime or self.fade:
            share, running = max(1 - air, 0.0) * (1 - self.fade * warmth), upper + lower > 0
            air, warmth = aired(self.prime, self.air_leak, air, running), warmed(self.warming, warmth, running)
            upper, lower = share * upper, share * lower
        hose, late = ((upper, lower), *hose), self.delay % 1
        (new_upper, new_lower), (old_upper, old_lower) = hose[-2:]
        upper, lower = new_upper + late * (old_upper - new_upper), new_lower + late * (old_lower - new_lower)
        return TankState(hose[:-1], air, warmth, *advance(self.constants, speed, passing, level, sensed, upper, lower))

    def inflow(self, u: Sequence[float]) -> float:
        return float(sum(self.feeds(u)))

    def drain(self, level: float) -> float:
        """The flow out of the lower tank."""
        return self.outflow * math.sqrt(max(level - self.bottom, 0.0))

    def steady_level(self, u: Sequence[float]) -> float:
        upper, lower = self.feeds(u)
        lost = (1 - self.spill_share) * max(upper - self.spill, 0.0)
        return float(self.bottom + ((upper - lost + lower) / self.outflow) ** 2)

    def steady_input(self, level: float, like: Sequence[float] | None = None) -> tuple[float, ...]:
        """Several pumps share the work as they do in `like`, or else evenly. A spill is not made up for."""
        if like is None or not self.inflow(like):
            like = [band + 1 / gain if gain else band for gain, band in zip(self.gains, self.dead_bands, strict=True)]
        scale = (self.drain(level) / self.inflow(like)) ** (1 / self.curve)
        return tuple(band + scale * (value - band) for value, band in zip(like, self.dead_bands, strict=True))

    def steady_state(self, u: Sequence[float]) -> TankState:
        (upper, lower), level = self.feeds(u), self.steady_level(u)
        air = 0.0 if upper + lower else self.prime
        return TankState(
            ((upper, lower),) * (int(self.delay) + 1), air, 0.0, upper, min(upper, self.spill), level, level
        )

    def steady_state_at(self, level: float) -> TankState:
        return self.steady_state(self.steady_input(level)).with_level(level)

    rest = steady_state

    def area(self, level: float) -> float:
        """The lower tank's cross-section, over that at its floor."""
        return (1 + self.flare * max(level - self.bottom, 0.0)) ** 2

    def time_constant(self, level: float) -> float:
        return 2 * self.area(level) * math.sqrt(max(level - self.bottom, 0.0)) / self.outflow

    def swapped(self, level: float) -> "Tank | None":
        """With its two time constants at `level` exchanged, which the lower level can hardly tell apart.

        None unless it has one pump, and an upper tank that takes longer than a sample.
        """
        flow = self.drain(level)
        upper, lower = 2 * self.storage * flow, self.time_constant(level)
        if len(self.gains) > 1 or upper <= 1:
            return None
        scale = lower / upper
        storage = lower / (2 * flow * scale)
        return self.with_flow_scaled(scale)._replace(
            outflow=self.outflow * scale, storage=storage, spill=self.spill * scale
        )

    def peak_bound(self, state: TankState) -> float:
        """The level if all the water on its way arrived, and none left."""
        hose = sum(map(sum, state.delayed_flows)) - (1 - self.delay % 1) * sum(state.delayed_flows[-1])
        return float(state.level + hose + self.pump_lag * state.pump_flow + self.storage * state.upper_outflow**2)

    def peak(self, state: TankState) -> float:
        """The highest level still to come, if the pumps stop now."""
        highest, small = state.level, _SETTLED * (self.peak_bound(state) - state.level)
        for _ in state.delayed_flows:
            state = self._pour(state, 0.0, 0.0)
            highest = max(highest, state.level)
        constants, (speed, upper, level, sensed) = self.constants, state[3:]
        while max(speed, upper) > self.drain(level):
            if (left := self.pump_lag * speed + self.storage * upper**2) <= small:
                return max(highest, level + left)
            speed, upper, level, sensed = advance(constants, speed, upper, level, sensed, 0.0, 0.0)
            highest = max(highest, level)
        return highest


def aired(prime: float, leak: float, air: float, running: int) -> float:
    return (air - 1.0 if air > 1.0 else 0.0) if running else min(air + leak, prime)


def warmed(warming: float, warmth: float, running: int) -> float:
    return warmth + (running - warmth) / warming


def advance(
    constants: Sequence[Any], speed: Any, upper: Any, level: Any, sensed: Any, fed: Any, direct: Any
) -> tuple[Any, Any, Any, Any]:
    """One sample behind the delay, where `constants` is a tank's own.

    It is plain arithmetic, with (x + |x|) / 2 for max(x, 0), so that the fit can also run it on arrays.
    Fitting spends most of its time here, and Python is quickest where both operands are floats.
    """
    outflow, bottom, storage, pump_lag, sensor_lag, flare, spill, spill_share, rim, pump_decay, sensor_decay = constants
    moved = (fed - speed) * (1.0 - pump_decay)
    fed = fed - pump_lag * moved

    # The trapezoidal rule, which leans to the step's end for a tank so small that it would ring.
    late = 0.5 + 1.0 / (2.0 + _RINGING * storage * (upper + fed))
    water = storage * upper * upper + fed
    kept = water - (1.0 - late) * upper
    kept = kept + abs(kept)
    upper = kept / (late + (late * late + 2.0 * storage * kept) ** 0.5)
    over = upper - spill
    over = 0.5 * (over + abs(over))
    lost = (1.0 - spill_share) * over * (late + storage * (2.0 * upper - over))
    upper = upper - over
    inflow = water - storage * upper * upper - lost + direct

    height = level - bottom
    height = 0.5 * (height + abs(height))
    width = 1.0 + flare * height
    area = width * width
    kept = area * height + inflow - 0.5 * outflow * height**0.5
    root = ((outflow * outflow + 8.0 * area * (kept + abs(kept))) ** 0.5 - outflow) / (4.0 * area)
    new = bottom + root * root
    over = new - rim
    new = new - 0.5 * (over + abs(over))

    trail = (new - level) * sensor_lag  # exact for a level that moves in a straight line
    return speed + moved, upper, new, new - trail + (sensed - level + trail) * sensor_decay
