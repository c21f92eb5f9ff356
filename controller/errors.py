"""Failures that end a command with a message instead of a traceback."""

import re
import shlex
from pathlib import Path

_COMMAND = re.compile(r"`wdpc (?!demo|init|compare)([a-z]+)(?: CONFIG\b|(?=`))")


def with_path(message: str, config: Path) -> str:
    """Make each `wdpc reset` or `wdpc mode CONFIG off` in a message a command that can be pasted."""
    return _COMMAND.sub(lambda found: f"`wdpc {found[1]} {shlex.quote(str(config))}", message)


class UserError(Exception):
    """Wrong usage, configuration or data. The message names the file or key, the cause and the remedy."""

    exit_status = 2


class JobError(Exception):
    """The request was sound, but the job failed."""

    exit_status = 1
