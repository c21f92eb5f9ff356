"""One calibration from start to end: take the rig, get the ruler's readings, and replace the configuration file.

The readings come from the dialogue, or the user types a single one on the command line.
"""

import asyncio
import glob
import os
import shlex
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from controller.config.model import Config
from controller.config.source import read_text
from controller.daemon.host import stop_on_signals
from controller.daemon.lock import own_rig
from controller.errors import JobError, UserError
from controller.experiment.calibrate import points
from controller.experiment.calibrate.dialogue import calibrate_by_dialogue
from controller.experiment.calibrate.rewrite import calibrated
from controller.experiment.calibrate.rig import CalibrationRig, CalibrationStopped, PumpNotStopped
from controller.faults import amount
from controller.files import replacing, spare_name
from controller.tank.ruler import calibrate_command, ruler_problem, unchecked

# A typed point is refused if the level moves by more than this share of the rim in a second. The command may start two
# seconds after the ruler was read, and by then the level would be off by the whole tolerance.
_MAX_LEVEL_SPEED = 0.01

# Two points that are typed within this many seconds of each other belong to one calibration.
_SAME_SITTING_SECONDS = 3600.0


@dataclass(frozen=True)
class TypedPoint:
    """A reading of the ruler that was given on the command line. It was taken at the monotonic time `ruler_time`."""

    sensor_name: str
    level: float
    rim: float | None
    ruler_time: float


def calibrate(config: Config, point: TypedPoint | None) -> tuple[Config, Path | None]:
    """Calibrate the rig, and write the result into its configuration file. After any error the file is unchanged.

    Args:
        config: The configuration as it stands.
        point: One point to store, with no questions and no pumping. If it is None, the dialogue asks about every tank.

    Returns:
        The new configuration, and where the old file was kept. That is None if the file needed no change.
    """
    file = _real_file(config)
    if not (os.access(file, os.W_OK) and os.access(file.parent, os.W_OK)):
        raise UserError(f"{config.path}: this user may not change it, or its folder. Calibrate as one who may.")
    rig = CalibrationRig(config)
    with own_rig(config), stop_on_signals(rig.stop):
        new_config = asyncio.run(_measure(config, rig, point))
        return new_config, _replace_file(config, new_config)


def next_step(config: Config, name: str | None, *, has_data: bool) -> str:
    """Say what the user should do next. `name` is the sensor of which one point was just given, if one was."""

    if name and ruler_problem(name, config.sensors[name]):
        sensor = config.sensors[name]
        command = calibrate_command(config, name, "LEVEL")
        if sensor.rim is None:
            return (
                f"no pump will start without the rim. Measure it, and run `{command} --rim RIM` "
                "with the level at least a third of the rim away from the first point"
            )
        levels = points.describe_levels_wanted(sensor, sensor.ruler or (), sensor.rim)
        return f"bring the level to {levels}, and run `{command}`"

    if problems := unchecked(config, has_data=has_data):
        return f"`{calibrate_command(config)}`, because no pump will start yet: {problems[0]}"

    path = shlex.quote(str(config.path))
    next_job = f"`wdpc check {path}` says whether the data still fits" if has_data else f"`wdpc collect {path}`"
    rims = [f"a rim of {amount(sensor.rim, sensor.unit)}" for sensor in config.sensors.values() if sensor.rim]
    return f"the rig is calibrated, for {' and '.join(rims)}. Open the outlets, and then {next_job}"


async def _measure(config: Config, rig: CalibrationRig, point: TypedPoint | None) -> Config:
    try:
        async with rig.connected():
            if point is None:
                return await calibrate_by_dialogue(config, rig)
            return await _add_typed_point(config, rig, point)
    except CalibrationStopped:
        raise JobError(f"the calibration was stopped before its end, so {config.path} is unchanged.") from None
    except PumpNotStopped as cause:
        raise JobError(f"THE PUMP MAY STILL BE RUNNING: switch it off. The safe values failed: {cause}") from None
    except (UserError, JobError) as error:
        raise type(error)(f"{error}\n{config.path} is unchanged.") from None


async def _add_typed_point(config: Config, rig: CalibrationRig, point: TypedPoint) -> Config:
    name, level, rim = point.sensor_name, point.level, point.rim
    if name not in config.sensors:
        raise UserError(f"there is no sensor {name!r}. Name one of these: {', '.join(config.sensors)}.")
    sensor = config.sensors[name]
    # The file's rim counts only if it has a ruler beside it. Otherwise nobody was ever asked for it, and it may have
    # come with a template or with another tank's file.
    if rim is None and sensor.ruler:
        rim = sensor.rim
    if rim is not None and rim <= 0:
        raise UserError(f"sensors.{name}.rim is not a height above the tank's floor. Give that with --rim.")
    points.check_level(sensor, level, rim)
    if points.in_dead_zone(sensor, level):
        zone = amount(sensor.dead_zone or 0, sensor.unit)
        raise UserError(f"{name} cannot read a level in its dead_zone. Add water until the ruler shows over {zone}.")

    sample = await rig.sample(name, point.ruler_time)
    ruler = points.add_point(
        name, sensor, (sample.raw, level), rim, noise=sample.noise, same_sitting=_was_calibrated_recently(config)
    )
    levels = [ruler_level for _, ruler_level in ruler]
    for ruler_level in levels:  # The first point may have been stored before the rim was known.
        points.check_level(sensor, ruler_level, rim)

    speed = points.level_speed(sample, level, ruler)
    if speed > _MAX_LEVEL_SPEED * (rim or max(levels)):
        raise JobError(
            f"{name} is moving by about {speed:.2g} {sensor.unit} a second, which is too quick for a ruler. "
            "Close the tank's outlet, wait until the level stands still, and try again."
        )
    return calibrated(config, name, rim, ruler, sample.noise)


def _replace_file(old: Config, new: Config) -> Path | None:
    """Write the new text, with the old file's line endings and permissions. Return the backup, if one was made."""
    file = _real_file(old)
    if read_text(file) != old.text:
        raise JobError(f"{old.path} was edited during the calibration, and is left as it is. Calibrate again.")
    if new.text == old.text:
        return None
    old_content = file.read_bytes()
    new_text = new.text.replace("\n", "\r\n") if b"\r\n" in old_content else new.text
    backup = spare_name(file, "old")
    for path, content in ((backup, old_content), (file, new_text.encode())):
        with replacing(path) as partial:
            partial.touch(0o600)  # It stays private until it has the old file's mode, since a webhook is a secret.
            partial.write_bytes(content)
            shutil.copymode(file, partial)
    return backup


def _was_calibrated_recently(config: Config) -> bool:
    """Each calibration leaves a backup such as rig.old-1.toml, so the backups' ages tell when the last one was."""
    file = _real_file(config)
    backups = file.parent.glob(f"{glob.escape(file.stem)}.old-*")
    return any(0 <= time.time() - backup.stat().st_mtime < _SAME_SITTING_SECONDS for backup in backups)


def _real_file(config: Config) -> Path:
    """Follow a symbolic link, so that the link survives and its target is what gets replaced."""
    return config.path.resolve() if config.path.is_symlink() else config.path
