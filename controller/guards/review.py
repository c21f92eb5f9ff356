"""What is dangerous about a configuration, said before any water moves."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_FLOOR, Context

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.guards import limits
from controller.guards.profile import Profile, lasting, profile, spills, under


def dangers(config: Config, data: Dataset | None) -> list[str]:
    """Each names its key and a remedy."""
    models = dict(zip(data.outputs, data.plant.models, strict=True)) if data else {}
    found = list(misreadings(config, data)) if data else []
    if all(sensor.trip is None for sensor in config.sensors.values()):
        found.append("no sensor has a `trip` level, so no reading stops the pumps; set one")
    for name in config.sensors:
        known = profile(config, name, models.get(name), learning=False)
        found += [*_of_the_rim(config, known, has_data=bool(data)), *_of_the_dead_zone(known)]
        found += [*_of_the_setpoint(config, known), *_of_the_upper_tank(config, known), *_of_the_levels(config, known)]
    return found


def misreadings(config: Config, data: Dataset) -> Iterator[str]:
    """Where the data shows that a sensor reads too low."""
    for name, model in zip(data.outputs, data.plant.models, strict=True):
        known = profile(config, name, model, learning=False)
        yield from too_low(known, model.lost)


def too_low(known: Profile, lost: float) -> Iterator[str]:
    """The same from one model, by which the sensor has `lost` a share of its gain."""
    name, zero, rim = known.name, known.sensor.zero, known.sensor.rim
    if lost > limits.FADED and known.guarded:
        yield (
            f"by the end of the data, {name} reads {lost:.0%} lower than the same pumping took it at first; "
            "check the sensor and its tube, the pump and the outlet's valve, and record again"
        )
    if rim is not None and known.overflow < zero + limits.FULL_WHILE_LEARNING / limits.FULL * (rim - zero):
        yield (
            f"in the data, {name} runs over at {known.show(known.overflow)}, below sensors.{name}.rim, so the overflow "
            "filter keeps under that; compare the reading with a ruler, correct `scale` or `rim`, and record again. "
            f"If it was an upper tank that ran over, set {_ratings(known, known.tank.drain(known.overflow))}"
        )


def _of_the_rim(config: Config, known: Profile, *, has_data: bool) -> Iterator[str]:
    name, sensor, tank, show = known.name, known.sensor, known.tank, known.show
    if sensor.rim is None:
        if known.controlled or sensor.trip is not None:
            yield (
                f"sensors.{name}.rim is not set, so the overflow filter is off, and a sensor that reads too low can "
                "flood the tank; set it to the level at which the tank runs over"
            )
        return
    if sensor.rim - sensor.zero > limits.RIM_OVER_RANGE * (sensor.range[1] - sensor.zero):
        yield (
            f"sensors.{name}.rim = {sensor.rim:g} is far above the sensor's range, which ends at "
            f"{show(sensor.range[1])}; give it in the sensor's unit, or the overflow filter lets the tank run over"
        )
    if has_data and not known.fitted:
        yield (
            f"the data gives no model of the tank of {name}, so the overflow filter must learn one, and fills it "
            f"slowly until then; record data in which {name} follows the pumps"
        )
    if not known.fitted and sensor.dead_zone and config.guards.fill_time is None:
        holding = ", ".join(f"{value:.2g}" for value in tank.steady_input(known.top))
        seconds = config.rig.sample_time * (known.top - tank.bottom) / known.flow
        yield (
            f"until there is a model, {known.pumps} may stand at {holding} while {name} shows nothing, or at full "
            f"power for {seconds:.1f} s, to get past its dead_zone; if that could overflow the tank, set "
            "guards.fill_time = 2 and raise it until the level shows"
        )
    if sensor.trip is not None:
        coming = _after_a_trip(config, known) if known.fitted else limits.WITHOUT_DATA * (sensor.rim - sensor.zero)
        if sensor.trip + coming > sensor.rim:
            most = _highest_trip(config, known, sensor.rim, coming)
            remedy = f"lower it to {most:g} or less" + ", and `max` too" * ((sensor.max or -math.inf) >= most)
            if most <= max((value for _, value in sensor.setpoint or ()), default=sensor.zero):
                remedy = f"narrow the `range` of {known.pumps}, or set its `sustained`"
            yield (
                f"sensors.{name}.trip = {sensor.trip:g} is too near the rim of {show(sensor.rim)}, or above it: about "
                f"{show(float(f'{coming:.2g}'))} of water may still be on its way when the pumps stop; {remedy}"
            )


def _of_the_setpoint(config: Config, known: Profile) -> Iterator[str]:
    name, sensor, tank, show = known.name, known.sensor, known.tank._replace(spill_share=1.0), known.show
    if not (known.fitted and sensor.setpoint):
        return
    highest = max(value for _, value in sensor.setpoint)
    if highest >= known.habits.ceiling:
        yield (
            f"in the data, {name} reads no higher than {show(known.habits.ceiling)}, so it cannot show its setpoint of "
            f"{show(highest)}, and the pumps would fill the tank unseen; set sensors.{name}.setpoint, `max` and `trip` "
            "below that"
        )
    rated = tank.steady_level(lasting(config))
    if rated < highest and any(pump.sustained is not None for pump in config.actuators.values()):
        yield (
            f"the `sustained` of {known.pumps} holds {name} at about {rated:.3g}, short of its setpoint of "
            f"{show(highest)}; lower sensors.{name}.setpoint, or narrow the outlet and record again"
        )
    if sensor.rim is None:
        return
    warm = tank.scaled(1 - known.fade).steady_level(known.strong[0].steady_input(known.full))
    if (allowed := tank.bottom + (1 - known.lost) * (warm - tank.bottom)) < highest:
        fading = " and fades, as with a pump that warms up" if known.fade or known.lost else ""
        higher = ", or record higher levels" if known.habits.highest < highest else ""
        yield (
            f"the overflow filter keeps {name} under about {allowed:.3g}, short of its setpoint of {show(highest)}, "
            f"on data that reaches {known.habits.highest:.3g}{fading}; lower sensors.{name}.setpoint{higher}"
        )
    # The pumps go on until the level has plainly risen.
    if tank.peak_bound(tank.at_level(highest)) + known.max_residual > known.full:
        yield (
            f"if the outlet of {name} blocks at {show(highest)}, the water on its way may take it over the rim, and no "
            f"trip can prevent that; lower sensors.{name}.setpoint, or fit an overflow pipe"
        )


def _of_the_dead_zone(known: Profile) -> Iterator[str]:
    name, zone = known.name, known.sensor.dead_zone
    hidden = [value for _, value in known.sensor.setpoint or () if zone and known.sensor.zero < value <= zone]
    if hidden:
        yield (
            f"the setpoint of {known.show(hidden[0])} lies in the dead_zone of {name}, where only the model can hold "
            f"it; raise sensors.{name}.setpoint"
        )


def _of_the_upper_tank(config: Config, known: Profile) -> Iterator[str]:
    if spills(config, known):
        keys = _ratings(known, known.tank.spill)
        yield f"in the data, an upper tank seems to run over while {known.name} is filled; {keys} prevents that"


def _ratings(known: Profile, flow: float) -> str:
    values = zip(known.pump_names, under(known, flow), strict=True)
    return " and ".join(f"actuators.{pump}.sustained = {value:.3g}" for pump, value in values)


def _after_a_trip(config: Config, known: Profile) -> float:
    """How far above `trip` the level comes when the pumps give all they may, from a tank that is half full."""
    tank, most = known.tank, lasting(config)
    state = tank.at_level((tank.bottom + known.top) / 2)
    for _ in range(limits.LONGEST_GAP):
        if state.sensed >= known.top:
            break
        state = tank.step(state, most)
    return max(tank.peak(tank.step(state, most)) - known.top, 0.0)


def _highest_trip(config: Config, known: Profile, rim: float, coming: float) -> float:
    """A lower trip may be met with more water on its way, so each value is tried as if it were stated."""
    most = _floored(rim - coming)
    while known.fitted and most > known.tank.bottom:
        if most <= (lower := rim - _after_a_trip(config, replace(known, top=most))):
            break
        most = _floored(lower)
    return most


def _floored(value: float) -> float:
    return float(Context(3, ROUND_FLOOR).create_decimal(str(value)))


def _of_the_levels(config: Config, known: Profile) -> Iterator[str]:
    sensor, pumps = known.sensor, config.actuators.values()
    if not config.collect.levels or not (known.fitted or known.controlled):
        return
    kind, limit = ("trip", sensor.trip) if sensor.rim is None else ("rim", sensor.rim)
    level = max(config.collect.levels, key=lambda value: known.tank.inflow([value] * len(pumps)))
    remedy = "lower them, or leave `levels` out to have them found"
    if known.fitted:
        steady, by = known.tank.steady_level([level] * len(pumps)), "by the data"
    elif sensor.unit == "cm" and [pump.unit for pump in pumps] == ["V"]:
        steady, by = limits.USUAL_RIG * level**2, "on a common laboratory rig"
    else:
        yield f"collect.levels: no data tells yet whether {level:g} would overflow {known.name}; if in doubt, {remedy}"
        return
    if limit is not None and steady > limit:
        yield (
            f"collect.levels: {by}, {level:g} settles {known.name} at {steady:.3g}, above its {kind} of "
            f"{known.show(limit)}, so the experiment must back off to avoid an overflow; {remedy}"
        )
