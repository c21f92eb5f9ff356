"""How strongly and how fast the rig responds: its fitted tanks, linearised to two lags and a delay.

For small moves around the levels of the recording, output i answers input j as

    G_ij(s) = K_ij · exp(−θ_i·s) / ((τ₁_i·s + 1)·(τ₂_i·s + 1))

This sets scales only, such as the gains of the PI controller and the lengths of the predictor's windows. No weight-DPC
plan is made from it.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.equations import Tank

# τ₂ is kept between these shares of τ₁, because the formula of `step_response` divides by τ₂ and by τ₁ − τ₂.
_LEAST_LAG_RATIO, _MOST_LAG_RATIO = 0.005, 0.95
# A pump's dead band is reported only if at least this share of its recorded values lies within it.
_SHARE_IN_DEAD_BAND = 0.05
# The early gain is read at this share of τ₁, when water that must cross an upper tank has hardly begun to arrive.
_EARLY_TIME = 0.25
# These keep an empty tank and idle pumps from causing a division by zero.
_TINY, _TINY_FLOW = 1e-12, 1e-30


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """The linear response of every output. An output that the inputs are not seen to move has zero gain.

    Times are in samples. Each output has one set of them, which belongs to the input that moves that output most.

    Attributes:
        gain: [outputs, inputs] The lasting change K of each output, per unit of each input.
        early: [outputs, inputs] The part of `gain` that has arrived after a quarter of τ₁.
        time_constant: [outputs] The time constant τ₁ of the slower lag.
        lag: [outputs] The time constant τ₂ of the faster lag.
        delay: [outputs] The dead time θ, beyond the one sample that always lies between u(k) and y(k+1).
        noise: [outputs] The standard deviation of a reading.
        interval: [outputs] The number of samples from one new reading to the next.
        dead_band: [outputs, inputs] The value below which an input has no further effect. It is −∞ unless the
            recording enters the dead band.
    """

    gain: Array
    early: Array
    time_constant: Array
    lag: Array
    delay: Array
    noise: Array
    interval: Array
    dead_band: Array

    @property
    def dead_time(self) -> Array:
        """[outputs] The delay, rounded to whole samples."""
        return np.asarray(np.floor(self.delay + 0.5))

    @property
    def has_inverse_response(self) -> bool:
        """Whether coupled outputs at first answer the wrong way, as a quadruple tank's do when most water crosses."""
        return bool(len(self.gain) > 1 and np.linalg.det(self.early @ self.gain.T) < 0)

    def share_arrived(self, samples: float) -> Array:
        """Return the share of each output's step response that has arrived this many samples after its delay."""
        return step_response(samples, self.time_constant, self.lag)

    def of(self, outputs: list[int]) -> "LinearResponse":
        """Return the response of only the outputs with these indices."""
        return LinearResponse(*(getattr(self, field.name)[outputs] for field in fields(self)))


class Linearisation(NamedTuple):
    """The linear response of one tank. Each field is one output's row of the same field of `LinearResponse`."""

    gain: tuple[float, ...]
    early: tuple[float, ...]
    dead_band: tuple[float, ...]
    time_constant: float
    lag: float
    delay: float


def step_response(time: float, slow: Array | float, fast: Array | float) -> Array:
    """Return the unit step response 1 − (τ₁·exp(−t/τ₁) − τ₂·exp(−t/τ₂)) / (τ₁ − τ₂) of two unequal lags in series."""
    return np.asarray(1 - (slow * np.exp(-time / slow) - fast * np.exp(-time / fast)) / (slow - fast))


def linearise(tank: Tank, u: Array, level: Array, longest: float) -> Linearisation:
    """Linearise a tank around the mean operating point of a recording.

    Args:
        tank: The fitted tank.
        u: [pumps, rows] The recorded inputs.
        level: [rows] The recorded levels.
        longest: The longest time constant to report. A tank that hardly drains is nearly an integrator, so its time
            constant and its gain are cut down together, which keeps the slope of its step response.
    """
    depth_roots = np.sqrt(np.maximum(level - tank.bottom, 0))
    mean_root = float(depth_roots.mean()) + _TINY
    lower_time = tank.time_constant(tank.bottom + mean_root**2)

    # The gain is the change of the flow per unit of input, times the change of the steady level per unit of flow.
    pump_gains = np.array(tank.gains)
    drives = pump_gains[:, None] * (u - np.array(tank.dead_bands)[:, None])
    flow_slopes = pump_gains * tank.curve * np.maximum(drives.clip(0).mean(axis=1), _TINY) ** (tank.curve - 1)
    share_of_time_spilling = np.mean(tank.outflow * depth_roots > tank.spill)
    flow_slopes *= 1 - (1 - tank.spill_share) * share_of_time_spilling
    gain = flow_slopes * 2 * mean_root / tank.outflow * min(longest / lower_time, 1)

    # A pump whose water partly bypasses the upper tank is slowed less by it, so each pump has its own lags.
    mean_flows = (drives.clip(0) ** tank.curve).mean(axis=1)
    share_through_upper = float(1 - mean_flows @ tank.direct / (mean_flows.sum() + _TINY_FLOW))
    timings = []
    for direct in tank.direct:
        upper_time = 2 * tank.storage * tank.outflow * mean_root * (1 - direct) * share_through_upper
        timings.append(_half_rule([min(lower_time, longest), upper_time, tank.pump_lag, tank.sensor_lag], tank.delay))
    strongest_pump = np.argmax(np.abs(gain) * u.std(axis=1))
    slow, fast, delay = timings[strongest_pump]
    early = gain * [step_response(slow * _EARLY_TIME, own_slow, own_fast) for own_slow, own_fast, _ in timings]

    enters_dead_band = (pump_gains > 0) & (np.mean(drives < 0, axis=1) > _SHARE_IN_DEAD_BAND)
    dead_band = np.where(enters_dead_band, tank.dead_bands, -math.inf)
    return Linearisation(tuple(gain.tolist()), tuple(early.tolist()), tuple(dead_band.tolist()), slow, fast, delay)


def _half_rule(lags: list[float], delay: float) -> tuple[float, float, float]:
    """Reduce four lags and a delay to τ₁, τ₂ and θ, by Skogestad's half rule.

    Half of the third largest lag is added to the second. Its other half, and all of the fourth, become delay.
    """
    first, second, third, fourth = sorted(lags, reverse=True)
    second = min(max(second + third / 2, _LEAST_LAG_RATIO * first), _MOST_LAG_RATIO * first)
    return first, second, delay + third / 2 + fourth
