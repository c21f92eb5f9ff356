"""The readings against the model: water that has not arrived, and water that the model does not explain."""

from controller.guards.observer import Estimate
from controller.guards.profile import Profile, Values


def residual(profile: Profile, estimate: Estimate, reading: float) -> float:
    """How far the reading lies below what a weak pump and a wide outlet would still give, over `max_residual`."""
    return (profile.expected(estimate.lower) - reading) / profile.max_residual if profile.fitted else 0.0


def warning(profile: Profile) -> str:
    return (
        f"{profile.name} reads lower than {profile.pumps} should make it, and the rig trips if that goes on; "
        "look for a leak, a pump that draws air, or a sensor that reads too low"
    )


def surplus_warning(profile: Profile, estimate: Estimate) -> str:
    """A warning if the water that the model does not explain, and the most that the filter passes, would overflow."""
    tank = profile.tank
    if not profile.fitted or profile.sensor.rim is None:
        return ""
    if estimate.surplus <= tank.drain(profile.overflow) - tank.drain(profile.full) / (1 + profile.margin):
        return ""
    return (
        f"{profile.name} gets more water than the data explains, so the tank could run over if its sensor failed now; "
        "put the outlet's valve back as it was, or record the data again, with a cold pump"
    )


def objection(profile: Profile, reading: float, applied: Values) -> str:
    tank = profile.tank
    flows = [gain * (value - band) for gain, value, band in zip(tank.gains, applied, tank.dead_bands, strict=True)]
    _, pump, value = max(zip(flows, profile.pump_names, applied, strict=True), key=lambda each: each[0])
    return (
        f"{pump} is at {value:.4g}, but {profile.name} reads {profile.show(reading)}: more than "
        f"{profile.show(profile.max_residual)} of water has not arrived; check that the pump runs and has water, that "
        "no hose is off, and that the sensor is alive and its tube tight. If the rig is sound, record its data again, "
        "or raise guards.max_residual or guards.prime_time"
    )
