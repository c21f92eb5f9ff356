"""The unknowns of the fit as one vector x, with their bounds and their priors.

The solver does not work on the constants of `Tank` directly, because the data ties those together: a higher gain with
a wider dead band gives nearly the same readings. The unknowns are instead measured from the recording's operating
point, which is its mean input and mean level, and scales are taken as logarithms. That makes them nearly independent
of each other and of the rig's units, so the solver converges in a few steps.

x always has every unknown. A fit names the ones that are free, and the others keep the values that switch their part of
the model off.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import NEVER, Tank
from controller.tank.fit_data import FitData

# These unknowns are free in every fit. `ParameterSpace._priors` says what each name means.
BASIC = ("gain", "drive", "direct", "lower_rate", "depth", "upper_time", "delay", "first_flow", "first_level")
# These describe a hose that must fill before water comes.
PRIMING = ("prime", "air_leak", "first_air")
# These describe a sensor that loses gain during the recording.
GAIN_LOSS = ("loss", "loss_from", "loss_until")
# These give the state in which a stretch of the recording begins, so each has one entry for every stretch.
FIRST_STATE = ("first_flow", "first_level", "first_air")

# The drive is fitted as a logarithm, so it starts at no less than this share of the pump's recorded range.
_LEAST_DRIVE = 0.01
# This margin keeps rounding errors and finite differences on the allowed side of a bound.
_BOUND_MARGIN = 1e-5
# A pump that never moved is given this share of its value as its recorded range, to avoid a division by zero.
_LEAST_RANGE = 1e-9


class _Prior(NamedTuple):
    """What is believed of an unknown before the data is seen: about `likely` ± `spread`, and within the bounds."""

    likely: float | Array
    spread: float | Array
    least: float | Array = -np.inf
    most: float | Array = np.inf


class ParameterSpace:
    """Converts between the vector x and a `Tank`, for one recording.

    Attributes:
        signs: [pumps] +1 for an actuator that fills more as its value rises, and −1 for one that fills less.
        mean_input: [pumps] The inputs of the operating point.
        mean_level: The level of the operating point.
        starts_empty: [stretches] Whether each stretch begins with a nearly empty tank, and so with no flow.
        slices: The place in x of each named unknown.
        likely, spread, least, most: The prior and the bounds of each entry of x.
    """

    def __init__(self, data: FitData, signs: Array) -> None:
        self._data, self.signs = data, signs
        # A row weighs more the higher its level is, so that a long wait with an empty tank hardly counts.
        weights = data.level - data.level.min() + 0.1 * data.span
        self.mean_input = data.u @ weights / weights.sum()
        self.mean_level = float(data.level @ weights / weights.sum())
        self._input_ranges = np.ptp(data.u, axis=1) + _LEAST_RANGE * (1 + np.abs(self.mean_input))
        stopped = np.minimum(data.u.min(axis=1), 0)
        self._drive_without_dead_band = (self.mean_input - stopped) / self._input_ranges

        first_readings = data.level[data.starts]
        self.starts_empty = first_readings < data.zero + 0.05 * (data.sensor.highest - data.zero)
        if data.skipped_rows:
            self.starts_empty[0] = False  # The first stretch then begins with the pump's water already on its way.
        self._first_levels = np.where(self.starts_empty & ~data.wet[data.starts], data.zero, first_readings)

        self.slices: dict[str, slice] = {}
        entries: list[tuple[float, ...]] = []
        for name, prior in self._priors().items():
            first = len(entries)
            entries += np.broadcast(*prior)
            self.slices[name] = slice(first, len(entries))
        self.likely, self.spread, self.least, self.most = np.array(entries, dtype=float).T.copy()

    def _priors(self) -> dict[str, _Prior]:
        """Define the unknowns, in their order in x. Times are in samples, and a span is that of the readings."""
        data, empty = self._data, self.starts_empty
        pumps, rows = data.u.shape
        log_depth = math.log(max(self.mean_level - data.zero, 0.1 * data.span) / data.span)
        a_short_time = _Prior(0, 0.1 * rows, 0, rows)
        return {
            # This is the logarithm of the rise per sample, in spans, that each pump's whole recorded range makes.
            "gain": _Prior(np.full(pumps, -4.0), 10, -25, 5),
            # This is the logarithm of each pump's mean distance from its dead band, in recorded ranges.
            "drive": _Prior(np.log(self._drive_without_dead_band + _LEAST_DRIVE), 0.5, -5, 7),
            "direct": _Prior(np.zeros(pumps), 1, 0, 1),
            # This is the logarithm of one over the lower tank's time constant at the operating point.
            "lower_rate": _Prior(-3, 3, -math.log(1000 * rows), 1),
            # This is the logarithm of the water's depth at the operating point, in spans. At its upper bound,
            # the tank is linear within the recorded levels.
            "depth": _Prior(log_depth, 0.1, -3, 6),
            # This is the upper tank's time constant at the operating point.
            "upper_time": a_short_time,
            "pump_lag": a_short_time,
            "sensor_lag": a_short_time,
            # This is the share by which the lower tank widens, from its floor to the operating point.
            "flare": _Prior(0, 1, 0, 10),
            # This is the flow at which the upper tank spills, over the flow at the operating point.
            "spill": _Prior(1, 1, 0.1, 10),
            "spill_share": _Prior(0.5, 1, 0, 1),
            # This is the height of the rim above the highest reading, in spans.
            "rim": _Prior(0, 0.1),
            "delay": _Prior(0, 0.1 * rows, 0, rows / 3),
            "prime": _Prior(0, rows, 0, rows),
            # `air_leak`, `curve` and `warming` are the logarithms of those fields of `Tank`.
            "air_leak": _Prior(0, 1, -5, 5),
            "curve": _Prior(0, 0.5, -1, 1),
            "fade": _Prior(0, 0.3, 0, 0.6),
            "warming": _Prior(math.log(rows / 2), 1, math.log(rows / 5), math.log(rows)),
            # The reading of a curved sensor grows as a power of the depth, and this is the logarithm of that power.
            "level_curve": _Prior(0, 0.5, -1, 1),
            # The logarithm of the sensor's gain falls by `loss`, evenly from row `loss_from` to row `loss_until`.
            "loss": _Prior(0, 1, 0, 3),
            "loss_from": _Prior(rows / 2, rows, 0, rows),
            "loss_until": _Prior(rows / 2, rows, 0, rows),
            # This is the flow before each stretch began, over the flow at the operating point.
            "first_flow": _Prior(np.where(empty, 0.0, 1), np.where(empty, 0.05, 1), 0),
            # This is the height of each stretch's first level above its first reading, in spans.
            "first_level": _Prior(np.zeros(len(empty)), 0.05),
            # This is the share of the hose that holds air when each stretch begins.
            "first_air": _Prior(np.where(empty, 1.0, 0), np.where(empty, 0.05, 1), 0, 1),
        }

    def indices(self, names: Collection[str]) -> Indices:
        """Return the places in x of the named unknowns, in rising order."""
        places: list[int] = []
        for name, place in self.slices.items():
            # With a single pump, water that bypasses the upper tank is not modelled.
            if name in names and (name != "direct" or len(self.signs) > 1):
                places += range(place.start, place.stop)
        return np.array(places, dtype=int)

    def value(self, x: Array, name: str) -> float:
        """Return the unknown of this name, which must be one that has a single entry in x."""
        return float(x[self.slices[name].start])

    def upper_bounds(self, free: Collection[str]) -> Array:
        """Return the upper bounds of x, for a fit in which the named unknowns are free."""
        most = self.most.copy()
        if "prime" in free:
            # A hose runs empty only if its pump stops, so a pump that primes must give no flow at a value of zero.
            drive = self.slices["drive"]
            limit = np.log(self._drive_without_dead_band + _LEAST_RANGE) - _BOUND_MARGIN
            limit = limit.clip(self.least[drive] + _BOUND_MARGIN, most[drive])
            most[drive] = np.where(self.signs > 0, limit, most[drive])
        return np.asarray(most)

    def to_tank(self, x: Array, free: Collection[str]) -> Tank:
        """Return the tank that x describes. It has a spill or a rim only if that unknown is among the `free` ones."""
        span, entries = self._data.span, x.tolist()
        value = {name: entries[place.start] for name, place in self.slices.items()}
        depth = span * math.exp(value["depth"])
        area = (1 + value["flare"]) ** 2
        flow = 2 * depth * math.exp(value["lower_rate"]) * area
        curve = math.exp(value["curve"])
        log_gains, log_drives = x[self.slices["gain"]], x[self.slices["drive"]]
        drives = self._input_ranges * np.exp(log_drives)
        mean_flows = area * span * np.exp(log_gains + log_drives) / curve
        return Tank(
            gains=tuple((self.signs * mean_flows ** (1 / curve) / drives).tolist()),
            dead_bands=tuple((self.mean_input - self.signs * drives).tolist()),
            direct=tuple(entries[self.slices["direct"]]),
            outflow=flow / math.sqrt(depth),
            bottom=self.mean_level - depth,
            storage=value["upper_time"] / (2 * flow),
            pump_lag=value["pump_lag"],
            sensor_lag=value["sensor_lag"],
            flare=value["flare"] / depth,
            spill=value["spill"] * flow if "spill" in free else NEVER,
            spill_share=value["spill_share"],
            rim=self._data.sensor.highest + span * value["rim"] if "rim" in free else NEVER,
            delay=value["delay"],
            prime=value["prime"],
            air_leak=math.exp(value["air_leak"]),
            curve=curve,
            fade=value["fade"],
            warming=math.exp(value["warming"]),
        )

    def to_vector(self, tank: Tank, like: Array | None = None) -> Array:
        """Return the x that describes this tank, as nearly as the bounds allow.

        Args:
            tank: The tank.
            like: The vector from which to take the unknowns that a `Tank` does not hold. By default the sensor is
                sound and linear, and each stretch begins at rest.
        """
        span = self._data.span
        depth = max(self.mean_level - tank.bottom, 0.05 * span)  # Its logarithm is taken below.
        flow = tank.outflow * math.sqrt(depth)
        area = (1 + tank.flare * depth) ** 2
        drives = np.maximum(self.signs * (self.mean_input - tank.dead_bands), _LEAST_DRIVE * self._input_ranges)
        flow_slopes = tank.curve * (np.abs(tank.gains) * drives) ** tank.curve / drives
        first_depths = np.maximum(self._first_levels - tank.bottom, 0)
        values = {
            "gain": np.log(flow_slopes * self._input_ranges / (area * span)),
            "drive": np.log(drives / self._input_ranges),
            "direct": tank.direct,
            "lower_rate": math.log(flow / (2 * depth * area)),
            "depth": math.log(depth / span),
            "upper_time": 2 * flow * tank.storage,
            "pump_lag": tank.pump_lag,
            "sensor_lag": tank.sensor_lag,
            "flare": tank.flare * depth,
            "spill": tank.spill / flow,
            "spill_share": tank.spill_share,
            "rim": (tank.rim - self._data.sensor.highest) / span if tank.rim < NEVER else 0.0,
            "delay": tank.delay,
            "prime": tank.prime,
            "air_leak": math.log(tank.air_leak),
            "curve": math.log(tank.curve),
            "fade": tank.fade,
            "warming": math.log(tank.warming) if tank.fade else self.value(self.likely, "warming"),
            "first_flow": np.where(self.starts_empty, 0.0, np.sqrt(first_depths / depth)),
        }
        x = self.likely.copy()
        for name, value in values.items():
            x[self.slices[name]] = value
        if like is not None:
            beyond_the_tank = self.indices(("level_curve", *GAIN_LOSS, *FIRST_STATE))
            x[beyond_the_tank] = like[beyond_the_tank]
        return np.asarray(x.clip(self.least, self.most))

    def first_states(self, x: Array, tank: Tank) -> tuple[Array, Array]:
        """Return the flow before each stretch began, and each stretch's first level. `tank` is that of x."""
        flows = tank.drain(self.mean_level) * x[self.slices["first_flow"]]
        return flows, self._first_levels + self._data.span * x[self.slices["first_level"]]
