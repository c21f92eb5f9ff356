"""One point of a calibration, taken with no questions and no pumping."""

from controller.config.model import Config
from controller.errors import JobError, UserError
from controller.experiment.calibrate import points
from controller.experiment.calibrate.rewrite import calibrated
from controller.experiment.calibrate.rig import Rig
from controller.experiment.calibrate.store import recently_calibrated
from controller.faults import amount

_TOO_QUICK = 0.01  # rims per second: the command may start two seconds after the ruler was read


async def calibrate_one_point(
    config: Config, rig: Rig, name: str, level: float, rim: float | None, moment: float
) -> Config:
    """The ruler showed `level` at the monotonic time `moment`."""
    if not (sensor := config.sensors.get(name)):
        raise UserError(f"there is no sensor {name!r}. Name one of these: {', '.join(config.sensors)}.")
    if rim is None and sensor.ruler:
        # A rim with no ruler beside it was never asked for, and may have come with a template or another tank's file.
        rim = sensor.rim
    if rim is not None and rim <= 0:
        raise UserError(f"sensors.{name}.rim is not a height above the tank's floor. Give that with --rim.")
    points.check_level(sensor, level, rim)
    if points.is_hidden(sensor, level):
        zone = amount(sensor.dead_zone or 0, sensor.unit)
        raise UserError(f"{name} cannot read a level in its dead_zone. Add water until the ruler shows over {zone}.")
    sample = await rig.sample(name, moment)
    sitting = recently_calibrated(config)
    ruler = points.with_point(name, sensor, (sample.raw, level), rim, noise=sample.noise, same_sitting=sitting)
    for _, shown in ruler:  # The first point may have been stored before the rim was known.
        points.check_level(sensor, shown, rim)
    speed = points.speed(sample, level, ruler)
    if speed > _TOO_QUICK * (rim or max(shown for _, shown in ruler)):
        raise JobError(
            f"{name} is moving by about {speed:.2g} {sensor.unit} a second, which is too quick for a ruler. "
            "Close the tank's outlet, wait until the level stands still, and try again."
        )
    return calibrated(config, name, rim, ruler, sample.noise)
