"""Opens a data file as tables. Its content decides how it is read, whatever the file is called.

Text is read in this process. Every other format is unpacked by `controller.data.unpack` in a process of its own,
because the libraries for those formats can crash or fill the memory on a damaged file.
"""

import json
import os
import re
import signal
import stat
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from controller.data.loggers import VALUE_COLUMN, split_by_tag
from controller.data.table import (
    INSTALL_EXTRA,
    LONGEST_QUOTE,
    MOST_BYTES,
    TEXT,
    ColumnChoice,
    Row,
    Signal,
    Table,
    too_large,
)
from controller.data.text import find_table, read_text
from controller.errors import UserError, printable

_SIGNATURES = {b"\xd0\xcf\x11\xe0": "workbook", b"\x93NUMPY": "numpy", b"PAR1": "parquet", b"TDSm": "tdms"}
_MAT_VERSIONS = (b"\0\1IM", b"\1\0MI", b"\0\2IM")  # The 128-byte header of a .mat file ends in one of these.
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[{\[])')
_NAME_AND_REMEDY = {
    "workbook": ("workbook", "Save it again with no password, as .xlsx or CSV."),
    "mat": (".mat file", "In MATLAB, save plain vectors: save('data.mat', 'time', 'pump', 'level', '-v7')."),
    "json": ("JSON file", "Write a list of values for each column, a list of records, or a record on each line."),
    "numpy": ("NumPy file", "Save plain arrays: numpy.savez('data.npz', time=time, pump=pump, level=level)."),
    "parquet": ("Parquet file", "Write it again, with a column of numbers for each channel."),
    "tdms": ("TDMS file", "Write it again, or export it as CSV."),
}


@contextmanager
def open_tables(path: Path, wanted: Sequence[ColumnChoice]) -> Iterator[list[Table]]:
    """Open a file as one table, or as one for each sheet. Their cells must be loaded before the context ends.

    The `wanted` columns help to find the header, and a historian's tags. Raises UserError.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise UserError(f"{path}: this is a folder, a pipe or a device. Name a data file.")
        if status.st_size > MOST_BYTES:
            raise too_large(path, f"{status.st_size / 1e6:,.0f} MB")
        with path.open("rb") as file:
            kind = _recognise(path, file)
            if kind == "text":
                file.seek(0)
                yield [split_by_tag(read_text(str(path), file, wanted), wanted)]
            else:
                with tempfile.TemporaryDirectory() as folder:
                    yield _unpacked_tables(path, kind, Path(folder), wanted)
    except FileNotFoundError:
        raise UserError(f"{path}: no such data file. Check the path, or record one with `wdpc collect`.") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from None


def _recognise(path: Path, file: BinaryIO) -> str:
    """Return "text", or one of the kinds in `_NAME_AND_REMEDY`."""
    start = file.read(128)
    if start.startswith(b"PK"):
        with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
            parts = zipfile.ZipFile(file).infolist()
            if (unpacked_size := sum(part.file_size for part in parts)) > MOST_BYTES:
                raise too_large(path, f"{unpacked_size / 1e6:,.0f} MB when unpacked")
            if any(part.filename.startswith(("xl/", "content.xml")) for part in parts):
                return "workbook"
            if any(part.filename.endswith(".npy") for part in parts):
                return "numpy"
    if _JSON_START.match(start.decode(json.detect_encoding(start), "ignore")):
        return "json"
    if start[124:] in _MAT_VERSIONS or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return "mat"  # Only the extension gives away version 4, which has no header.
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text")


def _run_unpacker(path: Path, kind: str, folder: Path) -> None:
    command = [sys.executable, "-P", "-m", "controller.data.unpack", kind, str(path), str(folder)]
    search_path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]))
    # The libraries' threads and memory pools would count against the unpacker's limit on memory.
    settings = {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, env=os.environ | settings, check=False
    )
    if done.returncode == 0:
        return
    errors = done.stderr.decode(errors="replace").strip()
    if done.returncode == -signal.SIGXCPU or re.search("memory allocation|MemoryError|limit exceeded", errors):
        raise too_large(path, "unpacking it takes too much memory or time, unless it is damaged")
    cause = errors.splitlines()[-1][: 2 * LONGEST_QUOTE] if errors else "it is damaged"
    name, remedy = _NAME_AND_REMEDY[kind]
    raise UserError(f"{path}: not a readable {name} ({cause}). {remedy}")


def _unpacked_tables(path: Path, kind: str, folder: Path, wanted: Sequence[ColumnChoice]) -> list[Table]:
    _run_unpacker(path, kind, folder)
    listing = json.loads((folder / "listing").read_text())
    if "refusal" in listing:
        raise UserError(listing["refusal"])
    if "sheets" in listing:
        return _sheets(path, listing["sheets"], folder, wanted)
    signals = []
    for column, fields in enumerate(listing["signals"]):
        cells = np.load(folder / f"{column}.npy", allow_pickle=False)
        one = Signal(column=column, **fields | {"aliases": tuple(fields["aliases"]), "group": tuple(fields["group"])})
        signals.append(one.holding(cells.astype(TEXT) if cells.dtype.kind == "U" else cells))
    for column, clock in listing["clocks"]:
        signals[column].clock = signals[clock]
    table = Table(str(path), signals, row_word="row")
    if listing["objects_need_extra"]:
        table.hint = f"It holds MATLAB objects. If they are tables or timetables, {INSTALL_EXTRA}."
    elif listing["unread"]:
        table.hint = f"Not read: {printable(listing['unread'])}. {_NAME_AND_REMEDY[kind][1]}"
    return [split_by_tag(table, wanted)]


def _sheets(path: Path, titles: list[str], folder: Path, wanted: Sequence[ColumnChoice]) -> list[Table]:
    """Return the sheets that hold a table. An empty sheet or one of notes does not stop the others from being read."""
    tables, refusals = [], []
    for number, title in enumerate(titles):
        source = f"{path}, sheet {title!r}" if len(titles) > 1 else str(path)
        try:
            table = find_table(source, _sheet_rows(folder / str(number)), wanted, row_word="row")
            table.sheet = title
            for column in table.signals:
                if column.is_called(VALUE_COLUMN):
                    column.aliases += (title,)  # A sheet may be named after the one channel whose values it holds.
            tables.append(split_by_tag(table, wanted))
        except UserError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else UserError(f"{path}: it holds no sheet. Export the data again.")
    return tables


def _sheet_rows(path: Path) -> Iterator[Row]:
    with path.open() as file:
        yield from enumerate(map(json.loads, file), 1)
