"""Works out the numbers that the guards need for one sensor, from the configuration and the fitted tank model.

The guards bracket the real rig between two models. The strong tank has pumps that give more than the fit says, and the
overflow filter keeps it under the rim. The weak tank has a worn pump and a leak, and a reading far below it is a fault.
Until a model has been fitted, the rig is assumed to be a small tank with a strong pump.

Levels are in the sensor's unit, and times are in cycles.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

from controller.arrays import Values
from controller.config.model import Actuator, Config, Sensor
from controller.faults import amount
from controller.tank import NEVER, SensorProperties, Tank, TankModel, TankState
from controller.tank.upper_tank import UpperTank, upper_tanks

# The overflow filter keeps the level under this share of the rim. The rest is for waves, and for a few failed writes.
FULL = 0.95
# This share holds for a model from the present run, because a fault in the first minute may have shaped that model.
FULL_WHILE_IDENTIFYING = 0.88
# Without a rim, the limit is this share of `trip` or of the top of the range. The rest is for the sensor's noise.
_FULL_WITHOUT_RIM = 0.99

# The model counts as identified below this relative uncertainty of its flow.
_IDENTIFIED_MARGIN = 0.3
# The strong tank's pumps exceed the fitted flow by this many standard errors.
_STANDARD_ERRORS = 3.0
# Pumps are not quite linear, so this share of any flow beyond the recorded ones is added to the margin.
_EXTRAPOLATION_ERROR = 0.1
# A pump may stick this share of its range above its command while the filter eases it down.
_STICTION = 0.02

# A worn or warm pump still gives this share of its flow.
WEAK_PUMP_FLOW = 0.7
# A leak or an opened valve may multiply the outflow by this much, and a controller should still make up for it.
WIDE_OUTLET_FLOW = 1.6
# A pump may stick, or start later than the data shows, by this share of its range.
_WEAK_DEAD_BAND = 0.05
# An empty hose may take this many seconds to fill, or this many cycles if a cycle lasts longer than a second.
_DEFAULT_PRIME_SECONDS = 30.0
# A priming time that the data shows is multiplied by this, since it differs from one rest to the next.
_PRIME_MARGIN = 1.5

# The assumed small tank is the paper's, with a pump three times as strong and a rim of 30 cm. Full power fills it in
# this many seconds, or in this many cycles if a cycle lasts longer than a second.
_DEFAULT_FILL_SECONDS = 2.0
# This share of the pumps' range keeps the small tank full.
_SMALL_TANK_HOLDING_DRIVE = 0.145
# A `fill_time` under this share of the default means a stronger pump still, so less of its range keeps the tank full.
_QUICK_TANK = 0.7

# Thresholds scale with the tank's height. The sensor's range may be far wider than the tank, so that height is taken to
# be at most this multiple of the highest level in the data file.
_HEIGHT_OVER_DATA = 1.5
# The noise band is the widest of three: a share of the height, a number of standard deviations, and a little more
# than the sensor's resolution, because a coarse sensor at rest flips between two values.
_BAND_SHARE = 0.005
BAND_DEVIATIONS = 5.0
_BAND_QUANTA = 1.2
# Until the noise has been measured, the noise band is this share of the height.
_BAND_SHARE_WITHOUT_NOISE = 0.02
# Noise under this share of the height is only the rounding of a clean signal.
ROUNDING_SHARE = 1e-4

# The default `max_jump` is at least this share of the height, which is how wrong a model may be in one cycle.
_JUMP_SHARE = 0.05
# Without a model it is this share, which is how far a quick rig moves in one cycle.
_JUMP_SHARE_WITHOUT_MODEL = 0.25
# The default `max_jump` also allows this many standard deviations of noise, which chance does not exceed in a year.
_JUMP_DEVIATIONS = 8.0
# The water may speed up, so a step of the reading may be this many times an earlier one.
STEP_GROWTH = 2.0
# The default `max_residual` is this share of the height, and at least this many noise bands.
_RESIDUAL_SHARE = 0.1
_RESIDUAL_BANDS = 4.0
# A device may round a pump's safe value by this share of its range.
_COMMAND_ROUNDING = 0.01


@dataclass(frozen=True)
class GuardParameters:
    """The models and thresholds by which one sensor and its tank are guarded."""

    name: str
    sensor: Sensor
    controlled: bool
    pump_names: tuple[str, ...]
    safe_commands: Values
    command_rounding: Values  # A pump counts as stopped within this distance of its safe value.

    has_model: bool  # Without a fitted model, `tank` is the assumed small tank.
    tank: Tank  # Its pump is cold and its hose primed, which gives the most water.
    strong_tanks: tuple[Tank, ...]  # The overflow filter keeps each of these under its limit.
    upper_tanks: tuple[UpperTank, ...]  # The filter also keeps each possible tank above this one from spilling.
    weak_tank: Tank  # It gives the least water that a healthy rig would.
    flow_margin: float  # The strong tanks' pumps give this share more than the fitted ones.
    gain_lost: float  # The sensor lost this share of its gain while the data was recorded.
    pump_fade: float  # A warm pump loses this share of its flow.
    sensor_properties: SensorProperties
    noise: float  # This is the standard deviation of a reading.

    height: float  # Thresholds that are shares of the tank are shares of this.
    empty_level: float  # A reading at or below this says only that the level is no higher.
    trip_level: float  # This is `trip`, or the rim or the top of the range if either is lower.
    rim: float  # This is `rim`, or `trip_level` without one. It is infinite for a sensor that is not in a tank.
    filter_limit: float  # The overflow filter keeps the strong tanks under this level.
    stiction_allowance: float  # A pump that sticks could raise the level this much further.
    noise_band: float  # A reading that stays within this distance of its mean stands still.
    max_jump: float  # A reading may move this far in one cycle, beyond what the model explains.
    max_residual: float  # The rig trips when a reading lies this far below the weak tank's level.
    frozen_cycles: float | None  # This is the configured `frozen_time`, if there is one.
    prime_cycles: float  # An empty hose may take this long to fill.
    priming_flow: float  # Without a model, a hose is primed with this flow, which keeps the default small tank full.
    surplus: float = 0.0  # Unexplained water has shown that the pumps give this share more than they did in the data.
    suspected_surplus: float = 0.0  # This share has shown too, but has not lasted. It may have been a jug's.

    @property
    def pumps(self) -> str:
        """The pumps' names, for a message."""
        return " and ".join(self.pump_names)

    @property
    def is_declared_tank(self) -> bool:
        """Whether the configuration says that the sensor is in a tank."""
        return self.controlled or self.sensor.rim is not None

    @property
    def is_identified(self) -> bool:
        """Whether there is a model, and it is certain enough to steer by."""
        return self.has_model and self.flow_margin < _IDENTIFIED_MARGIN

    @property
    def must_respond(self) -> bool:
        """Whether the reading must follow the pumps. Any other sensor may measure something else, such as heat."""
        return self.has_model or self.is_declared_tank

    @cached_property
    def level_allowed_by_upper_tank(self) -> float:
        """The highest steady level of this tank at which every tank above it stays under its limit."""
        tank = self.tank._replace(spill_share=1.0)
        # Several pumps are taken to share the flow as they do for a full tank.
        sharing = tank.steady_input(self.trip_level)
        fed = [upper for upper in self.upper_tanks if any(upper.tank.gains)]
        levels = [tank.steady_level(upper.tank.steady_input(upper.limit, sharing)) for upper in fed]
        return min(levels, default=math.inf)

    @property
    def flow_factor(self) -> float:
        """The factor by which unexplained water has raised the strong tanks' pumps."""
        return 1 + max(self.surplus, self.suspected_surplus)

    def with_surplus(self, surplus: float, suspected: float = 0.0) -> "GuardParameters":
        """Return these parameters for pumps that give more water than they did in the data, by the larger share."""
        factor = (1 + max(surplus, suspected)) / self.flow_factor
        stronger = tuple(tank.with_flow_scaled(factor) for tank in self.strong_tanks)
        return replace(self, surplus=surplus, suspected_surplus=suspected, strong_tanks=stronger)

    def expected_reading(self, state: TankState) -> float:
        """Return what the sensor would read in this state, given that it cannot show very low or very high levels."""
        return min(max(state.sensed_level, self.empty_level), self.sensor_properties.ceiling)

    def pumps_stopped(self, commands: Values) -> bool:
        """Say whether every command is its pump's safe value, as nearly as a device can hold it."""
        limits = zip(commands, self.safe_commands, self.command_rounding, strict=True)
        return all(abs(command - safe) <= rounding for command, safe, rounding in limits)

    def show(self, level: float) -> str:
        """Write a level with its unit, for a message."""
        return amount(level, self.sensor.unit)

    def dead_zone_advice(self) -> str:
        """Return the end of a message that suggests `dead_zone`, unless that key is set already."""
        if self.sensor.dead_zone is not None:
            return ""
        return f"; if the sensor cannot read low levels, set sensors.{self.name}.dead_zone"


def guard_parameters(config: Config, name: str, model: TankModel | None, *, online: bool) -> GuardParameters:
    """Derive the guards' models and thresholds for one sensor.

    Args:
        config: The rig's configuration.
        name: The sensor's name in `config`.
        model: What is known of the sensor and its tank, or None if nothing is.
        online: Whether `model` was fitted to the present run, and not to a data file that has passed its checks.
    """
    sensor, settings, period = config.sensors[name], config.guards, config.rig.sample_time
    if model and model.tank and model.tank.inflow(full_power(config)) <= model.tank.inflow(_safe_commands(config)):
        # A tank that the pumps do not fill is no model of this rig, however well it follows a short record.
        model = model._replace(tank=None)
    properties = _sensor_properties(model, online=online)
    noise = model.noise if model else 0.0
    trip_level, rim, filter_limit = _limits(config, name, online=online)
    height = trip_level - sensor.zero
    if not online and properties.highest > sensor.zero:
        height = min(height, _HEIGHT_OVER_DATA * (properties.highest - sensor.zero))
    prime_cycles = (settings.prime_time or _DEFAULT_PRIME_SECONDS * max(period, 1)) / period

    if model and model.tank:
        tank = model.tank._replace(prime=0.0, fade=0.0)
        margin_at = partial(_flow_margin, config, sensor, model, tank)
        working_margin = margin_at(min(filter_limit, sensor.zero + height))
        # The filter's limit may lie far above the data, where the model is less certain.
        margin = margin_at(filter_limit) if sensor.zero + height < filter_limit < math.inf else working_margin
        strong_tanks = _strong_tanks(tank, margin, model.largest_upper_outflow)
        share = FULL_WHILE_IDENTIFYING if online else FULL
        above = upper_tanks(model, sensor, rim, share, margin_at, online=online) if rim < math.inf else ()
        prime_cycles = max(prime_cycles, _PRIME_MARGIN * model.tank.prime)
        jump = max(_JUMP_SHARE * height, STEP_GROWTH * properties.largest_step)
    else:
        tank = _small_tank(config, sensor, min(trip_level, filter_limit))
        strong_tanks, above, working_margin, margin = (), (), 0.0, 0.0
        jump = _JUMP_SHARE_WITHOUT_MODEL * height

    # Where the readings stop rising at some level, the water may be running over there.
    tank = tank._replace(rim=min(properties.ceiling, NEVER))
    weak_tank = _weak_tank(config, tank, working_margin, prime_cycles)
    quantum = min(properties.quantum, _BAND_SHARE_WITHOUT_NOISE * height)
    noise_band = max(_BAND_SHARE * height, BAND_DEVIATIONS * noise, _BAND_QUANTA * quantum)
    # A dead pump must be noticed even on a rig whose pump can barely fill the tank.
    weak_reach = weak_tank.steady_level(full_power(config)) - weak_tank.bottom
    max_residual = max(min(_RESIDUAL_SHARE * height, weak_reach / 2), _RESIDUAL_BANDS * noise_band)
    dead_zone = -math.inf if sensor.dead_zone is None else sensor.dead_zone
    return GuardParameters(
        name=name,
        sensor=sensor,
        controlled=name in (config.controlled or list(config.sensors)[:1]),
        pump_names=tuple(config.actuators),
        safe_commands=_safe_commands(config),
        command_rounding=tuple(_COMMAND_ROUNDING * abs(span) for span in _spans(config)),
        has_model=bool(model and model.tank),
        tank=tank,
        strong_tanks=strong_tanks,
        upper_tanks=above,
        weak_tank=weak_tank,
        flow_margin=margin,
        gain_lost=model.gain_lost if model and model.tank else 0.0,
        pump_fade=model.tank.fade if model and model.tank else 0.0,
        sensor_properties=properties,
        noise=noise,
        height=height,
        empty_level=max(sensor.zero, tank.bottom, properties.blind_below, dead_zone),
        trip_level=trip_level,
        rim=rim,
        filter_limit=filter_limit,
        stiction_allowance=_stiction_allowance(config, tank, filter_limit),
        noise_band=noise_band if model else _BAND_SHARE_WITHOUT_NOISE * height,
        max_jump=settings.max_jump or jump + _JUMP_DEVIATIONS * noise + quantum,
        max_residual=settings.max_residual or max_residual,
        frozen_cycles=settings.frozen_time and settings.frozen_time / period,
        prime_cycles=prime_cycles,
        priming_flow=_SMALL_TANK_HOLDING_DRIVE * tank.inflow(full_power(config)),
    )


def idle_and_span(pump: Actuator) -> tuple[float, float]:
    """Return the value at which a pump gives least water, and the signed distance from there to full power.

    The distance is negative for an actuator, such as a drain valve, whose safe value is at the top of its range.
    """
    low, high = pump.range
    if pump.full_power == low:
        return high, low - high
    idle = 0.0 if low < 0 <= pump.safe else low
    return idle, high - idle


def full_power(config: Config) -> Values:
    """Return the commands that give the most water."""
    return tuple(pump.full_power for pump in config.actuators.values())


def _idle_commands(config: Config) -> Values:
    return tuple(idle_and_span(pump)[0] for pump in config.actuators.values())


def _spans(config: Config) -> Values:
    return tuple(idle_and_span(pump)[1] for pump in config.actuators.values())


def _safe_commands(config: Config) -> Values:
    return tuple(pump.safe for pump in config.actuators.values())


def _sensor_properties(model: TankModel | None, *, online: bool) -> SensorProperties:
    if not model:
        return SensorProperties()
    if online:
        # In a run that nobody has checked, a reading that stood still may be a dead sensor and not the end of a scale.
        return model.sensor.without_ceiling(blind_below=model.sensor.blind_below if model.tank else -math.inf)
    return model.sensor


def _limits(config: Config, name: str, *, online: bool) -> tuple[float, float, float]:
    """Return the `trip_level`, the `rim` and the `filter_limit` of `GuardParameters`."""
    sensor = config.sensors[name]
    trip_level = sensor.range[1] if sensor.trip is None or sensor.trip <= sensor.zero else sensor.trip
    if sensor.rim is not None:
        trip_level, rim = min(trip_level, sensor.rim), sensor.rim
        share = FULL_WHILE_IDENTIFYING if online else FULL
    else:
        rim = trip_level if name in config.tanks else math.inf
        share = _FULL_WITHOUT_RIM
    return trip_level, rim, sensor.zero + share * (rim - sensor.zero)


def _flow_margin(config: Config, sensor: Sensor, model: TankModel, tank: Tank, level: float) -> float:
    """Return the share by which the model may overstate the flow that is needed to hold `level`.

    It is the sum of four errors: that of the fitted parameters, the fit's residual, that of extrapolating beyond the
    data, and that of a sensor which lost gain while it recorded.
    """
    highest = model.sensor.highest
    level = max(level, highest)
    recorded_height = max(highest - sensor.zero, model.noise, ROUNDING_SHARE * (level - sensor.zero))
    holding = tank.steady_input(level)

    def level_reached(candidate: Tank) -> float:
        # The filter never counts on a spill to lose water, so the uncertainty of a spill does not matter here.
        return candidate._replace(spill_share=1.0).steady_level(holding)

    level_error = max(
        _STANDARD_ERRORS * model.uncertainty(level_reached), model.fade_allowance(level_reached, _STANDARD_ERRORS)
    )
    # The steady level goes as the square of the flow, so the flow's relative error is half the level's.
    parameter_error = level_error / (level - tank.bottom) / 2

    # Beyond the data, the level may go as the square of the command even where a straighter curve fitted best.
    flow_ratio = math.sqrt(max(level - sensor.zero, recorded_height) / recorded_height)
    pumps = zip(tank.gains, tank.dead_bands, _idle_commands(config), strict=True)
    starts = [max(dead_band, idle) if gain > 0 else min(dead_band, idle) for gain, dead_band, idle in pumps]
    recorded = zip(starts, tank.steady_input(highest), strict=True)
    by_square_law = [start + flow_ratio * (command - start) for start, command in recorded]
    curve_error = tank.inflow(holding) / (tank.inflow(by_square_law) or math.inf) - 1
    extrapolation_error = max(curve_error, _EXTRAPOLATION_ERROR * (flow_ratio - 1))

    # A sensor that has lost gain may have lost as much again before it first showed the level.
    gain_error = 1 / math.sqrt(1 - model.gain_lost) - 1
    return float(parameter_error + model.error / recorded_height + extrapolation_error + gain_error)


def _stiction_allowance(config: Config, tank: Tank, filter_limit: float) -> float:
    """Return by how much a pump that sticks above its command could raise a level that is near `filter_limit`."""
    if filter_limit == math.inf:
        return 0.0
    holding = zip(tank.steady_input(filter_limit), _spans(config), strict=True)
    lowered = [command - _STICTION * span for command, span in holding]
    return max(filter_limit - tank._replace(spill_share=1.0).steady_level(lowered), 0.0)


def _small_tank(config: Config, sensor: Sensor, limit: float) -> Tank:
    """Return the tank that is assumed until there is a model. Full power fills it to `limit` in `fill_time`."""
    period, spans = config.rig.sample_time, _spans(config)
    # A rig that is read seldom is a slow one, but no rig fills faster because it is read more often.
    default_seconds = _DEFAULT_FILL_SECONDS * max(period, 1)
    fill_seconds = config.guards.fill_time or default_seconds
    full_flow = (limit - sensor.zero) * period / fill_seconds
    # A very quick tank overflows at a lower drive, but a slow tank is not assumed to bear a higher one.
    holding_drive = _SMALL_TANK_HOLDING_DRIVE * min(fill_seconds / (_QUICK_TANK * default_seconds), 1)
    return Tank(
        gains=tuple(full_flow / len(spans) / span for span in spans),
        dead_bands=_idle_commands(config),
        direct=(0.0,) * len(spans),
        outflow=holding_drive * full_flow / math.sqrt(limit - sensor.zero),
        bottom=sensor.zero,
    )


def _strong_tanks(tank: Tank, margin: float, largest_upper_outflow: float) -> tuple[Tank, ...]:
    """Return the fitted tank with stronger pumps, once with a tall upper tank and once with one that is just full.

    A tall upper tank stores more water for later, and one that spills sends its water down at once. Either may be the
    worse. No spill is counted on to lose water, because a fading sensor or pump looks just like one.
    """
    tall = tank.with_flow_scaled(1 + margin)._replace(spill_share=1.0)
    if tank.storage and largest_upper_outflow < tank.spill:
        return tall, tall._replace(spill=largest_upper_outflow)
    return (tall,)


def _weak_tank(config: Config, tank: Tank, margin: float, prime_cycles: float) -> Tank:
    """Return the tank with a worn pump, a wide outlet, and a hose that runs empty in any rest, however short.

    The model's error may lie in its pump or in its outlet, so `margin` is applied to both.
    """
    pumps = zip(tank.dead_bands, _spans(config), strict=True)
    return tank.with_flow_scaled(WEAK_PUMP_FLOW / (1 + margin))._replace(
        dead_bands=tuple(dead_band + _WEAK_DEAD_BAND * span for dead_band, span in pumps),
        outflow=WIDE_OUTLET_FLOW * (1 + margin) * tank.outflow,
        prime=prime_cycles,
        air_leak=prime_cycles,
    )
