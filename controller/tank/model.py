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
from controller.tank.linear_response import LinearResponse
from controller.tank.sensor_properties import SensorProperties

# Each of a model's neighbours lies this many standard errors from its tank. So small a step gives a derivative.
NEIGHBOUR_DISTANCE = 1e-3
# Singular values of the tanks' gains under this share of the largest are ignored. Tanks whose gains are so nearly in
# proportion cannot be held at separate levels.
_LEAST_SINGULAR_VALUE = 0.02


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
        return np.asarray(middle + np.linalg.lstsq(gains, missing_flows, rcond=_LEAST_SINGULAR_VALUE)[0])
