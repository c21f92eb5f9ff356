"""The two errors that end a command with a message instead of a traceback, and helpers that prepare such messages."""

import re
import shlex
from pathlib import Path

# This finds the start of a quoted command that lacks its file, such as `wdpc reset` or `wdpc mode CONFIG off`.
# The commands demo, init and compare take no configuration.
_COMMAND_WITHOUT_PATH = re.compile(r"`wdpc (?!demo|init|compare)([a-z]+)(?: CONFIG\b|(?=`))")

# These are the control codes, the line separators, and the marks that reverse the direction of writing.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out each character that could steer a terminal or begin a new line. An escape becomes \\x1b."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0]).strip("'"), text)


def with_path(message: str, config_path: Path) -> str:
    """Put the configuration's path into each command that a message suggests, so that the user can paste it.

    Most of the program does not know how the user named the file. It writes `wdpc reset` or `wdpc mode CONFIG off`,
    and this turns those into `wdpc reset rig.toml` and `wdpc mode rig.toml off`.
    """
    return _COMMAND_WITHOUT_PATH.sub(lambda match: f"`wdpc {match[1]} {shlex.quote(str(config_path))}", message)


class _CommandError(Exception):
    def __str__(self) -> str:
        # A message may quote a file or a device, whose text must not steer the terminal.
        lines = super().__str__().split("\n")
        return "\n".join(printable(line) for line in lines)


class UserError(_CommandError):
    """The usage, the configuration or the data is wrong. The message names the file or key, the cause and a remedy."""

    exit_status = 2


class JobError(_CommandError):
    """The request was sound, but the job failed, for instance because the device did not answer."""

    exit_status = 1
