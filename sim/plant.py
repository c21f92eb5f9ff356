"""The physics of the simulated rig: its pumps, its tanks and its level sensors.

These equations deliberately share no code with the controller's model of a tank, so that each is a check on the other.
Levels are in cm, pump commands in volts and times in seconds. `sim.rig` adds channel names and faults.
"""

import math
import random
from collections import deque
from collections.abc import Sequence
from math import sqrt

from sim.settings import TIME_TOLERANCE, SensorTable, SimTable

# At this voltage a pump gives the same flow whatever its dead band and curve, so all such rigs reach similar levels.
RATED_VOLTS = 10.0
# At this level, in cm, a sensor gives the same reading whatever its `level_curve`.
CURVE_PIVOT = 10.0

# The flow of a pump that lags or primes is held constant for this many Euler steps at a time, which saves time.
_EULER_STEPS_PER_PUMP_STEP = 25
# Ripple is the sum of two waves with these periods, in seconds. Neither keeps step with the other or with the samples.
_RIPPLE_PERIODS = (2.3, 5.9)

# These are the parameters of Johansson's quadruple tank (2000), for its first and second pair of tanks.
_TANK_AREAS = (28.0, 32.0)  # cm²
_OUTLET_AREAS = (0.071, 0.057)  # cm²
_PUMP_GAINS = (3.33, 3.35)  # cm³ per volt and second
_ROOT_2G = sqrt(2 * 981)  # Torricelli's law gives the speed at an outlet as this times √level, in cm/s.


class Pump:
    """A pump with a dead band, a curved characteristic, stiction, lag, a hose to fill, and fading as it warms up.

    Attributes:
        flow: The latest flow, expressed as the voltage at which an ideal, linear pump would give it.
        health: The fraction of the normal flow that is left. Faults lower it.
    """

    def __init__(self, table: SimTable) -> None:
        self._table = table
        self._volts = table.start_input
        self._lagged_flow = self._steady_flow()
        self._hose_fill = 1.0 if self._lagged_flow > 0 else 0.0
        self._warmth = 0.0  # This runs from 0 for a cold pump to 1 for a fully warm one.
        self.health = 1.0
        self.flow = self._lagged_flow

    def command(self, volts: float) -> None:
        """Set the voltage. A pump with stiction ignores a small change, unless that change stops it."""
        if abs(volts - self._volts) >= self._table.stiction or volts <= self._table.dead_band:
            self._volts = volts

    def run(self, seconds: float) -> float:
        """Run the pump for this long, and return its mean flow over that time."""
        table = self._table
        mean_flow = steady_flow = self._steady_flow()
        running = steady_flow > 0
        if table.pump_lag:
            # This is the exact step response of a first-order lag, and its mean over the interval.
            change = (steady_flow - self._lagged_flow) * -math.expm1(-seconds / table.pump_lag)
            mean_flow = steady_flow - change * table.pump_lag / seconds
            self._lagged_flow += change
        if table.prime_time:
            # No water arrives until the hose is full.
            time_to_fill = (1 - self._hose_fill) * table.prime_time
            mean_flow *= min(max(1 - time_to_fill / seconds, 0), 1)
            fill_rate = 1 / table.prime_time if running else -1 / table.drain_time
            self._hose_fill = min(max(self._hose_fill + fill_rate * seconds, 0), 1)
        final_warmth = 1.0 if running else 0.0
        self._warmth += (final_warmth - self._warmth) * -math.expm1(-seconds / table.warming_time)
        self.flow = self.health * mean_flow * (1 - table.pump_fade * self._warmth)
        return self.flow

    def _steady_flow(self) -> float:
        """Return the flow that the present voltage gives once lag and priming are over."""
        dead_band = self._table.dead_band
        drive = max(self._volts - dead_band, 0) / (RATED_VOLTS - dead_band)
        return float(RATED_VOLTS * drive**self._table.pump_curve)


def tank_names(table: SimTable) -> tuple[list[str], list[str]]:
    """Return the names of the lower tanks, and the names of the upper tanks."""
    if table.process != "quadruple-tank":
        return ["lower"], ["upper"]
    return ["lower1", "lower2"], ["upper1", "upper2"]


class SimulatedPlant:
    """One or two pairs of tanks and their pumps. Each upper tank drains into its lower tank.

    With the default settings, Euler's method integrates

        d upper/dt = pump_gain·u − upper_outflow·√upper
        d lower/dt = upper_outflow·√upper − lower_outflow·√lower

    Attributes:
        levels: The true level of each tank, by the tank's name.
        spilled, upper_spilled: Whether a lower tank, or an upper tank, has ever run over.
        leak: Each tank's extra outflow, as a fraction of its normal outflow. Faults set it.
        inflow: Each tank's extra inflow, in cm per second. Faults set it.
    """

    def __init__(self, table: SimTable) -> None:
        self._table = table
        self._pairs = list(zip(*tank_names(table), strict=True))
        count = len(self._pairs)
        # Each pair of tanks has two outflow coefficients: the upper tank's, and the lower tank's.
        if count == 1:
            self._outflow_coefficients = [(table.upper_outflow, table.lower_outflow)]
        else:
            self._outflow_coefficients = [
                (outlet * _ROOT_2G / area,) * 2 for outlet, area in zip(_OUTLET_AREAS, _TANK_AREAS, strict=True)
            ]
        self.time = 0.0
        self.spilled = False
        self.upper_spilled = False
        self.pumps = [Pump(table) for _ in range(count)]
        self.levels: dict[str, float] = {}
        # Commands wait here, with their times of arrival, until the dead time has passed.
        self._delayed_commands: deque[tuple[float, Sequence[float]]] = deque()
        self._start_at_rest()
        self.leak = dict.fromkeys(self.levels, 0.0)
        self.inflow = dict.fromkeys(self.levels, 0.0)

    def drive(self, volts: Sequence[float]) -> None:
        """Send one voltage to each pump. The voltages take effect after the dead time."""
        self._delayed_commands.append((self.time + self._table.delay, tuple(volts)))

    def advance(self, seconds: float) -> None:
        """Let this much simulated time pass."""
        end = self.time + seconds
        while self._delayed_commands and self._delayed_commands[0][0] < end:
            arrival, volts = self._delayed_commands.popleft()
            self._integrate_until(arrival)
            for pump, value in zip(self.pumps, volts, strict=True):
                pump.command(value)
        self._integrate_until(end)

    def _start_at_rest(self) -> None:
        """Set each level to its steady state for the pumps' initial flow."""
        table = self._table
        feeds = self._feeds([pump.flow for pump in self.pumps])
        for (lower, upper), (upper_feed, lower_feed), (upper_outflow, lower_outflow) in zip(
            self._pairs, feeds, self._outflow_coefficients, strict=True
        ):
            self.levels[upper] = min((upper_feed / upper_outflow) ** 2, table.upper_height)
            lost_over_rim = (1 - table.spill_share) * max(upper_feed - upper_outflow * sqrt(table.upper_height), 0)
            self.levels[lower] = min(
                ((upper_feed - lost_over_rim + lower_feed) / lower_outflow) ** 2, table.lower_height
            )
            if table.start_level is not None:
                self.levels[lower] = min(table.start_level, table.lower_height)
            if table.interacting:
                self.levels[upper] = min(self.levels[upper] + self.levels[lower], table.upper_height)

    def _feeds(self, flows: list[float]) -> list[tuple[float, float]]:
        """Return what the pumps add to the upper and to the lower tank of each pair, in cm per second."""
        table = self._table
        if len(flows) == 1:
            feed = table.pump_gain * flows[0]
            return [(0.0, feed) if table.process == "single-tank" else (feed, 0.0)]
        # In the quadruple tank, each pump feeds its own lower tank and the other pair's upper tank.
        direct = [share * gain * flow for share, gain, flow in zip(table.splits, _PUMP_GAINS, flows, strict=True)]
        crossed = [
            gain * flow - direct_flow for gain, flow, direct_flow in zip(_PUMP_GAINS, flows, direct, strict=True)
        ]
        return [(crossed[1 - i] / area, direct[i] / area) for i, area in enumerate(_TANK_AREAS)]

    def _integrate_until(self, time: float) -> None:
        seconds = time - self.time
        if seconds <= 0:
            return
        self.time = time
        table = self._table
        pieces = 1
        if table.pump_lag or table.prime_time:
            pieces = max(1, round(seconds / (_EULER_STEPS_PER_PUMP_STEP * table.step)))
        for _ in range(pieces):
            self._integrate(seconds / pieces, [pump.run(seconds / pieces) for pump in self.pumps])

    def _integrate(self, seconds: float, flows: list[float]) -> None:
        """Integrate the levels over `seconds`, with the pumps' flows held constant."""
        table = self._table
        steps = max(1, round(seconds / table.step))
        dt = seconds / steps / table.slowdown
        upper_rim, lower_rim, bottom_width = float(table.upper_height), float(table.lower_height), table.cone
        width_per_cm, spill_share, interacting = (1 - bottom_width) / lower_rim, table.spill_share, table.interacting
        for (lower, upper), (upper_feed, lower_feed), (upper_outflow, lower_outflow) in zip(
            self._pairs, self._feeds(flows), self._outflow_coefficients, strict=True
        ):
            # The loop below dominates the run time. So everything that is constant is multiplied by dt here, and the
            # loop compares floats with floats, at which Python is quickest.
            upper_feed, lower_feed = dt * (upper_feed + self.inflow[upper]), dt * (lower_feed + self.inflow[lower])
            transfer_gain, leak_gain = dt * upper_outflow, dt * upper_outflow * self.leak[upper]
            drain_gain = dt * lower_outflow * (1 + self.leak[lower])
            upper_level, lower_level = self.levels[upper], self.levels[lower]
            for _ in range(steps):
                root = sqrt(upper_level)
                transfer = transfer_gain * (
                    math.copysign(sqrt(abs(upper_level - lower_level)), upper_level - lower_level)
                    if interacting
                    else root
                )
                # The upper tank is integrated first. What leaves it in this step enters the lower tank.
                upper_level += upper_feed - transfer - leak_gain * root
                if upper_level > upper_rim:
                    transfer += spill_share * (upper_level - upper_rim)
                    upper_level, self.upper_spilled = upper_rim, True
                elif upper_level < 0.0:
                    upper_level = 0.0
                # The width is a fraction of the width at the rim. It is 1 unless the tank is a cone.
                width = bottom_width + width_per_cm * lower_level
                lower_level += (lower_feed + transfer - drain_gain * sqrt(lower_level)) / (width * width)
                if lower_level > lower_rim:
                    lower_level, self.spilled = lower_rim, True
                elif lower_level < 0.0:
                    lower_level = 0.0
            self.levels[upper], self.levels[lower] = upper_level, lower_level


class Transmitter:
    """A level sensor with lag, noise, ripple, outliers, a blind zone, saturation and a finite resolution.

    Call `follow` as time passes, and `read` for each measurement. The order in which `read` draws random numbers
    must not change, because every seeded simulation depends on it.

    Attributes:
        level: The level after the sensor's lag, in cm.
    """

    def __init__(self, table: SensorTable, generator: random.Random, level: float) -> None:
        self.level = level
        self._table = table
        self._generator = generator
        self._true_level = level
        self._time = 0.0
        self._noise = 0.0
        self._noise_drawn_at = -math.inf
        self._next_update = -math.inf
        self._reading = math.nan

    def follow(self, level: float, seconds: float) -> None:
        """Let `seconds` pass, during which the true level moves in a straight line to `level`."""
        if lag := self._table.sensor_lag:
            # This is the exact response of a first-order lag to a ramp.
            slope = (level - self._true_level) / seconds
            transient = self.level - self._true_level + slope * lag
            self.level = level - slope * lag + transient * math.exp(-seconds / lag)
        else:
            self.level = level
        self._true_level = level
        self._time += seconds

    def read(self, level: float, flow: float) -> float:
        """Return a reading in the sensor's unit.

        Args:
            level: The level to measure, in cm. It is `self.level`, unless a fault has changed that.
            flow: The pumps' flow as a fraction of the flow at 10 V. It sets the size of the ripple.
        """
        table = self._table
        if self._time < self._next_update:
            return self._reading
        self._next_update = self._time + table.update_time - TIME_TOLERANCE
        waves = sum(math.sin(math.tau * self._time / period) for period in _RIPPLE_PERIODS) if table.ripple else 0.0
        value = self._curved(level) + self._draw_noise() + table.ripple * flow * waves + table.sensor_offset
        if level < table.blind_zone:
            edge = self._curved(table.blind_zone) + table.sensor_offset
            value = edge if table.blind_reading is None else table.blind_reading
        if table.spikes and self._generator.random() < table.spikes:
            spike = value + self._generator.choice((-1, 1)) * table.spike_size
            value = spike if table.spike_reading is None else table.spike_reading
        if table.sensor_top is not None:
            value = min(value, table.sensor_top)
        if table.resolution:
            value = round(value / table.resolution) * table.resolution
        self._reading = table.level_offset + table.level_scale * value
        return self._reading

    def true_value(self, level: float) -> float:
        """Convert a level in cm to the sensor's unit, without any of the sensor's errors."""
        return self._table.level_offset + self._table.level_scale * self._curved(level)

    def _draw_noise(self) -> float:
        """Return the next value of a first-order autoregressive noise."""
        table = self._table
        correlation = math.exp((self._noise_drawn_at - self._time) / table.noise_time) if table.noise_time else 0.0
        innovation = self._generator.gauss(0, table.noise)
        self._noise = correlation * self._noise + math.sqrt(1 - correlation * correlation) * innovation
        self._noise_drawn_at = self._time
        return self._noise

    def _curved(self, level: float) -> float:
        power = self._table.level_curve
        return level if power == 1 else float(CURVE_PIVOT * (max(level, 0) / CURVE_PIVOT) ** power)
