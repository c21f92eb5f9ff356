"""Binary formats, which a process of its own unpacks: their libraries trust the sizes in a file, and can crash."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import numpy as np

from controller.data.layout import lay_out
from controller.data.limits import too_large
from controller.data.signals import QUOTED, TEXT, Signal, Table, Wanted
from controller.data.tags import is_value_column
from controller.errors import UserError

_EXTRA = "formats"
_KINDS = {
    "workbook": ("workbook", "Save it again with no password, as .xlsx or CSV."),
    "mat": (".mat file", "In MATLAB, save plain vectors: save('data.mat', 'time', 'pump', 'level', '-v7')."),
    "numpy": ("NumPy file", "Save plain arrays: numpy.savez('data.npz', time=time, pump=pump, level=level)."),
    "parquet": ("Parquet file", "Write it again, with a column of numbers for each channel."),
    "tdms": ("TDMS file", "Write it again, or export it as CSV."),
}


def _unpack(path: Path, kind: str, folder: Path) -> str:
    """Empty, or why it failed."""
    command = [sys.executable, "-P", "-m", "controller.data.worker", kind, str(path), str(folder)]
    root = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]))
    environment = {**os.environ, "PYTHONPATH": root, "OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, check=False)
    said = done.stderr.decode(errors="replace").strip()
    if done.returncode and (
        re.search("memory allocation|MemoryError|limit exceeded", said) or done.returncode == -signal.SIGXCPU
    ):
        raise too_large(path, "unpacking it takes too much memory or time, unless it is damaged")
    return ("".join(said.splitlines()[-1:])[: 2 * QUOTED] or "it is damaged") if done.returncode else ""


@contextmanager
def read_binary(path: Path, kind: str, wanted: Sequence[Wanted]) -> Iterator[list[Table]]:
    name, remedy = _KINDS[kind]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if cause := _unpack(path, kind, folder):
            raise UserError(f"{path}: not a readable {name} ({cause}). {remedy}")
        listing = json.loads((folder / "listing").read_text())
        if "too_large" in listing:
            raise too_large(path, listing["too_large"])
        if "needs_extra" in listing:
            raise UserError(f"{path}: to read this {name}, install the extra: {_install_command()}")
        if "sheets" in listing:
            files = [stack.enter_context((folder / str(i)).open()) for i in range(len(listing["sheets"]))]
            yield _sheets(path, dict(zip(listing["sheets"], files, strict=True)), wanted)
            return
        table = Table(str(path), _signals(listing["signals"], folder), place="row")
        if listing["lacks_extra"]:
            table.hint = f"It holds MATLAB objects. If they are tables or timetables, run: {_install_command()}"
        elif listing["unread"]:
            table.hint = f"Not read: {listing['unread']}. {remedy}"
        yield [table]


def _install_command() -> str:
    """No package index has this project, so the command names the folder that it was installed from."""
    package = distribution("weight-dpc")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    folder = Path(unquote(urlparse(origin.get("url", "")).path))
    if "dir_info" in origin and os.path.isfile(folder / "pyproject.toml"):
        wanted = ["-e"] * origin["dir_info"].get("editable", False) + [f"{folder}[{_EXTRA}]"]
    else:  # the folder is gone, or it was a wheel: the extra's own packages
        needs = (requirement.partition(";") for requirement in package.requires or ())
        wanted = [name.strip() for name, _, marker in needs if _EXTRA in marker]
    return shlex.join([sys.executable, "-m", "pip", "install", *wanted])


def _signals(entries: list[dict[str, Any]], folder: Path) -> list[Signal]:
    signals = []
    for i, entry in enumerate(entries):
        cells = np.load(folder / f"{i}.npy", allow_pickle=False)
        signal = Signal(entry["name"], i, entry["unit"], tuple(entry["aliases"]), group=tuple(entry["group"]))
        signal.is_time = entry["is_time"]
        signals.append(signal.holding(cells.astype(TEXT) if cells.dtype.kind == "U" else cells))
    named = {signal.name: signal for signal in signals}
    for signal, entry in zip(signals, entries, strict=True):
        signal.clock = named.get(entry["clock"])
    return signals


def _sheets(path: Path, sheets: dict[str, Any], wanted: Sequence[Wanted]) -> list[Table]:
    tables, refusals = [], []
    for title, lines in sheets.items():
        source = f"{path}, sheet {title!r}" if len(sheets) > 1 else str(path)
        try:
            tables.append(lay_out(source, enumerate(map(json.loads, lines), 1), wanted, "", "row"))
            tables[-1].sheet = title
            for value in filter(is_value_column, tables[-1].signals):  # a sheet for each tag
                value.aliases += (title,)
        except UserError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else UserError(f"{path}: holds no sheet. Export the data again.")
    return tables
