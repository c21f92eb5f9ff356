"""The equations of a two-tank rig, stepped one whole sample at a time.

The fit finds the constants of these equations, and the overflow filter and the model-based controllers predict with
them. Water passes through these parts in turn:

    pumps → dead band → priming and fading → delay → pump lag → upper tank → lower tank → sensor lag

Time is in samples and levels are in the sensor's unit. A flow is expressed as the rise per sample that it would give
the lower tank. With every optional part left out, both tanks drain by Torricelli's law:

    q       = max(k·(u − u₀), 0)        the pump's flow, with gain k and dead band u₀
    dV/dt   = q − q₁,   V = s·q₁²       the upper tank holds the volume V, and lets out q₁
    dh/dt   = q₁ − c·√(h − h₀)          the lower tank has the level h, and reads h₀ when it is empty

The upper tank is described by its outflow q₁, because a sensor on the lower tank says nothing of the upper tank's
width, and so nothing of its level. `Tank` gives the optional parts.

The simulator in `sim` has its own code for the same physics, so that each is an independent check of the other.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

# This stands for a limit that is never reached. Infinity would turn the arithmetic of `advance` into NaN.
NEVER = 1e30
# This many samples are added to each lag, so that a lag of zero causes no division by zero.
_TINY_LAG = 1e-12
# `Tank.peak` stops simulating once only this share of the water is still on its way, since a lag never quite empties.
_NEGLIGIBLE_SHARE = 1e-4
# The larger this number, the smaller an upper tank must be before `advance` departs from the trapezoidal rule for it.
_TRAPEZOIDAL_BIAS = 12.0


class TankState(NamedTuple):
    """All that changes in a `Tank` from one sample to the next.

    Attributes:
        delayed_flows: The flows that are waiting out the delay, newest first. Each is a pair of the flow to the upper
            tank and the flow straight to the lower tank.
        air: The air in the hose, as the number of samples for which the pump must run before water comes.
        warmth: How warm the pump is, from 0 for cold to 1.
        pump_flow: The flow into the upper tank, after the pump's lag.
        upper_outflow: The flow q₁ out of the upper tank.
        level: The level h of the lower tank.
        sensed_level: That level after the sensor's lag.
    """

    delayed_flows: tuple[tuple[float, float], ...]
    air: float
    warmth: float
    pump_flow: float
    upper_outflow: float
    level: float
    sensed_level: float

    def with_level(self, level: float) -> "TankState":
        """Return this state with the lower tank at `level`, and with the sensed level moved by the same amount."""
        sensed_level = self.sensed_level + level - self.level
        return TankState(
            self.delayed_flows, self.air, self.warmth, self.pump_flow, self.upper_outflow, level, sensed_level
        )


class Tank(NamedTuple):
    """The constants of one measured tank, of the tank above it, and of the pumps that fill them.

    The symbols are those of this module's equations. Steady states are those of a cold pump, which gives most water.

    Attributes:
        gains: Each pump's gain k. It is negative for an actuator that fills more as its value falls.
        dead_bands: Each pump's value u₀ at which water begins to flow.
        direct: The share of each pump's flow that goes straight to the lower tank.
        outflow: The lower tank's outflow coefficient c.
        bottom: The level h₀ of an empty lower tank.
        storage: The upper tank's size s. It is 0 for a rig with a single tank.
        pump_lag: The time constant with which the flow follows the pump's command.
        sensor_lag: The time constant with which the reading follows the level.
        flare: How the lower tank widens. Its cross-section is (1 + flare·(h − h₀))² times that at its floor.
        spill: The upper tank's outflow q₁ when it is full. Any further inflow runs over its rim.
        spill_share: The share of the upper tank's overflow that lands in the lower tank.
        rim: The level at which the lower tank runs over.
        delay: The dead time between a command and its flow. It need not be a whole number of samples.
        prime: The number of samples for which the pump must run, after a long rest, before water comes.
        air_leak: The priming time that each sample of rest adds, as the hose drains.
        curve: The exponent of the pump's characteristic: q = max(k·(u − u₀), 0) ** curve.
        fade: The share of its flow that a pump loses when it is fully warm.
        warming: The time constant with which the pump warms up and cools down.
    """

    gains: tuple[float, ...]
    dead_bands: tuple[float, ...]
    direct: tuple[float, ...]
    outflow: float
    bottom: float = 0.0
    storage: float = 0.0
    pump_lag: float = 0.0
    sensor_lag: float = 0.0
    flare: float = 0.0
    spill: float = NEVER
    spill_share: float = 0.0
    rim: float = NEVER
    delay: float = 0.0
    prime: float = 0.0
    air_leak: float = 1.0
    curve: float = 1.0
    fade: float = 0.0
    warming: float = 1.0

    @property
    def constants(self) -> tuple[float, ...]:
        """The constants that `advance` takes: the fields from `outflow` to `rim`, and each lag's decay in a sample."""
        pump_decay = math.exp(-1.0 / (self.pump_lag + _TINY_LAG))
        sensor_decay = math.exp(-1.0 / (self.sensor_lag + _TINY_LAG))
        return (*self[3:12], pump_decay, sensor_decay)

    @property
    def optional_parts(self) -> tuple[bool, bool, bool, bool]:
        """Whether this tank has a pump lag, a spill, a rim and a sensor lag. `advance` skips those that it lacks."""
        return self.pump_lag > 0, self.spill < NEVER, self.rim < NEVER, self.sensor_lag > 0

    def pump_flows(self, u: Sequence[Any]) -> tuple[Any, Any]:
        """Return the flow to the upper tank and the flow straight to the lower tank, from cold pumps with full hoses.

        Args:
            u: One entry for each pump. An entry is a number, or an array that gives an array of flows.
        """
        to_upper = to_lower = 0.0
        for value, gain, dead_band, direct in zip(u, self.gains, self.dead_bands, self.direct, strict=True):
            drive = gain * (value - dead_band)
            flow = ((drive + abs(drive)) / 2) ** self.curve  # (x + |x|) / 2 is max(x, 0) for numbers and for arrays.
            to_upper = to_upper + (1 - direct) * flow
            to_lower = to_lower + direct * flow
        return to_upper, to_lower

    def inflow(self, u: Sequence[float]) -> float:
        """Return the total flow of cold pumps at the values `u`."""
        return float(sum(self.pump_flows(u)))

    def drain(self, level: float) -> float:
        """Return the flow c·√(h − h₀) out of the lower tank at this level."""
        return self.outflow * math.sqrt(max(level - self.bottom, 0.0))

    def area(self, level: float) -> float:
        """Return the lower tank's cross-section at this level, as a multiple of that at its floor."""
        return (1 + self.flare * max(level - self.bottom, 0.0)) ** 2

    def time_constant(self, level: float) -> float:
        """Return the lower tank's time constant 2·area·√(h − h₀) / c, for small changes around this level."""
        return 2 * self.area(level) * math.sqrt(max(level - self.bottom, 0.0)) / self.outflow

    def upper_time_constant(self, level: float) -> float:
        """Return the upper tank's time constant 2·s·q₁, at the flow that holds the lower tank at this level."""
        return 2 * self.storage * self.drain(level)

    def step(self, state: TankState, u: Sequence[float]) -> TankState:
        """Return the state one sample later, if the pumps are held at the values `u` meanwhile."""
        return self._step_with_flows(state, *self.pump_flows(u))

    def _step_with_flows(self, state: TankState, to_upper: float, to_lower: float) -> TankState:
        delayed_flows, air, warmth, pump_flow, upper_outflow, level, sensed_level = state
        if self.prime or self.fade:
            running = to_upper + to_lower > 0
            delivered = max(1 - air, 0.0) * (1 - self.fade * warmth)
            to_upper, to_lower = delivered * to_upper, delivered * to_lower
            air = next_air(self.prime, self.air_leak, air, running)
            warmth = next_warmth(self.warming, warmth, running)

        # A delay that is not a whole number of samples lets a blend of the two oldest flows arrive.
        delayed_flows = ((to_upper, to_lower), *delayed_flows)
        (newer_upper, newer_lower), (older_upper, older_lower) = delayed_flows[-2:]
        fraction = self.delay % 1
        to_upper = newer_upper + fraction * (older_upper - newer_upper)
        to_lower = newer_lower + fraction * (older_lower - newer_lower)

        before = pump_flow, upper_outflow, level, sensed_level
        after = advance(self.constants, self.optional_parts, before, to_upper, to_lower)
        return TankState(delayed_flows[:-1], air, warmth, *after)

    def steady_level(self, u: Sequence[float]) -> float:
        """Return the level at which the lower tank settles, if the pumps stay at the values `u`."""
        to_upper, to_lower = self.pump_flows(u)
        spilt = (1 - self.spill_share) * max(to_upper - self.spill, 0.0)
        return float(self.bottom + ((to_upper - spilt + to_lower) / self.outflow) ** 2)

    def steady_input(self, level: float, like: Sequence[float] | None = None) -> tuple[float, ...]:
        """Return the pumps' values that hold the lower tank at `level`, if the upper tank does not spill.

        Args:
            level: The level to hold.
            like: Values whose flows give the proportions in which several pumps share the work. By default they share
                it evenly.
        """
        if like is None or not self.inflow(like):
            like = [band + 1 / gain if gain else band for gain, band in zip(self.gains, self.dead_bands, strict=True)]
        scale = (self.drain(level) / self.inflow(like)) ** (1 / self.curve)
        return tuple(band + scale * (value - band) for value, band in zip(like, self.dead_bands, strict=True))

    def steady_state(self, u: Sequence[float]) -> TankState:
        """Return the state in which the rig settles, if the pumps stay at the values `u`."""
        to_upper, to_lower = self.pump_flows(u)
        level = self.steady_level(u)
        delayed_flows = ((to_upper, to_lower),) * (int(self.delay) + 1)
        air = 0.0 if to_upper + to_lower else self.prime
        return TankState(delayed_flows, air, 0.0, to_upper, min(to_upper, self.spill), level, level)

    def steady_state_at(self, level: float) -> TankState:
        """Return the state of a rig that has settled with its lower tank at `level`."""
        return self.steady_state(self.steady_input(level)).with_level(level)

    def with_flow_scaled(self, factor: float) -> "Tank":
        """Return this tank with pumps that give `factor` times their flow."""
        return self._replace(gains=tuple(factor ** (1 / self.curve) * gain for gain in self.gains))

    def with_time_constants_swapped(self, level: float) -> "Tank | None":
        """Return the tank whose upper and lower time constants at `level` are exchanged.

        For small moves around that level, the two give the same readings, though their upper tanks fill very
        differently. The result is None if there are several pumps, or if the upper tank takes less than a sample.
        """
        upper, lower = self.upper_time_constant(level), self.time_constant(level)
        if len(self.gains) > 1 or upper <= 1:
            return None
        scale = lower / upper
        storage = lower / (2 * self.drain(level) * scale)
        scaled = self.with_flow_scaled(scale)
        return scaled._replace(outflow=self.outflow * scale, storage=storage, spill=self.spill * scale)

    def peak_bound(self, state: TankState) -> float:
        """Return a quick upper bound on `peak`: the level if all the water on its way arrived, and none left."""
        already_arrived = (1 - self.delay % 1) * sum(state.delayed_flows[-1])
        in_delay = sum(map(sum, state.delayed_flows)) - already_arrived
        in_pump_lag = self.pump_lag * state.pump_flow
        in_upper_tank = self.storage * state.upper_outflow**2
        return float(state.level + in_delay + in_pump_lag + in_upper_tank)

    def peak(self, state: TankState) -> float:
        """Return the highest level that the lower tank will still reach, if the pumps stop now."""
        highest = state.level
        negligible = _NEGLIGIBLE_SHARE * (self.peak_bound(state) - state.level)
        for _ in state.delayed_flows:
            state = self._step_with_flows(state, 0.0, 0.0)
            highest = max(highest, state.level)

        # The delay is now empty. The level can rise only while more water comes down than drains away.
        constants, parts = self.constants, self.optional_parts
        _, _, _, pump_flow, upper_outflow, level, sensed = state
        while max(pump_flow, upper_outflow) > self.drain(level):
            on_its_way = self.pump_lag * pump_flow + self.storage * upper_outflow**2
            if on_its_way <= negligible:
                return max(highest, level + on_its_way)
            before = pump_flow, upper_outflow, level, sensed
            pump_flow, upper_outflow, level, sensed = advance(constants, parts, before, 0.0, 0.0)
            highest = max(highest, level)
        return highest


def next_air(prime: float, air_leak: float, air: float, running: int) -> float:
    """Return the air in the hose one sample later. A running pump drives it out, and it leaks back during a rest."""
    if running:
        return air - 1.0 if air > 1.0 else 0.0
    return min(air + air_leak, prime)


def next_warmth(warming: float, warmth: float, running: int) -> float:
    """Return the pump's warmth one sample later. It tends to 1 while the pump runs, and to 0 while it rests."""
    return warmth + ((1.0 if running else 0.0) - warmth) / warming


def advance(
    constants: Sequence[Any], parts: Sequence[bool], state: Sequence[Any], to_upper: Any, to_lower: Any
) -> tuple[Any, Any, Any, Any]:
    """Step the parts that follow the delay by one sample: the pump's lag, both tanks and the sensor's lag.

    Each tank's water balance is integrated by an implicit rule, which is stable however quick the tank is. Under
    Torricelli's law that rule is a quadratic equation, so it is solved in closed form.

    Any number may also be an array, since the fit runs this on arrays to find its derivatives. That is why max(x, 0)
    is written as 0.5·(x + |x|). The fit spends much of its time here, so this calls no helper functions, and its
    literals are floats, with which Python is quickest.

    Args:
        constants: `Tank.constants`.
        parts: `Tank.optional_parts`.
        state: The last four fields of `TankState`.
        to_upper, to_lower: The flows that leave the delay during this sample.

    Returns:
        The state one sample later.
    """
    outflow, bottom, storage, pump_lag, sensor_lag, flare, spill, spill_share, rim, pump_decay, sensor_decay = constants
    has_pump_lag, has_spill, has_rim, has_sensor_lag = parts
    pump_flow, upper_outflow, level, sensed = state

    # The pump's first-order lag is stepped exactly. `fed` is the water that it passes on during the sample.
    if has_pump_lag:
        flow_change = (to_upper - pump_flow) * (1.0 - pump_decay)
        fed = to_upper - pump_lag * flow_change
        pump_flow = pump_flow + flow_change
    else:
        fed = pump_flow = to_upper

    # The upper tank's new outflow q′ solves s·q′² + θ·q′ = s·q² + fed − (1 − θ)·q. With θ = ½ this is the trapezoidal
    # rule. That rule rings on a tank that empties within a sample, so θ tends to 1 as the tank gets smaller.
    theta = 0.5 + 1.0 / (2.0 + _TRAPEZOIDAL_BIAS * storage * (upper_outflow + fed))
    water = storage * upper_outflow * upper_outflow + fed
    kept = water - (1.0 - theta) * upper_outflow
    twice_kept = kept + abs(kept)
    upper_outflow = twice_kept / (theta + (theta * theta + 2.0 * storage * twice_kept) ** 0.5)

    # A full upper tank lets out no more than `spill`. Of the water that runs over, some may miss the lower tank.
    if has_spill:
        excess = upper_outflow - spill
        excess = 0.5 * (excess + abs(excess))
        water = water - (1.0 - spill_share) * excess * (theta + storage * (2.0 * upper_outflow - excess))
        upper_outflow = upper_outflow - excess
    inflow = water - storage * upper_outflow * upper_outflow + to_lower

    # By the trapezoidal rule, the root r of the lower tank's new depth solves A·r² + ½·c·r = A·d + inflow − ½·c·√d.
    depth = level - bottom
    depth = 0.5 * (depth + abs(depth))
    width = 1.0 + flare * depth
    area = width * width
    kept = area * depth + inflow - 0.5 * outflow * depth**0.5
    root = ((outflow * outflow + 8.0 * area * (kept + abs(kept))) ** 0.5 - outflow) / (4.0 * area)
    new_level = bottom + root * root
    if has_rim:
        excess = new_level - rim
        new_level = new_level - 0.5 * (excess + abs(excess))

    # The sensor's first-order lag is stepped exactly, for a level that moves in a straight line during the sample.
    if has_sensor_lag:
        trail = (new_level - level) * sensor_lag
        sensed = new_level - trail + (sensed - level + trail) * sensor_decay
    else:
        sensed = new_level
    return pump_flow, upper_outflow, new_level, sensed
