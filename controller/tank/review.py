"""Reviews a configuration and the models of its data, before any water moves.

A problem makes the data unsafe, and no pump runs on it. A caution means that the rig will be safe, but will not do what
the configuration asks. Each text names its cause and its remedy.
"""

from collections.abc import Iterator
from typing import Protocol

from controller.config.model import Config
from controller.faults import Code, Fault
from controller.tank import RigModel, TankModel
from controller.tank.guard_parameters import GuardParameters, guard_parameters

# No healthy rig looks as if its sensor had lost this share of its gain, whether in one step or over an experiment.
LARGEST_GAIN_LOSS = 0.25


class FittedData(Protocol):
    """The part of a `Dataset` that the guards need: the sensors' names, and a model for each."""

    @property
    def outputs(self) -> tuple[str, ...]: ...

    @property
    def plant(self) -> RigModel: ...


def models_by_sensor(data: FittedData | None) -> dict[str, TankModel]:
    """Return each sensor's fitted model under the sensor's name. Without data there are none."""
    return dict(zip(data.outputs, data.plant.models, strict=True)) if data else {}


def problems(config: Config, data: FittedData) -> Iterator[str]:
    """Yield whatever makes the data unsafe to pump on."""
    for name, model in models_by_sensor(data).items():
        if name not in config.tanks:
            continue
        sensor = config.sensors[name]
        yield from misreadings(name, sensor.unit, model)
        highest_setpoint = max((value for _, value in sensor.setpoint or ()), default=sensor.zero)
        if model.tank and not model.overflows and highest_setpoint >= model.sensor.ceiling:
            yield (
                f"in the data, {name} reads no higher than {model.sensor.ceiling:.4g}, so it cannot show its setpoint "
                f"of {highest_setpoint:.4g}; set sensors.{name}.setpoint, `max` and `trip` below that"
            )


def misreadings(name: str, unit: str, model: TankModel) -> Iterator[Fault]:
    """Yield the signs in a tank's model that the tank ran over, or that its sensor came to read too low."""
    if model.overflows:
        level = f"{model.sensor.ceiling:.3g} {unit}".strip()
        yield Fault(
            Code.RAN_OVER,
            f"in the data, {name} runs over at {level}; check the sensor and the rim against a ruler with "
            "`wdpc calibrate`, and record again. If it was an upper tank that ran over, set `upper_rim`. "
            "A closed outlet can look the same, so see that it is open",
        )
    if model.gain_lost > LARGEST_GAIN_LOSS:
        yield Fault(
            Code.GAIN_LOST,
            f"by the end of the data, {name} reads {model.gain_lost:.0%} lower than the same pumping took it at first; "
            "check the sensor and its tube, the pump and the outlet's valve, and record again",
        )


def cautions(config: Config, data: FittedData | None) -> list[str]:
    """List where the guards will keep the rig from doing what the configuration asks."""
    models = models_by_sensor(data)
    found: list[str] = []
    for name in config.tanks:
        parameters = guard_parameters(config, name, models.get(name), online=False)
        found += _ineffective_settings(parameters)
        if parameters.has_model and parameters.sensor.setpoint:
            highest_setpoint = max(value for _, value in parameters.sensor.setpoint)
            found += _held_short_by_rating(config, parameters, highest_setpoint)
            found += _held_short_by_filter(parameters, highest_setpoint)
        if data and parameters.is_declared_tank and not parameters.has_model:
            found.append(
                f"the data gives no model of the tank of {name}, so the overflow filter must identify one, and fills "
                f"it slowly until then; record data in which {name} follows the pumps"
            )
    return found


def _ineffective_settings(parameters: GuardParameters) -> Iterator[str]:
    """Yield a caution for a trip that can never act, and for a setpoint that the sensor cannot show."""
    name, sensor = parameters.name, parameters.sensor
    if sensor.trip is not None and sensor.rim is not None and sensor.trip >= sensor.rim:
        yield (
            f"sensors.{name}.trip = {sensor.trip:g} is at or above the rim of {parameters.show(sensor.rim)}, so it can "
            "never trip; lower it"
        )
    zone = sensor.dead_zone
    hidden = [value for _, value in sensor.setpoint or () if zone and sensor.zero < value <= zone]
    if hidden:
        yield (
            f"the setpoint of {parameters.show(hidden[0])} lies in the dead_zone of {name}, where only the model can "
            f"hold it; raise sensors.{name}.setpoint"
        )


def _held_short_by_rating(config: Config, parameters: GuardParameters, setpoint: float) -> Iterator[str]:
    """Yield a caution if the pumps' `sustained` ratings are too low to hold the setpoint."""
    pumps = config.actuators.values()
    if all(pump.sustained is None for pump in pumps):
        return
    rated = [pump.full_power if pump.sustained is None else min(pump.sustained, pump.range[1]) for pump in pumps]
    level = parameters.tank._replace(spill_share=1.0).steady_level(rated)
    if level < setpoint:
        yield (
            f"the `sustained` of {parameters.pumps} holds {parameters.name} at about {level:.3g}, short of its "
            f"setpoint of {parameters.show(setpoint)}; lower sensors.{parameters.name}.setpoint, or narrow the outlet "
            "and record again"
        )


def _held_short_by_filter(parameters: GuardParameters, setpoint: float) -> Iterator[str]:
    """Yield a caution if the overflow filter will keep the level below the setpoint."""
    name, tank = parameters.name, parameters.tank._replace(spill_share=1.0)
    fades = bool(parameters.pump_fade or parameters.gain_lost)
    # A reading that fades below the model makes the filter leave room for a sticking pump too.
    limit = parameters.filter_limit - parameters.stiction_allowance if fades else parameters.filter_limit
    by_own_rim = tank.steady_level(parameters.strong_tanks[0].steady_input(limit))
    by_upper_tank = parameters.level_allowed_by_upper_tank
    # A steady level goes as the square of the flow, so the pump's fading counts twice.
    fading_factor = (1 - parameters.gain_lost) * (1 - parameters.pump_fade) ** 2
    allowed = tank.bottom + fading_factor * (min(by_own_rim, by_upper_tank) - tank.bottom)
    if allowed >= setpoint:
        return
    recorded = parameters.sensor_properties.highest
    text = (
        f"the overflow filter keeps {name} under about {allowed:.3g}, short of its setpoint of "
        f"{parameters.show(setpoint)}, on data that reaches {recorded:.3g}"
    )
    if fades:
        text += " and fades, as with a pump that warms up"
    text += f"; lower sensors.{name}.setpoint"
    if recorded < setpoint:
        text += ", or record higher levels"
    if by_upper_tank < by_own_rim:
        text += f", or set sensors.{name}.upper_rim if the tank above it is taller"
    yield text
