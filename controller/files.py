"""Writes files whole or not at all, and so that everyone who shares their folder can use them."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from controller.errors import UserError


@contextlib.contextmanager
def replacing(path: Path, partial: Path | None = None) -> Iterator[Path]:
    """A place to write `path`'s new content. A failure or a power cut leaves the old content."""
    if not path.parent.is_dir() or path.is_dir():
        cause = "is a folder" if path.is_dir() else f"its folder {path.parent} does not exist"
        raise UserError(f"{path}: {cause}. Name a file in an existing folder.")
    partial = partial or path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        share(partial)
        _sync(partial)
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # some network file systems cannot
        _sync(path.parent)


def share(path: Path) -> None:
    """Give a new file or folder its parent's group and that group's rights, whoever made it and with whatever umask.

    What root makes in another user's folder goes to that user. A public folder such as /tmp is shared with nobody.
    """
    with contextlib.suppress(OSError):  # the file is somebody else's, or its file system has no owners
        folder, file = path.absolute().parent.stat(), path.lstat()
        is_folder = stat.S_ISDIR(file.st_mode)
        if folder.st_mode & stat.S_ISVTX or not (is_folder or (stat.S_ISREG(file.st_mode) and file.st_nlink == 1)):
            return
        if os.geteuid() == file.st_uid == 0:
            os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)
        if folder.st_mode & stat.S_IWGRP:
            os.chown(path, -1, folder.st_gid, follow_symlinks=False)
            rights = stat.S_IRWXG | stat.S_ISGID if is_folder else stat.S_IRGRP | stat.S_IWGRP
            path.chmod(stat.S_IMODE(file.st_mode) | rights)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
