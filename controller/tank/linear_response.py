"""How strongly and how fast the rig responds: the tank models, linearised to two lags and a delay.

It sets scales only, such as the PI controller's gains and the lengths of windows. No weight-DPC plan is made from it.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from controller.arrays import Array
from controller.tank.equations import Tank

_DISTINCT = 0.005, 0.95  # the faster lag stays between these shares of the slower, where `step_response` is exact
_WITHIN = 0.05  # a dead band counts where this share of the inputs lies in it, and the tank is wet
_EARLY = 0.25  # of the time constant: water that crosses through an upper tank has hardly arrived by then
_TINY, _NO_FLOW = 1e-12, 1e-30  # keep an empty tank and idle pumps from making a division by zero


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """Times are in samples, one per output, for the input that moves that output most.

    An output that the inputs are not seen to move has zero gain.
    """

    gain: Array  # [outputs, inputs]: the lasting change of each output per unit of each input
    early: Array  # the part of `gain` that has arrived after a quarter of the time constant
    time_constant: Array  # of the slower lag
    lag: Array  # the time constant of the faster lag
    delay: Array  # beyond the one sample between u(k) and y(k+1)
    noise: Array  # a reading's standard deviation
    interval: Array  # samples from one new reading to the next
    dead_band: Array  # [outputs, inputs]: any lower input acts as this value; −∞ unless the data enters it

    @property
    def dead_time(self) -> Array:
        """Whole samples of delay."""
        return np.asarray(np.floor(self.delay + 0.5))

    @property
    def has_inverse_response(self) -> bool:
        """Whether coupled channels answer the wrong way at first, as a quadruple tank's do when most water crosses."""
        return bool(len(self.gain) > 1 and np.linalg.det(self.early @ self.gain.T) < 0)

    def share_arrived(self, samples: float) -> Array:
        """The share of each output's step response that has arrived this long after the delay."""
        return step_response(samples, self.time_constant, self.lag)

    def of(self, outputs: list[int]) -> "LinearResponse":
        return LinearResponse(*(getattr(self, field.name)[outputs] for field in fields(self)))


def step_response(time: float, slow: Array | float, fast: Array | float) -> Array:
    return np.asarray(1 - (slow * np.exp(-time / slow) - fast * np.exp(-time / fast)) / (slow - fast))


def linearise(
    tank: Tank, u: Array, level: Array, longest: float
) -> tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...], float, float, float]:
    """Gain, early, dead band, time constant, lag and delay, amid these inputs [pumps, rows] and levels."""
    root = float(np.sqrt(np.maximum(level - tank.bottom, 0)).mean()) + _TINY
    lower, gains = tank.time_constant(tank.bottom + root**2), np.array(tank.gains)
    drives = gains[:, None] * (u - np.array(tank.dead_bands)[:, None])
    slopes = gains * tank.curve * np.maximum(drives.clip(0).mean(axis=1), _TINY) ** (tank.curve - 1)
    slopes *= 1 - (1 - tank.spill_share) * np.mean(tank.outflow * np.sqrt((level - tank.bottom).clip(0)) > tank.spill)
    gain = slopes * 2 * root / tank.outflow * min(longest / lower, 1)
    lags = []
    for direct in tank.direct:
        upper = 2 * tank.storage * tank.outflow * root * (1 - direct) * _upper_share(tank, drives)
        slow, fast, *rest = sorted([min(lower, longest), upper, tank.pump_lag, tank.sensor_lag], reverse=True)
        # Skogestad's half rule: half of the largest neglected lag joins the last that is kept, and the rest is delay.
        kept = min(max(fast + rest[0] / 2, _DISTINCT[0] * slow), _DISTINCT[1] * slow)
        lags.append((slow, kept, tank.delay + rest[0] / 2 + rest[1]))
    slow, fast, delay = lags[np.argmax(np.abs(gain) * u.std(axis=1))]
    early = gain * [step_response(slow * _EARLY, *one[:2]) for one in lags]
    entered = (gains > 0) & (np.mean(drives < 0, axis=1) > _WITHIN)
    bands = np.where(entered, tank.dead_bands, -math.inf)
    return tuple(gain.tolist()), tuple(early.tolist()), tuple(bands.tolist()), slow, fast, delay


def _upper_share(tank: Tank, drives: Array) -> float:
    flows = (drives.clip(0) ** tank.curve).mean(axis=1)
    return float(1 - flows @ tank.direct / (flows.sum() + _NO_FLOW))
