"""What the configuration and the plant model say of one sensor: its tanks, and the thresholds in its own unit."""

import math
from dataclasses import dataclass, replace
from functools import partial

from controller.config.channels import Actuator, Sensor
from controller.config.model import Config
from controller.guards import limits
from controller.guards.upper_tank import UpperTank, upper_tanks
from controller.tank import NEVER, Tank, TankModel, TankState
from controller.tank import SensorProperties as Habits

Values = tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    sensor: Sensor
    pump_names: tuple[str, ...]
    safe: Values
    rounding: Values
    controlled: bool
    fitted: bool  # else `tank` is the small tank with a strong pump
    tank: Tank
    strong: tuple[Tank, ...]  # the most that each model's uncertainty allows. The filter obeys them all
    uppers: tuple[UpperTank, ...]  # what may stand above it, unmeasured. The filter obeys these too
    weak: Tank  # the least that a healthy rig gives
    margin: float  # of `strong`, as a share of the flow
    lost: float  # the share of its gain that the sensor lost while the model was fitted
    fade: float  # the share of its flow that a warm pump loses. These tanks have a cold one, which gives most
    habits: Habits
    noise: float
    size: float
    empty: float  # a reading at or below this says only that the level is no higher
    top: float  # `trip`, or what stands in for it
    overflow: float  # `rim`, or what stands in for it; infinite for a sensor that is no tank's
    full: float  # the overflow filter's limit, a little lower
    stuck: float  # by how much that is too high for a pump that sticks, unless the reading shows the water
    band: float
    max_jump: float
    max_residual: float
    frozen: float | None  # cycles
    prime: float  # cycles
    flow: float  # into `tank`, at full power
    window: float  # the cycles over which unexplained water is summed
    surplus: float = 0.0  # the share by which the pumps of `strong` have been made stronger still, after such water

    @property
    def pumps(self) -> str:
        return " and ".join(self.pump_names)

    @property
    def guarded(self) -> bool:
        """Whether the configuration says that it is a tank's."""
        return self.controlled or self.sensor.rim is not None

    @property
    def watched(self) -> bool:
        """Whether it must answer the pumps. Any other sensor may be no tank's."""
        return self.fitted or self.guarded

    @property
    def upper_allows(self) -> float:
        """The highest steady level that leaves every upper tank under its limit."""
        tank = self.tank._replace(spill_share=1.0)
        limited = (upper for upper in self.uppers if any(upper.tank.gains))
        like = tank.steady_input(self.top)
        return min((tank.steady_level(up.tank.steady_input(up.limit, like)) for up in limited), default=math.inf)

    def tightened(self, surplus: float) -> "Profile":
        """With pumps that give this share more than in the data."""
        stronger = (1 + surplus) / (1 + self.surplus)
        return replace(self, surplus=surplus, strong=tuple(tank.with_flow_scaled(stronger) for tank in self.strong))

    def expected(self, state: TankState) -> float:
        return min(max(state.sensed_level, self.empty), self.habits.ceiling)

    def stopped(self, applied: Values) -> bool:
        return all(abs(u - safe) <= near for u, safe, near in zip(applied, self.safe, self.rounding, strict=True))

    def show(self, level: float) -> str:
        return f"{level:.4g} {self.sensor.unit}".strip()

    def blind_hint(self) -> str:
        hint = f"; if the sensor cannot read low levels, set sensors.{self.name}.dead_zone"
        return hint if self.sensor.dead_zone is None else ""


def travel(pump: Actuator) -> tuple[float, float]:
    """The value that gives least, which is at the safe end of the range, and the way from there to the most."""
    low, high = pump.range
    if pump.safe > (low + high) / 2:
        return high, low - high
    idle = 0.0 if low < 0 <= pump.safe else low
    return idle, high - idle


def _margin(model: TankModel, tank: Tank, level: float, zero: float, idle: Values) -> float:
    """The share by which the flow that holds `level` may be overrated."""
    highest = model.sensor.highest
    level, seen = max(level, highest), max(highest - zero, model.noise, limits.NOISY_SHARE * (level - zero))
    holding, beyond = tank.steady_input(level), math.sqrt(max(level - zero, seen) / seen)

    def steady(each: Tank) -> float:  # the filter counts on no spill, so that one's doubt does not matter
        return each._replace(spill_share=1.0).steady_level(holding)

    # A level goes as the square of the flow, so its relative error counts half.
    errors = limits.STANDARD_ERRORS
    error = max(errors * model.uncertainty(steady), model.fade_allowance(steady, errors)) / (level - tank.bottom) / 2
    # Beyond the data it may well do so, even where a straighter curve fits best.
    starts = [
        max(pair) if gain > 0 else min(pair) for gain, *pair in zip(tank.gains, tank.dead_bands, idle, strict=True)
    ]
    square = [start + beyond * (value - start) for start, value in zip(starts, tank.steady_input(highest), strict=True)]
    bend = max(tank.inflow(holding) / (tank.inflow(square) or math.inf) - 1, limits.EXTRAPOLATION * (beyond - 1))
    # A sensor that has lost gain may have lost as much again before it first showed the level.
    return float(error + model.error / seen + bend + 1 / math.sqrt(1 - model.lost) - 1)


def profile(config: Config, name: str, model: TankModel | None, *, learning: bool) -> Profile:
    """`model` is from the data, or from this run's own record if `learning`."""
    sensor, table, period = config.sensors[name], config.guards, config.rig.sample_time
    most, safe = zip(*((sum(travel(pump)), pump.safe) for pump in config.actuators.values()), strict=True)
    if model and model.tank and model.tank.inflow(most) <= model.tank.inflow(safe):
        model = model._replace(tank=None)  # no tank that these pumps fill, however well it follows a short record
    habits, noise = (model.sensor, model.noise) if model else (Habits(), 0.0)
    if learning:  # a reading that stood still may as well be a dead sensor's
        blind = habits.blind_below if model and model.tank else -math.inf
        habits = habits._replace(ceiling=math.inf, blind=blind)
    lowest = sensor.zero
    top = min(sensor.range[1] if sensor.trip is None or sensor.trip <= lowest else sensor.trip, sensor.rim or math.inf)
    if sensor.rim is not None:
        overflow, share = sensor.rim, limits.FULL_WHILE_LEARNING if learning else limits.FULL
    else:
        overflow, share = top if name in config.tanks else math.inf, limits.FULL_WITHOUT_RIM
    full = lowest + share * (overflow - lowest)
    size = top - lowest
    if not learning and habits.highest > lowest:
        size = min(size, limits.SIZE_OVER_DATA * (habits.highest - lowest))
    prime = (table.prime_time or limits.PRIME_TIME * max(period, 1)) / period
    if model and model.tank:
        tank, idle = model.tank._replace(prime=0.0, fade=0.0), [travel(pump)[0] for pump in config.actuators.values()]
        margin_at = partial(_margin, model, tank, zero=lowest, idle=tuple(idle))
        doubt = margin_at(min(full, lowest + size))
        # The filter's limit may lie far beyond the data, where the model is less sure.
        margin = margin_at(full) if lowest + size < full < math.inf else doubt
        strong = _strengthened(tank, 1 + margin, model.largest_upper_outflow)
        uppers = upper_tanks(model, sensor, overflow, margin_at, learning=learning) if overflow < math.inf else ()
        prime = max(prime, limits.PRIME_MARGIN * model.tank.prime)
        jump = max(limits.JUMP * size, limits.JUMP_IN_STEPS * habits.largest_step)
    else:
        tank, strong, uppers, doubt, margin = _small_tank(config, sensor, min(top, full)), (), (), 0.0, 0.0
        jump = limits.JUMP_WITHOUT_MODEL * size
    quantum = min(habits.quantum, limits.BAND_WITHOUT_NOISE * size)
    band = max(limits.BAND * size, limits.BAND_IN_NOISE * noise, limits.BAND_IN_QUANTA * quantum)
    tank = tank._replace(rim=min(habits.ceiling, NEVER))  # a reading's ceiling may be the tank's rim
    weak = _weakened(tank, config, doubt, prime)
    # A pump that can barely fill the tank must still be missed.
    reach = weak.steady_level(most) - weak.bottom
    return Profile(
        name=name,
        sensor=sensor,
        pump_names=tuple(config.actuators),
        safe=safe,
        rounding=tuple(limits.STOPPED * abs(travel(pump)[1]) for pump in config.actuators.values()),
        controlled=name in (config.controlled or list(config.sensors)[:1]),
        fitted=bool(model and model.tank),
        tank=tank,
        strong=strong,
        uppers=uppers,
        weak=weak,
        margin=margin,
        lost=model.lost if model and model.tank else 0.0,
        fade=model.tank.fade if model and model.tank else 0.0,
        habits=habits,
        noise=noise,
        size=size,
        empty=max(lowest, tank.bottom, habits.blind_below, -math.inf if sensor.dead_zone is None else sensor.dead_zone),
        top=top,
        overflow=overflow,
        full=full,
        stuck=_stuck(tank, config, full),
        band=band if model else limits.BAND_WITHOUT_NOISE * size,
        max_jump=table.max_jump or jump + limits.JUMP_IN_NOISE * noise + quantum,
        max_residual=table.max_residual or max(min(limits.RESIDUAL * size, reach / 2), limits.RESIDUAL_IN_BANDS * band),
        frozen=table.frozen_time and table.frozen_time / period,
        prime=prime,
        flow=tank.inflow(most),
        window=max(limits.SURPLUS_WINDOW / min(period, 1), tank.time_constant(top) / 2),
    )


def _stuck(tank: Tank, config: Config, full: float) -> float:
    if full == math.inf:
        return 0.0
    reaches = (travel(pump)[1] for pump in config.actuators.values())
    less = [u - limits.STICTION * reach for u, reach in zip(tank.steady_input(full), reaches, strict=True)]
    return max(full - tank._replace(spill_share=1.0).steady_level(less), 0.0)


def _small_tank(config: Config, sensor: Sensor, limit: float) -> Tank:
    period, lowest = config.rig.sample_time, sensor.zero
    # A rig that is read seldom is a slow one, but none fills faster for being read more often.
    usual = limits.FILL_TIME * max(period, 1)
    seconds = config.guards.fill_time or usual
    flow = (limit - lowest) * period / seconds
    idle, reach = zip(*map(travel, config.actuators.values()), strict=True)
    # A stated time is at most half the true one. A quick tank overflows at a lower flow, and a slow one may do so too.
    holding = limits.HOLDING_DRIVE * min(2 * seconds / usual, 1)
    gains = tuple(flow / len(reach) / way for way in reach)
    return Tank(gains, idle, (0.0,) * len(reach), holding * flow / math.sqrt(limit - lowest), lowest)


def _strengthened(tank: Tank, share: float, fullest: float) -> tuple[Tank, ...]:
    """An upper tank that is tall keeps more water for later, and one that spills sends it at once: either may be worse.

    A spill is not counted on to lose water, since a fading sensor or pump looks just like one.
    """
    tall = tank.with_flow_scaled(share)._replace(spill_share=1.0)
    return (tall, tall._replace(spill=fullest)) if tank.storage and fullest < tank.spill else (tall,)


def _weakened(tank: Tank, config: Config, doubt: float, prime: float) -> Tank:
    """The model's `doubt` may lie in its pump or its outlet. Its hose runs empty in any rest, however short."""
    reaches = (travel(pump)[1] for pump in config.actuators.values())
    return tank.with_flow_scaled(limits.WEAK_PUMP / (1 + doubt))._replace(
        dead_bands=tuple(d + limits.WEAK_DEAD_BAND * r for d, r in zip(tank.dead_bands, reaches, strict=True)),
        outflow=limits.WIDE_OUTLET * (1 + doubt) * tank.outflow,
        prime=prime,
        air_leak=prime,
    )
