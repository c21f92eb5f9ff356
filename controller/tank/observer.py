"""Follows a tank's level by running its model on the pump commands, and correcting it with the readings.

`predict_level` and `correct_level` are a plain observer of the level x and a constant disturbance d:

    x⁻ = f(x, u) + d        e = y − x⁻        x = x⁻ + l₁·e        d = d + l₂·e

The guards use it inside an interval observer, which also keeps a lower and an upper bound of the level. They come from
the weak and the strong tanks of `guard_parameters`. A reading can raise either bound. It never lowers the upper one,
and lowers the lower one only after missing or refused readings. A sensor that reads too low therefore cannot hide water
from the overflow filter, which looks at the upper bound, and it shows as a gap below the lower bound.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from controller.arrays import Values
from controller.tank import Tank, TankState
from controller.tank.guard_parameters import BAND_DEVIATIONS, WEAK_PUMP_FLOW, WIDE_OUTLET_FLOW, GuardParameters

# The guards' estimate takes this share of each innovation, which halves the noise.
_LEVEL_GAIN = 0.5
# Noise in the estimated disturbance may move a forecast by this share of the tank's height.
_DISTURBANCE_NOISE = 0.015
# Even with a perfect sensor, the disturbance is averaged over at least this many cycles.
_LEAST_DISTURBANCE_CYCLES = 3.0
# Water that is already in the tank when a run begins may read as little as this share of its true level.
_LEAST_SENSOR_GAIN = 0.3


def predict_level(tank: Tank, state: TankState, disturbance: float, commands: Sequence[float]) -> TankState:
    """Return the state one sample later. `disturbance` is the rise per sample that the model does not explain."""
    return _shifted(tank, tank.step(state, commands), disturbance)


def correct_level(
    tank: Tank, state: TankState, disturbance: float, innovation: float, level_gain: float, disturbance_gain: float
) -> tuple[TankState, float]:
    """Return the state and the disturbance after a reading that was `innovation` higher than expected."""
    return _shifted(tank, state, level_gain * innovation), disturbance + disturbance_gain * innovation


def _shifted(tank: Tank, state: TankState, rise: float) -> TankState:
    """Return the state with its level moved by `rise`, but not below the tank's floor."""
    return state.with_level(max(state.level + rise, tank.bottom))


def raised_to(state: TankState, reading: float) -> TankState:
    """Return the state, with enough water added for its sensor to show at least `reading`."""
    return state if state.sensed_level >= reading else state.with_level(state.level + reading - state.sensed_level)


class LevelBounds(NamedTuple):
    """The interval observer's state."""

    estimate: TankState
    disturbance: float  # This is the rise per cycle that the model does not explain. A leak is negative.
    lower: TankState  # This is the state of the weak tank.
    upper: tuple[TankState, ...]  # These are the states of the strong tanks.
    tanks_above: tuple[TankState, ...]  # The unmeasured tanks follow the commands alone.

    @property
    def highest_level(self) -> float:
        """The upper bound of the level. Without a model there is none, and this is the estimate."""
        return max((state.level for state in self.upper), default=self.estimate.level)


def start(parameters: GuardParameters, level: float, upper_tank_share: float = 0.0) -> LevelBounds:
    """Return the bounds for a tank that stands at `level`.

    The water on its way is unknown. The lower bound has none, and the upper bound has the flow that holds this level.
    An earlier run may know that the tank above holds more than that, namely `upper_tank_share` of its limit.
    """
    level = max(level, parameters.tank.bottom)
    upper = tuple(tank.steady_state_at(level) for tank in parameters.strong_tanks)
    remembered = [
        above.tank.steady_state(parameters.safe_commands).with_level(upper_tank_share * above.limit)
        for above in parameters.upper_tanks
    ]
    estimate = parameters.tank.steady_state_at(level)
    return LevelBounds(
        estimate, 0.0, lower_bound(parameters, level), upper, _tanks_above(parameters, level, remembered)
    )


def lower_bound(parameters: GuardParameters, level: float) -> TankState:
    """Return the weak tank at `level`, with no water on its way."""
    return parameters.weak_tank.steady_state(parameters.safe_commands).with_level(max(level, parameters.tank.bottom))


def _tanks_above(parameters: GuardParameters, level: float, states: Iterable[TankState]) -> tuple[TankState, ...]:
    """Return each upper tank's state, filled up if it holds less than would keep the measured tank at `level`."""
    holding = parameters.tank.steady_input(level)
    pairs = zip(parameters.upper_tanks, states, strict=True)
    return tuple(max(state, above.tank.steady_state(holding), key=above.tank.peak_bound) for above, state in pairs)


def predict(
    parameters: GuardParameters, bounds: LevelBounds, commands: Values, *, maybe_stopped: bool = False
) -> LevelBounds:
    """Return the bounds one cycle later. `maybe_stopped` means that the device may have stopped the pumps."""
    tank = parameters.tank
    if maybe_stopped:
        # The lower bound assumes that the pumps did stop. A new leak in that same moment is too unlikely, so it drains
        # as the estimate does, and not through the weak tank's wide outlet.
        unwidened = parameters.weak_tank._replace(outflow=tank.outflow)
        lower = predict_level(unwidened, bounds.lower, min(bounds.disturbance, 0), parameters.safe_commands)
    else:
        lower = parameters.weak_tank.step(bounds.lower, commands)
    if parameters.pumps_stopped(commands):
        # The hose may run empty, even if the fitted pump gives a little water at its safe value.
        lower = lower._replace(air=parameters.prime_cycles)
    strong = zip(parameters.strong_tanks, bounds.upper, strict=True)
    above = zip(parameters.upper_tanks, bounds.tanks_above, strict=True)
    return LevelBounds(
        predict_level(tank, bounds.estimate, bounds.disturbance, commands),
        bounds.disturbance,
        lower,
        tuple([strong_tank.step(state, commands) for strong_tank, state in strong]),
        tuple([upper_tank.tank.step(state, commands) for upper_tank, state in above]),
    )


def correct(parameters: GuardParameters, bounds: LevelBounds, reading: float, previous_reading: float) -> LevelBounds:
    """Return the bounds after a believed reading. It takes two readings to raise the lower bound, so no spike does."""
    estimate, disturbance, lower, upper, tanks_above = bounds
    tank = parameters.tank
    # The disturbance adapts as quickly as the noise allows, since a leak must be known by the time that the controller
    # has made up for it. It never explains more missing water than the weak tank does.
    noise_share = parameters.noise_band / BAND_DEVIATIONS / parameters.height
    averaged = max(tank.time_constant(estimate.level) * noise_share / _DISTURBANCE_NOISE, _LEAST_DISTURBANCE_CYCLES)
    inflow = max(estimate.upper_outflow, sum(estimate.delayed_flows[-1]))
    largest_leak = (1 - WEAK_PUMP_FLOW) * inflow + (WIDE_OUTLET_FLOW - 1) * tank.drain(estimate.level)
    innovation = reading - parameters.expected_reading(estimate)
    disturbance_gain = _LEVEL_GAIN / averaged if parameters.has_model else 0.0
    estimate, disturbance = correct_level(tank, estimate, disturbance, innovation, _LEVEL_GAIN, disturbance_gain)
    disturbance = max(disturbance, -largest_leak)
    if reading > parameters.empty_level:
        lower = raised_to(lower, min(reading, previous_reading))
        upper = tuple([raised_to(state, reading) for state in upper])
    return LevelBounds(estimate, disturbance, lower, upper, tanks_above)


def resynchronise(
    parameters: GuardParameters, bounds: LevelBounds, reading: float, *, after_gap: bool, first_reading: bool
) -> LevelBounds:
    """Move the estimate to an unexpected reading that follows missing or refused ones. The upper bound never falls."""
    tank = parameters.tank
    level = highest = reading if reading > parameters.empty_level else tank.bottom
    if first_reading and parameters.has_model and parameters.filter_limit < math.inf:
        # No command accounts for water that is there at the start, so a sensor that has lost gain could hide some.
        possible = bounds.highest_level + (level - bounds.highest_level) / _LEAST_SENSOR_GAIN
        highest = max(level, min(possible, parameters.filter_limit - parameters.noise_band))
    strong = zip(parameters.strong_tanks, bounds.upper, strict=True)
    if after_gap:
        estimate = tank.steady_state_at(level)
    else:
        estimate = _shifted(tank, bounds.estimate, level - bounds.estimate.sensed_level)
    return bounds._replace(
        estimate=estimate,
        lower=lower_bound(parameters, min(level, bounds.lower.level)),
        upper=tuple(max(state, each.steady_state_at(highest), key=each.peak_bound) for each, state in strong),
        tanks_above=_tanks_above(parameters, level, bounds.tanks_above),
    )


def upper_tank_share(parameters: GuardParameters, bounds: LevelBounds) -> float:
    """Return the largest share of its limit that an unmeasured upper tank holds."""
    pairs = zip(parameters.upper_tanks, bounds.tanks_above, strict=True)
    return max((state.level / above.limit for above, state in pairs), default=0.0)


def disagreement(parameters: GuardParameters, bounds: LevelBounds) -> float:
    """Say how far the readings lie below the upper bound, from 0 to 1.

    It is 0 while the model's margin explains the gap, and 1 once the gap exceeds that by `max_residual`.
    """
    highest = bounds.highest_level
    # A steady level goes as the square of the flow, so its relative margin is twice that of the flow.
    explained = 2 * parameters.flow_margin * max(parameters.height, highest - parameters.tank.bottom)
    return min(max((highest - bounds.estimate.level - explained) / parameters.max_residual, 0.0), 1.0)


def settling_limit(parameters: GuardParameters, bounds: LevelBounds) -> float:
    """Return the level at which the overflow filter lets the upper bound settle.

    A sensor that disagrees with the model would not show a pump that sticks, so room is then left for one.
    """
    return parameters.filter_limit - parameters.stiction_allowance * disagreement(parameters, bounds)


def highest_steady_level(parameters: GuardParameters, bounds: LevelBounds) -> float:
    """Return the highest level at which the overflow filter lets the fitted tank itself settle."""
    bottom = parameters.tank.bottom
    by_own_rim = bottom + (settling_limit(parameters, bounds) - bottom) / (1 + parameters.flow_margin) ** 2
    return min(by_own_rim, parameters.level_allowed_by_upper_tank)
