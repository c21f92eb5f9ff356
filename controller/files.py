"""How the program writes files, and where it finds those that it ships with.

A file is written whole or not at all. It takes on the group and the group's rights of its folder, because the service
and its operators are different users who work in the same folder.

A result that a user asks for, such as an export, must never destroy someone's work. So beside each result lies a hidden
"stamp" file, with the name of the command that wrote it and a digest of its content. A command may replace a result
only if it wrote that result, and nobody has changed it since.
"""

import contextlib
import hashlib
import itertools
import json
import os
import shlex
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from controller.errors import UserError

# This is the version of the stamp files' format.
_STAMP_VERSION = 1

# This is the remedy that `claim` offers for a command that writes into a folder.
ANOTHER_FOLDER = "Name another folder with --out"


def shipped_path(name: str) -> Path:
    """Return the place of a file or folder that comes with the program, such as "config/demo.toml".

    A wheel carries `config/` and `systemd/` inside the package, and a checkout has them beside it.
    """
    package = Path(__file__).parent
    in_wheel = package / "_shipped"
    return (in_wheel if in_wheel.exists() else package.parent) / name


def shipped_text(name: str) -> str:
    """Return the text of a file that comes with the program."""
    return shipped_path(name).read_text(encoding="utf-8")


@contextlib.contextmanager
def replacing(path: Path, partial: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to `path` when the block ends without an error.

    After a failure or a power cut, `path` has its old content. `partial` names the temporary file, if that matters.
    """
    if not path.parent.is_dir() or path.is_dir():
        cause = "is a folder" if path.is_dir() else f"its folder {path.parent} does not exist"
        raise UserError(f"{path}: {cause}. Name a file in an existing folder.")
    partial = partial or path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        share(partial)
        _flush_to_disk(partial)
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)  # The user has never heard of the temporary file.
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # Some network file systems cannot flush a folder.
        _flush_to_disk(path.parent)


def holds_nothing(path: Path) -> bool:
    """Whether writing to `path` would lose nothing: it is absent, or an empty file such as a full disk leaves."""
    if not os.path.lexists(path):
        return True
    return path.is_file() and not path.is_symlink() and path.stat().st_size == 0


def spare_name(path: Path, label: str) -> Path:
    """Return the first unused name beside `path` with this label. For data.csv, that may be data.LABEL-1.csv."""
    names = (path.with_stem(f"{path.stem}.{label}-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def make_folder(folder: Path) -> None:
    """Make a folder and any parents that are missing, and share each like the folder that it is in."""
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        missing.mkdir(exist_ok=True)
        share(missing)


def share(path: Path) -> None:
    """Let everyone who may write in a new file's folder use that file, whoever made it and with whatever umask.

    `path` may also be a new folder. What root makes in another user's folder is given to that user.
    """
    # An error means that the file is somebody else's, or that its file system has no owners. It then stays as it is.
    with contextlib.suppress(OSError):
        folder, file = path.absolute().parent.stat(), path.lstat()
        is_folder = stat.S_ISDIR(file.st_mode)
        in_public_folder = folder.st_mode & stat.S_ISVTX  # The sticky bit marks a folder such as /tmp.
        is_link = stat.S_ISLNK(file.st_mode) or (file.st_nlink > 1 and not is_folder)
        if in_public_folder or is_link:
            return

        # The service's sandbox forbids changing an owner or a folder's setgid bit, so only what is missing is set.
        made_by_root = os.geteuid() == 0 and file.st_uid == 0
        group_may_write = folder.st_mode & stat.S_IWGRP
        if made_by_root and folder.st_uid != 0:
            os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)
        elif group_may_write and file.st_gid != folder.st_gid:
            os.chown(path, -1, folder.st_gid, follow_symlinks=False)
        group_rights = stat.S_IRWXG | stat.S_ISGID if is_folder else stat.S_IRGRP | stat.S_IWGRP
        if group_may_write and group_rights & ~file.st_mode:
            path.chmod(stat.S_IMODE(file.st_mode) | group_rights)


def how_to_share(folder: Path) -> str:
    """Return the remedy for a folder in which one user's files shut another out, as a sentence for a message."""
    place = shlex.quote(str(folder.absolute()))
    return f"If it is the service's, `sudo chown -R wdpc:wdpc {place}; sudo chmod -R ug+rwX {place}` gives it back"


def _flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def claim(path: Path, command: str, remedy: str = "Choose another name") -> None:
    """Raise UserError unless `command` may write `path`. Call it before the work, so that none is done in vain."""
    if not _may_replace(path, command):
        cause = "has been changed, or is another command's" if is_stamped(path) else "exists already"
        raise UserError(f"{path}: it {cause}, and would be lost. {remedy}, or move it away.")


@contextlib.contextmanager
def writing(path: Path, command: str) -> Iterator[Path]:
    """Yield a temporary path to write to. It then replaces `path` whole, and is stamped as `command`'s result."""
    with replacing(path) as partial:
        yield partial
        _keep_if_not_ours(path, command)
        # The stamp also keeps the old digest, in case the power fails before the new content is in place.
        stamp(path, command, partial)


def discard(path: Path, command: str) -> None:
    """Free the name: remove the file if it is `command`'s own, and otherwise put it aside."""
    _keep_if_not_ours(path, command)
    path.unlink(missing_ok=True)
    _stamp_path(path).unlink(missing_ok=True)


def stamp(path: Path, command: str, *coming: Path) -> None:
    """Record that `command` wrote `path`. The content of each file in `coming`, which will replace it, counts too."""
    digests = [_digest(file) for file in (*coming, path) if file.exists()]
    with replacing(_stamp_path(path)) as partial:
        partial.write_text(json.dumps({"version": _STAMP_VERSION, "command": command, "sha256": digests}))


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
        # The demo's results are only samples, so any command may replace them.
        is_own_result = stored["version"] == _STAMP_VERSION and stored["command"] in (command, "demo")
        return is_own_result and _digest(path) in stored["sha256"]
    except (OSError, ValueError, LookupError, TypeError):  # The stamp is missing or damaged.
        return False


def _stamp_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.wdpc")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
