"""What the guards make of a configuration and its data, before any water moves."""

from collections.abc import Iterator

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.guards import limits
from controller.guards.profile import Profile, Values, profile, travel
from controller.tank import TankModel


def problems(config: Config, data: Dataset) -> Iterator[str]:
    """What makes the data unsafe to pump on. Each text names the cause and the remedy."""
    for name, model in zip(data.outputs, data.plant.models, strict=True):
        if name not in config.tanks:
            continue
        sensor = config.sensors[name]
        yield from misreadings(name, sensor.unit, model)
        highest = max((value for _, value in sensor.setpoint or ()), default=sensor.zero)
        if model.tank and not model.overflows and highest >= model.sensor.ceiling:
            yield (
                f"in the data, {name} reads no higher than {model.sensor.ceiling:.4g}, so it cannot show its setpoint "
                f"of {highest:.4g}; set sensors.{name}.setpoint, `max` and `trip` below that"
            )


def misreadings(name: str, unit: str, model: TankModel) -> Iterator[str]:
    """The signs in a tank's model that its sensor read too low, or that the tank ran over."""
    if model.overflows:
        level = f"{model.sensor.ceiling:.3g} {unit}".strip()
        yield (
            f"in the data, {name} runs over at {level}; check the sensor and the rim against a ruler with "
            "`wdpc calibrate`, and record again. If it was an upper tank that ran over, set `upper_rim`. "
            "A closed outlet can look the same, so see that it is open"
        )
    if model.lost > limits.FADED:
        yield lost_gain(name, model.lost)


def lost_gain(name: str, share: float) -> str:
    return (
        f"by the end of the data, {name} reads {share:.0%} lower than the same pumping took it at first; "
        "check the sensor and its tube, the pump and the outlet's valve, and record again"
    )


def cautions(config: Config, data: Dataset | None) -> list[str]:
    """Where the rig will be safe, but will not do what the configuration asks. Each text names a key and a remedy."""
    models = dict(zip(data.outputs, data.plant.models, strict=True)) if data else {}
    found: list[str] = []
    for name in config.tanks:
        known = profile(config, name, models.get(name), learning=False)
        found += [*_of_the_limits(known), *_of_the_setpoint(config, known)]
        if data and known.guarded and not known.fitted:
            found.append(
                f"the data gives no model of the tank of {name}, so the overflow filter must learn one, and fills it "
                f"slowly until then; record data in which {name} follows the pumps"
            )
    return found


def _of_the_limits(known: Profile) -> Iterator[str]:
    name, sensor = known.name, known.sensor
    if sensor.trip is not None and sensor.rim is not None and sensor.trip >= sensor.rim:
        yield (
            f"sensors.{name}.trip = {sensor.trip:g} is at or above the rim of {known.show(sensor.rim)}, so it can "
            "never trip; lower it"
        )
    zone = sensor.dead_zone
    if hidden := [value for _, value in sensor.setpoint or () if zone and sensor.zero < value <= zone]:
        yield (
            f"the setpoint of {known.show(hidden[0])} lies in the dead_zone of {name}, where only the model can hold "
            f"it; raise sensors.{name}.setpoint"
        )


def _of_the_setpoint(config: Config, known: Profile) -> Iterator[str]:
    name, sensor, tank = known.name, known.sensor, known.tank._replace(spill_share=1.0)
    if not (known.fitted and sensor.setpoint):
        return
    highest = max(value for _, value in sensor.setpoint)
    short = f"short of its setpoint of {known.show(highest)}"
    rated = tank.steady_level(_lasting(config))
    if rated < highest and any(pump.sustained is not None for pump in config.actuators.values()):
        yield (
            f"the `sustained` of {known.pumps} holds {name} at about {rated:.3g}, {short}; lower "
            f"sensors.{name}.setpoint, or narrow the outlet and record again"
        )
    # A reading that fades below the model makes the filter leave room for a sticking pump too.
    held = known.full - known.stuck if known.fade or known.lost else known.full
    by_lower = tank.steady_level(known.strong[0].steady_input(held))
    height = min(by_lower, known.upper_allows) - tank.bottom
    if (allowed := tank.bottom + (1 - known.lost) * (1 - known.fade) ** 2 * height) < highest:
        fading = " and fades, as with a pump that warms up" if known.fade or known.lost else ""
        remedy = ", or record higher levels" if known.habits.highest < highest else ""
        if known.upper_allows < by_lower:
            remedy += f", or set sensors.{name}.upper_rim if the tank above it is taller"
        yield (
            f"the overflow filter keeps {name} under about {allowed:.3g}, {short}, on data that reaches "
            f"{known.habits.highest:.3g}{fading}; lower sensors.{name}.setpoint{remedy}"
        )


def _lasting(config: Config) -> Values:
    """What each pump may give for long."""
    return tuple(
        sum(travel(pump)) if pump.sustained is None else min(pump.sustained, pump.range[1])
        for pump in config.actuators.values()
    )
