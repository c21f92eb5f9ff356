"""A level transmitter with a real one's habits. Levels are in cm, and times in seconds."""

import math
import random

from sim.settings import SensorTable

CURVE_PIVOT = 10.0  # cm: every `level_curve` reads the same here
_RIPPLE_PERIODS = (2.3, 5.9)  # seconds: two waves that never fall into step with each other or with the samples
_ROUNDING = 1e-6  # seconds: keeps a sum of sample times from missing an update


class Transmitter:
    """Follows the water with `follow`. `read` then turns a level into a reading, in the sensor's unit."""

    def __init__(self, table: SensorTable, draw: random.Random, level: float) -> None:
        self.level = level  # as the sensor's lag lets it through
        self._table, self._draw, self._water = table, draw, level
        self._time, self._noise = 0.0, 0.0
        self._drawn_at = self._next_update = -math.inf
        self._held = math.nan

    def follow(self, level: float, seconds: float) -> None:
        lag, slope = self._table.sensor_lag, (level - self._water) / seconds
        behind = self.level - self._water + slope * lag  # exact for a level that moves in a straight line
        self.level = level - slope * lag + behind * math.exp(-seconds / lag) if lag else level
        self._water, self._time = level, self._time + seconds

    def read(self, level: float, flow: float) -> float:
        """`level` is `self.level`, unless a fault has changed it. `flow` is the pump's, over that at 10 V."""
        table = self._table
        if self._time < self._next_update:
            return self._held
        self._next_update = self._time + table.update_time - _ROUNDING
        kept = math.exp((self._drawn_at - self._time) / table.noise_time) if table.noise_time else 0.0
        self._noise = kept * self._noise + math.sqrt(1 - kept * kept) * self._draw.gauss(0, table.noise)
        self._drawn_at = self._time
        waves = sum(math.sin(math.tau * self._time / period) for period in _RIPPLE_PERIODS) if table.ripple else 0.0
        value = self._curved(level) + self._noise + table.ripple * flow * waves + table.sensor_offset
        if level < table.blind_zone:
            edge = self._curved(table.blind_zone) + table.sensor_offset
            value = edge if table.blind_reading is None else table.blind_reading
        if table.spikes and self._draw.random() < table.spikes:
            spike = value + self._draw.choice((-1, 1)) * table.spike_size
            value = spike if table.spike_reading is None else table.spike_reading
        value = value if table.sensor_top is None else min(value, table.sensor_top)
        value = round(value / table.resolution) * table.resolution if table.resolution else value
        self._held = table.level_offset + table.level_scale * value
        return self._held

    def true_value(self, level: float) -> float:
        """The level in the sensor's unit, with none of its errors."""
        return self._table.level_offset + self._table.level_scale * self._curved(level)

    def _curved(self, level: float) -> float:
        power = self._table.level_curve
        return level if power == 1 else float(CURVE_PIVOT * (max(level, 0) / CURVE_PIVOT) ** power)
