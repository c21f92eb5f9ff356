"""Writes the results that a user asks for, such as exports and reports, without ever destroying someone's work.

Beside each result lies a hidden "stamp" file, which holds the name of the command that wrote it and a digest of its
content. A command may replace a file only if it wrote that file, and nobody has changed it since. It refuses any other
file before it starts. If such a file turns up while the command works, the file is kept under another name.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.errors import UserError
from controller.files import holds_nothing, replacing, spare_name

_STAMP_VERSION = 1

# The results of this command are only samples, so any other command may replace them.
_SAMPLE_COMMAND = "demo"

# This is the remedy that `claim` offers for a command that writes into a folder.
ANOTHER_FOLDER = "Name another folder with --out"


def claim(path: Path, command: str, remedy: str = "Choose another name") -> None:
    """Raise UserError unless `command` may write `path`. Call it before the work, so that none is done in vain."""
    if not _may_replace(path, command):
        cause = "has been changed, or is another command's" if is_stamped(path) else "exists already"
        raise UserError(f"{path}: it {cause}, and would be lost. {remedy}, or move it away.")


@contextmanager
def writing(path: Path, command: str) -> Iterator[Path]:
    """Yield a temporary path to write to. It then replaces `path` whole, and is stamped as `command`'s result."""
    with replacing(path) as partial:
        yield partial
        _keep_if_not_ours(path, command)
        # The stamp also keeps the old digest, in case the power fails before the new content is in place.
        _write_stamp(path, command, [file for file in (partial, path) if file.exists()])


def discard(path: Path, command: str) -> None:
    """Free the name: remove the file if it is `command`'s own, and otherwise put it aside."""
    _keep_if_not_ours(path, command)
    path.unlink(missing_ok=True)
    _stamp_path(path).unlink(missing_ok=True)


def stamp(path: Path, command: str) -> None:
    """Mark a file that another process has just written for `command`."""
    _write_stamp(path, command, [path])


def is_stamped(path: Path) -> bool:
    """Whether some command once wrote this file. It may have been changed since."""
    return os.path.lexists(_stamp_path(path))


def _keep_if_not_ours(path: Path, command: str) -> None:
    """Rename a file that `command` may not replace, and tell the user where it has gone."""
    if not _may_replace(path, command):
        aside = path.rename(spare_name(path, "earlier"))
        print(f"{path} may hold someone's work, and is kept as {aside}", file=sys.stderr)


def _may_replace(path: Path, command: str) -> bool:
    if holds_nothing(path):
        return True
    if path.is_symlink() or not path.is_file():
        return False
    try:
        stored = json.loads(_stamp_path(path).read_bytes())
        is_own_result = stored["version"] == _STAMP_VERSION and stored["command"] in (command, _SAMPLE_COMMAND)
        return is_own_result and _digest(path) in stored["sha256"]
    except (OSError, ValueError, LookupError, TypeError):  # The stamp is missing or damaged.
        return False


def _write_stamp(path: Path, command: str, contents: list[Path]) -> None:
    """Record that `command` wrote `path`, and that the content of any of the files in `contents` counts as its own."""
    digests = [_digest(file) for file in contents]
    with replacing(_stamp_path(path)) as partial:
        partial.write_text(json.dumps({"version": _STAMP_VERSION, "command": command, "sha256": digests}))


def _stamp_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.wdpc")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
