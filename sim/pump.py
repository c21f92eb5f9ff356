"""A pump with a real one's habits. Its flow is given as the voltage at which a plain pump would give it."""

import math

from sim.settings import SimTable

RATED = 10.0  # volts: every dead band and curve gives the same flow here, so that such rigs reach like levels


class Pump:
    """`health` is for faults to change."""

    def __init__(self, table: SimTable) -> None:
        self._table, self._volts = table, table.start_input
        self._speed = self._asked()
        self._hose = float(self._speed > 0)  # the share that is full
        self._warmth = 0.0
        self.health = 1.0
        self.flow = self._speed

    def command(self, volts: float) -> None:
        """A pump that sticks ignores a small change, unless that stops it."""
        if abs(volts - self._volts) >= self._table.stiction or volts <= self._table.dead_band:
            self._volts = volts

    def run(self, seconds: float) -> float:
        """The mean flow over the next `seconds`."""
        table, asked = self._table, self._asked()
        mean = asked
        if table.pump_lag:
            moved = (asked - self._speed) * -math.expm1(-seconds / table.pump_lag)
            mean, self._speed = asked - moved * table.pump_lag / seconds, self._speed + moved
        if table.prime_time:
            rate = 1 / table.prime_time if asked else -1 / table.drain_time
            mean *= min(max(1 - (1 - self._hose) * table.prime_time / seconds, 0), 1)
            self._hose = min(max(self._hose + rate * seconds, 0), 1)
        self._warmth += ((asked > 0) - self._warmth) * -math.expm1(-seconds / table.warming_time)
        self.flow = self.health * mean * (1 - table.pump_fade * self._warmth)
        return self.flow

    def _asked(self) -> float:
        band = self._table.dead_band
        return float(RATED * (max(self._volts - band, 0) / (RATED - band)) ** self._table.pump_curve)
