"""What is dangerous about a configuration, said before any water moves."""

from collections.abc import Iterator

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.guards import limits
from controller.guards.profile import Profile, profile, travel


def dangers(config: Config, data: Dataset | None, *, experiment: bool = True) -> list[str]:
    """Each names its key and a remedy. `experiment` says whether `[collect]` matters to the caller."""
    models = dict(zip(data.outputs, data.plant.models, strict=True)) if data else {}
    found = list(misreadings(config, data)) if data else []
    if all(sensor.trip is None for sensor in config.sensors.values()):
        found.append("no sensor has a `trip` level, so no reading stops the pumps; set one")
    for name in config.sensors:
        known = profile(config, name, models.get(name), learning=False)
        found += _of_the_rim(config, known, has_data=bool(data))
        found += _of_the_levels(config, known) if experiment else ()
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
            "filter keeps under that; compare the reading with a ruler, correct `scale` or `rim`, and record again"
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
    if has_data and not known.fitted:
        yield (
            f"the data gives no model of the tank of {name}, so the overflow filter must learn one, and fills it "
            f"slowly until then; record data in which {name} follows the pumps"
        )
    if not known.fitted and sensor.dead_zone and config.guards.fill_time is None:
        holding = ", ".join(f"{value:.2g}" for value in tank.steady_input(known.top))
        yield (
            f"until there is a model, {known.pumps} may stand at {holding} while {name} shows nothing, to get past its "
            "dead_zone; if that could overflow the tank, set guards.fill_time = 2 and raise it until the level shows"
        )
    if sensor.trip is not None:
        coming = _after_a_trip(config, known) if known.fitted else limits.WITHOUT_DATA * (sensor.rim - sensor.zero)
        if sensor.trip + coming > sensor.rim:
            remedy = f"lower it to {sensor.rim - coming:.3g} or less"
            if sensor.rim - coming <= max((value for _, value in sensor.setpoint or ()), default=sensor.zero):
                remedy = f"narrow the `range` of {known.pumps}, or set its `sustained`"
            yield (
                f"sensors.{name}.trip = {sensor.trip:g} is too near the rim of {show(sensor.rim)}, or above it: about "
                f"{show(float(f'{coming:.2g}'))} of water may still be on its way when the pumps stop; {remedy}"
            )
    highest = max((value for _, value in sensor.setpoint or ()), default=None)
    if known.fitted and highest is not None and (peak := tank.peak_bound(tank.at_level(highest))) > sensor.rim:
        yield (
            f"if the outlet of {name} blocks at {show(highest)}, the water on its way takes it to {peak:.3g}, over the "
            f"rim, and no trip can prevent that; lower sensors.{name}.setpoint, or fit an overflow pipe"
        )


def _after_a_trip(config: Config, known: Profile) -> float:
    """How far above `trip` the level comes when the pumps give all they may, from a tank that is half full."""
    tank, pumps = known.tank, config.actuators.values()
    most = [sum(travel(pump)) if pump.sustained is None else pump.sustained for pump in pumps]
    state = tank.at_level((tank.bottom + known.top) / 2)
    for _ in range(limits.LONGEST_GAP):
        if state.sensed >= known.top:
            break
        state = tank.step(state, most)
    return max(tank.peak(tank.step(state, most)) - known.top, 0.0)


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
