"""The `[sim]` table of a configuration file, which describes the simulated rig and the faults that it suffers.

The defaults give the two-tank plant of the paper. Lengths are in cm, pump commands in volts and times in seconds.
docs/simulator.md explains each key to the user.
"""

from typing import Literal

from pydantic import Field, field_validator

from drivers import ConfigTable

FaultKind = Literal[
    "nan", "out-of-range", "jump", "frozen", "blocked", "zero",  # A sensor fails suddenly.
    "draining-tube", "drift", "gain-loss",  # A sensor fails gradually.
    "pump-dead", "pump-dry", "pump-weak",  # A pump fails.
    "leak", "inflow", "valve", "jug",  # A tank gains or loses water.
    "timeout", "link-lost", "restart", "write-refused",  # A link fails.
    "interlock",
]  # fmt: skip

# Adding up sample times leaves rounding errors. Times that differ by less than this many seconds count as equal.
TIME_TOLERANCE = 1e-6


class ScheduledFault(ConfigTable):
    """One entry of `[[sim.faults]]`.

    Attributes:
        at: When the fault begins, counted from the first write to the simulator.
        duration: How long it lasts. Without a duration it never ends.
        channel: The sensor, actuator or interlock that it affects. Without a channel it affects all of them.
        size: How large it is, in a unit that depends on its kind. Each kind has a default.
        ramp: The time that it takes to grow to its full size.
    """

    kind: FaultKind
    at: float = Field(ge=0)
    duration: float | None = Field(None, gt=0)
    channel: str | None = None
    size: float | None = None
    ramp: float = Field(0.0, ge=0)

    def size_problem(self) -> str:
        """Say why no fault of this kind can have this size, or return an empty string if one can."""
        size = self.size or 0
        if size < 0 and self.kind in ("leak", "inflow", "valve", "draining-tube"):
            return f'"{self.kind}" has no negative size; give 0 or more. A "valve" below 1 narrows an outlet'
        if size > 1 and self.kind in ("gain-loss", "pump-weak"):
            return f'"{self.kind}" loses a fraction, which is at most 1; write 20 % as 0.2'
        return ""

    def active(self, time: float) -> bool:
        time += TIME_TOLERANCE
        return self.at <= time and (self.duration is None or time < self.at + self.duration)

    def ramp_fraction(self, time: float) -> float:
        """Return the fraction of its full size that the fault has reached at this time."""
        return min(max(time - self.at, 0) / self.ramp, 1) if self.ramp else 1.0


class SensorTable(ConfigTable):
    """The imperfections and the unit of one simulated level sensor.

    Attributes:
        noise: The standard deviation of the measurement noise.
        noise_time: The correlation time of that noise. Zero gives white noise.
        ripple: The standard deviation of the waves on the surface while the pump runs at 10 V.
        resolution: The step to which readings are rounded.
        spikes: The fraction of readings that are outliers.
        spike_size: How far an outlier lies from the level.
        spike_reading: A fixed value that outliers take instead, like a false echo in an ultrasonic sensor.
        sensor_lag: The sensor's time constant.
        sensor_offset: How much too high the sensor reads.
        sensor_top: The reading at which the sensor saturates.
        update_time: How long the sensor holds each value before it measures again.
        blind_zone: The level below which the reading no longer changes.
        blind_reading: The reading inside the blind zone. The default is the reading at the zone's edge.
        level_scale: The sensor's units per cm.
        level_offset: The reading for an empty tank, in the sensor's units.
        level_curve: The power of the level to which the reading is proportional.
    """

    noise: float = Field(0.05, ge=0)
    noise_time: float = Field(0.0, ge=0)
    ripple: float = Field(0.0, ge=0)
    resolution: float = Field(0.0, ge=0)
    spikes: float = Field(0.0, ge=0, le=1)
    spike_size: float = Field(5.0, ge=0)
    spike_reading: float | None = None
    sensor_lag: float = Field(0.0, ge=0)
    sensor_offset: float = 0.0
    sensor_top: float | None = None
    update_time: float = Field(0.0, ge=0)
    blind_zone: float = Field(0.0, ge=0)
    blind_reading: float | None = None
    level_scale: float = Field(1.0, gt=0)
    level_offset: float = 0.0
    level_curve: float = Field(1.0, gt=0, le=10)


class SimTable(SensorTable):
    """The whole `[sim]` table. The sensor keys that it inherits apply to every sensor not listed in `sensors`.

    Attributes:
        start_input: The tanks start in the steady state for this pump voltage.
        start_level: If it is given, the lower tanks start at this level instead.
        pump_gain, upper_outflow, lower_outflow: The coefficients of the equations in `sim.plant`.
        spill_share: The fraction of the upper tank's overflow that lands in the lower tank.
        interacting: The tanks stand side by side, so the flow between them depends on the difference in level.
        cone: The lower tank's width at the bottom, divided by its width at the rim.
        slowdown: The factor by which all of the water's dynamics are slowed down.
        dead_band: The voltage below which the pump gives no flow.
        pump_curve: The flow is proportional to this power of the voltage above the dead band.
        delay, pump_lag: The dead time and the time constant of the pump's flow.
        stiction: The pump ignores changes of voltage that are smaller than this.
        prime_time, drain_time: How long the hose takes to fill once the pump starts, and to empty once it stops.
        pump_fade, warming_time: The fraction of its flow that a warm pump loses, and the time constant of warming.
        splits: In the quadruple tank, the fraction of each pump's flow that goes straight to its lower tank.
        pump_scale: The actuator's units per volt. It is negative if a higher command gives less flow.
        pump_offset: The command that gives 0 V.
        step: The step of Euler's method. The default is the paper's.
        sensors: Settings for individual sensors, by name. They inherit nothing from this table.
        tanks: The tank that a sensor measures, by the sensor's name, where the default is wrong.
        watchdog: The device stops the pumps when it gets no write, or no heartbeat, for this long.
    """

    process: Literal["two-tank", "single-tank", "quadruple-tank"] = "two-tank"
    seed: int = Field(0, ge=0)
    start_input: float = Field(0.0, ge=0)
    start_level: float | None = Field(None, ge=0)
    pump_gain: float = Field(0.258, gt=0)
    upper_outflow: float = Field(0.904, gt=0)
    lower_outflow: float = Field(0.508, gt=0)
    upper_height: float = Field(100.0, gt=0)
    lower_height: float = Field(100.0, gt=0)
    spill_share: float = Field(0.0, ge=0, le=1)
    interacting: bool = False
    cone: float = Field(1.0, ge=0.05, le=1)
    slowdown: float = Field(1.0, gt=0)
    dead_band: float = Field(0.0, ge=0, lt=10)
    pump_curve: float = Field(1.0, gt=0, le=10)
    delay: float = Field(0.0, ge=0)
    pump_lag: float = Field(0.0, ge=0)
    stiction: float = Field(0.0, ge=0)
    prime_time: float = Field(0.0, ge=0)
    drain_time: float = Field(10.0, gt=0)
    pump_fade: float = Field(0.0, ge=0, lt=1)
    warming_time: float = Field(600.0, gt=0)
    splits: list[float] = Field([0.7, 0.6], min_length=2, max_length=2)
    pump_scale: float = 1.0
    pump_offset: float = 0.0
    step: float = Field(0.01, ge=1e-5)
    sensors: dict[str, SensorTable] = Field(default_factory=dict)
    tanks: dict[str, str] = Field(default_factory=dict)
    watchdog: float | None = Field(None, gt=0)
    faults: list[ScheduledFault] = Field(default_factory=list)

    @field_validator("pump_scale")
    @classmethod
    def _not_zero(cls, value: float) -> float:
        if not value:
            raise ValueError("must not be 0; give the actuator's units per volt")
        return value
