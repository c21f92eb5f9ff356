"""The result of identification: all that a recording shows of each sensor and its tank.

The guards, the controllers and the reports read these models. `controller.tank.identification` makes them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.tank.equations import Tank
from controller.tank.sensor_properties import SensorProperties

# Each of a model's neighbours lies this many standard errors from its tank. So small a step gives a derivative.
NEIGHBOUR_DISTANCE = 1e-3


class TankModel(NamedTuple):
    """All that is known of one sensor and the tank that it measures.

    There are three degrees of knowledge. If the inputs are not seen to move the reading, the gain is zero and only the
    sensor is known. If they move it but no tank follows it closely, the linear response is known too. Otherwise `tank`
    and the fields after it are set.

    Attributes:
        sensor: The sensor's properties.
        noise: The standard deviation of a reading, including coloured noise.
        gain, early, dead_band, time_constant, lag, delay: This sensor's row of each field of `LinearResponse`.
        tank: The fitted equations, for the sensor as it read before any loss of gain. They have no rim, so that they
            can say how far a level would pass it.
        error: The root mean square error of the tank's free run on the recording.
        penalised_error: The mean square error, plus a penalty if the fit needed a loss of gain. Of two fits to one
            recording, that with the smaller value is to be believed.
        overflows: Whether the tank ran over in the recording. The sensor's ceiling is then the rim.
        largest_upper_outflow: The upper tank's largest outflow in the recording. Its rim may lie just above that.
        fitted_parameters: The names of the unknowns that were fitted. `controller.tank.parameters` defines them.
        gain_lost: The share of its gain that the sensor lost during the recording.
        other_unknowns: The values of the unknowns that `tank` does not hold, for a later fit to start from. Those of
            the loss of gain come first, and then those of each stretch's first state.
        neighbours: One nearby tank in each independent direction of the fit's uncertainty. See `uncertainty`.
        fade_neighbours: For each way in which the sensor may have faded unnoticed, the nearby tank that would then be
            true, and the evidence for that fading in standard errors. See `fade_allowance`.
        gain_lost_abruptly: The part of `gain_lost` that the readings show as one abrupt fall.
        other_order: The model with the two tanks' time constants exchanged, unless the recording rules that out.
    """

    sensor: SensorProperties
    noise: float
    gain: tuple[float, ...]
    early: tuple[float, ...]
    dead_band: tuple[float, ...]
    time_constant: float = 1.0
    lag: float = 0.01
    delay: float = 0.0
    tank: Tank | None = None
    error: float = math.inf
    penalised_error: float = math.inf
    overflows: bool = False
    largest_upper_outflow: float = 0.0
    fitted_parameters: tuple[str, ...] = ()
    gain_lost: float = 0.0
    other_unknowns: tuple[float, ...] = ()
    neighbours: tuple[Tank, ...] = ()
    fade_neighbours: tuple[tuple[Tank, float], ...] = ()
    gain_lost_abruptly: float = 0.0
    other_order: "TankModel | None" = None

    @classmethod
    def unresponsive(cls, sensor: SensorProperties, pumps: int) -> "TankModel":
        """Return the model of a sensor that the pumps are not seen to move."""
        return cls(sensor, sensor.jitter, gain=(0.0,) * pumps, early=(0.0,) * pumps, dead_band=(-math.inf,) * pumps)

    @classmethod
    def from_json(cls, values: Sequence[Any]) -> "TankModel":
        """Rebuild a model from the nested lists that `json.loads(json.dumps(model))` gives."""
        plain = cls(*_as_tuples(values))
        return plain._replace(
            sensor=SensorProperties(*plain.sensor),
            tank=plain.tank and Tank(*plain.tank),
            neighbours=tuple(Tank(*tank) for tank in plain.neighbours),
            fade_neighbours=tuple((Tank(*tank), score) for tank, score in plain.fade_neighbours),
            other_order=plain.other_order and cls.from_json(plain.other_order),
        )

    @property
    def interval(self) -> int:
        """The number of samples from one new reading to the next."""
        return self.sensor.interval

    @property
    def fitted_tank(self) -> Tank:
        """`tank` as it was fitted, which is with its rim if the fit needed one."""
        assert self.tank
        return self.tank._replace(rim=self.sensor.ceiling) if "rim" in self.fitted_parameters else self.tank

    def uncertainty(self, quantity: Callable[[Tank], float]) -> float:
        """Return the standard error of a quantity that is computed from the tank, or infinity if there is no tank.

        This is the delta method: the quantity's slopes towards the neighbours are added in quadrature.
        """
        if self.tank is None:
            return math.inf
        value = quantity(self.tank)
        return math.hypot(*(quantity(tank) - value for tank in self.neighbours)) / NEIGHBOUR_DISTANCE

    def fade_allowance(self, quantity: Callable[[Tank], float], standard_errors: float) -> float:
        """Return how much higher a quantity may truly be, if the sensor faded during the recording unnoticed.

        Args:
            quantity: A function of the tank, such as the level at which it settles under some input.
            standard_errors: How far the fading may exceed its most likely size.
        """
        if self.tank is None:
            return 0.0
        value, allowance = quantity(self.tank), 0.0
        for tank, score in self.fade_neighbours:
            slope = (quantity(tank) - value) / NEIGHBOUR_DISTANCE
            allowance = max(allowance, slope * (score + standard_errors))
        return allowance


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """How strongly and how fast the rig responds. For small moves, output i answers input j as

        G_ij(s) = K_ij · exp(−θ_i·s) / ((τ₁_i·s + 1)·(τ₂_i·s + 1))

    This sets scales only, such as the gains of the PI controller and the lengths of the predictor's windows. No
    weight-DPC plan is made from it. An output that the inputs are not seen to move has zero gain.

    Times are in samples. Each output has one set of them, which belongs to the input that moves that output most.

    Attributes:
        gain: [outputs, inputs] The lasting change K of each output, per unit of each input.
        early: [outputs, inputs] The part of `gain` that has arrived after a quarter of τ₁.
        time_constant: [outputs] The time constant τ₁ of the slower lag.
        lag: [outputs] The time constant τ₂ of the faster lag.
        delay: [outputs] The dead time θ, beyond the one sample that always lies between u(k) and y(k+1).
        noise: [outputs] The standard deviation of a reading.
        interval: [outputs] The number of samples from one new reading to the next.
        dead_band: [outputs, inputs] The value below which an input has no further effect. It is −∞ unless 5 % of
            the recorded values lie in the dead band.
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
        return _step_response(samples, self.time_constant, self.lag)

    def of(self, outputs: list[int]) -> "LinearResponse":
        """Return the response of only the outputs with these indices."""
        return LinearResponse(*(getattr(self, field.name)[outputs] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class RigModel:
    """The model of a whole rig, which is one `TankModel` for each sensor in the recording."""

    models: tuple[TankModel, ...]

    @cached_property
    def response(self) -> LinearResponse:
        """The linear response of all the sensors."""
        names = [field.name for field in fields(LinearResponse)]
        return LinearResponse(**{name: np.array([getattr(model, name) for model in self.models]) for name in names})

    def steady_input(self, levels: ArrayLike, outputs: Sequence[int]) -> Array | None:
        """Return the inputs that hold some of the sensors at given levels, as nearly as any inputs can.

        Args:
            levels: [len(outputs)] The wanted levels.
            outputs: The index of each of those sensors in `models`.

        Returns:
            [pumps] The inputs, or None if one of those sensors has no fitted tank.
        """
        tanks = [tank for i in outputs if (tank := self.models[i].tank)]
        if len(tanks) < len(outputs):
            return None
        wanted = zip(tanks, np.ravel(levels).tolist(), strict=True)
        own_inputs = np.array([tank.steady_input(level) for tank, level in wanted])
        # A tank's flow is linear in the inputs, so every point of a plane through its own answer holds it equally
        # well. The result is where those planes meet, nearest to the mean of the tanks' own answers.
        gains, middle = np.array([tank.gains for tank in tanks]), own_inputs.mean(axis=0)
        missing_flows = (gains * (own_inputs - middle)).sum(axis=1)
        # Tanks whose gains are within 2 % of being in proportion cannot be held at separate levels.
        return np.asarray(middle + np.linalg.lstsq(gains, missing_flows, rcond=0.02)[0])


def _step_response(time: float, slow: Array | float, fast: Array | float) -> Array:
    """Return the unit step response 1 − (τ₁·exp(−t/τ₁) − τ₂·exp(−t/τ₂)) / (τ₁ − τ₂) of two unequal lags in series."""
    return np.asarray(1 - (slow * np.exp(-time / slow) - fast * np.exp(-time / fast)) / (slow - fast))


def linearise(sensor: SensorProperties, tank: Tank, u: Array, level: Array, longest: float) -> TankModel:
    """Return a model with only the linear response of a tank, around the mean operating point of a recording.

    Args:
        sensor, tank: The sensor's properties and the fitted tank.
        u: [pumps, rows] The recorded inputs.
        level: [rows] The recorded levels.
        longest: The longest time constant to report. A tank that hardly drains is nearly an integrator, so its time
            constant and its gain are cut down together, which keeps the slope of its step response.
    """
    depth_roots = np.sqrt(np.maximum(level - tank.bottom, 0))
    mean_root = float(depth_roots.mean()) + 1e-12  # The tiny terms here prevent divisions by zero.
    lower_time = tank.time_constant(tank.bottom + mean_root**2)

    # The gain is the change of the flow per unit of input, times the change of the steady level per unit of flow.
    pump_gains = np.array(tank.gains)
    drives = pump_gains[:, None] * (u - np.array(tank.dead_bands)[:, None])
    flow_slopes = pump_gains * tank.curve * np.maximum(drives.clip(0).mean(axis=1), 1e-12) ** (tank.curve - 1)
    share_of_time_spilling = np.mean(tank.outflow * depth_roots > tank.spill)
    flow_slopes *= 1 - (1 - tank.spill_share) * share_of_time_spilling
    gain = flow_slopes * 2 * mean_root / tank.outflow * min(longest / lower_time, 1)

    # A pump whose water partly bypasses the upper tank is slowed less by it, so each pump has its own lags.
    mean_flows = (drives.clip(0) ** tank.curve).mean(axis=1)
    share_through_upper = float(1 - mean_flows @ tank.direct / (mean_flows.sum() + 1e-30))
    timings = []
    for direct in tank.direct:
        upper_time = 2 * tank.storage * tank.outflow * mean_root * (1 - direct) * share_through_upper
        timings.append(_half_rule([min(lower_time, longest), upper_time, tank.pump_lag, tank.sensor_lag], tank.delay))
    strongest_pump = np.argmax(np.abs(gain) * u.std(axis=1))
    slow, fast, delay = timings[strongest_pump]
    # After a quarter of τ₁, water that must cross an upper tank has hardly begun to arrive.
    early = gain * [_step_response(slow / 4, own_slow, own_fast) for own_slow, own_fast, _ in timings]

    enters_dead_band = (pump_gains > 0) & (np.mean(drives < 0, axis=1) > 0.05)
    dead_band = np.where(enters_dead_band, tank.dead_bands, -math.inf)
    by_pump = tuple(gain.tolist()), tuple(early.tolist()), tuple(dead_band.tolist())
    return TankModel(sensor, sensor.jitter, *by_pump, slow, fast, delay)


def _half_rule(lags: list[float], delay: float) -> tuple[float, float, float]:
    """Reduce four lags and a delay to τ₁, τ₂ and θ, by Skogestad's half rule.

    Half of the third largest lag is added to the second. Its other half, and all of the fourth, become delay.
    """
    first, second, third, fourth = sorted(lags, reverse=True)
    # The formula of `_step_response` divides by τ₂ and by τ₁ − τ₂, so neither may be zero.
    second = min(max(second + third / 2, 0.005 * first), 0.95 * first)
    return first, second, delay + third / 2 + fourth
