"""Programs that steer a rig through the daemon: `calibrate`, `collect`, `hil` and `campaign`.

None of them begins on a rig whose last trip nobody has looked into.
"""

import shlex

from controller.config.model import Config
from controller.errors import JobError
from controller.records.state_file import load_state


class Tripped(JobError):
    """A command could not start or finish, because the rig is tripped."""

    exit_status = 3


def refuse_if_tripped(config: Config) -> None:
    if trip := load_state(config).trip:
        raise Tripped(f"the rig is tripped: {trip}. {how_to_reset(config)}")


def how_to_reset(config: Config) -> str:
    return f"Once the cause has gone, clear the trip with `wdpc reset {shlex.quote(str(config.path))}`."
