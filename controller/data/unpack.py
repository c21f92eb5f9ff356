"""Unpacks a workbook, .mat, JSON, NumPy, Parquet or TDMS file into a folder, under limits on memory and time.

`controller.data.formats` runs this as `python -m controller.data.unpack KIND FILE FOLDER`. It leaves a JSON file named
`listing` in the folder. Beside that it leaves, for a workbook, a file for each sheet with a line of JSON for each row.
For the other kinds it leaves an .npy file for each vector that it finds among the file's nested variables.
"""

import json
import re
import resource
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.data.table import INSTALL_EXTRA, MOST_BYTES, MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Signal, too_large
from controller.encoding import open_text
from controller.errors import UserError

Address = tuple[str, ...]  # The names that lead to a variable, such as ("log", "level").

_LIMITS = {resource.RLIMIT_DATA: 1_500_000_000, resource.RLIMIT_CPU: 120, resource.RLIMIT_CORE: 0}  # bytes, s, bytes
_MOST_SHEETS = 50
_MOST_DEPTH = 6  # Structures are opened to this depth.
_MOST_RUNS = 100  # A longer array of structures holds one sample in each, and a shorter one a whole run in each.
_LONGEST_TEXT = 200  # Text in a vector is cut to this many characters.

# Simulink, ControlDesk and pandas keep values in a field with a general name, and their real names beside it.
_VALUE_FIELDS = ("data", "values", "value")
_LABEL_FIELDS = ("name", "label", "title", "path", "blockname")
_COLUMN_NAME_FIELDS = ("colheaders", "names", "labels", "columns", "header", "headers")


@dataclass
class _VectorFinder:
    """Walks through nested variables, yields their vectors, and notes what it could not read."""

    unread: list[str] = field(default_factory=list)
    objects_need_extra: bool = False  # True if the file holds MATLAB objects, and the library for them is missing.

    def find(self, address: Address, value: Any) -> Iterator[Signal]:
        """Yield the vectors within a variable of any kind."""
        name = ".".join(address)
        if len(address) + name.count("{") > _MOST_DEPTH:
            self.unread.append(f"{name} (nested over {_MOST_DEPTH} deep)")
        elif isinstance(value, dict):
            yield from self._in_fields(address, value)
        elif hasattr(value, "columns"):
            yield from self._in_data_frame(address, value)
        elif type(value) is not np.ndarray:
            self.unread.append(f"{name} (a {getattr(value, 'classname', None) or 'MATLAB'} object)")
        elif _is_struct(value):
            yield from self._in_structs(address, value)
        elif value.dtype.kind == "c" or value.squeeze().ndim > 2:
            self.unread.append(f"{name} (complex, or of over two dimensions)")
        elif value.squeeze().ndim == 2 and min(value.squeeze().shape) > MOST_COLUMNS:
            self.unread.append(f"{name} (too large: over {MOST_COLUMNS} columns)")
        elif value.dtype.kind == "O" and any(np.size(cell) > 1 or _is_struct(cell) for cell in value.flat):
            for number, cell in enumerate(value.ravel()[:_MOST_RUNS], 1):  # This is a MATLAB cell array.
                yield from self.find((*address[:-1], f"{address[-1]}{{{number}}}"), cell)
        elif value.size > 1 or (value.size == 1 and value.dtype.kind not in "OSUT"):  # A lone text is only a label.
            yield from _matrix_columns(address, value)

    def _in_structs(self, address: Address, structs: NDArray[Any]) -> Iterator[Signal]:
        names = structs.dtype.names or ()
        if structs.size > _MOST_RUNS or not structs.dtype.hasobject:
            for name in names:
                yield from self.find((*address, name), structs[name])
            return
        for number, struct in enumerate(structs.ravel(), 1):
            own_address = address if structs.size == 1 else (*address[:-1], f"{address[-1]}({number})")
            yield from self._in_fields(own_address, {name: struct[name] for name in names})

    def _in_fields(self, address: Address, fields: dict[str, Any]) -> Iterator[Signal]:
        found = {name: list(self.find((*address, name), value)) for name, value in fields.items()}
        values = {name.casefold(): value for name, value in fields.items()}
        vectors = {name.casefold(): own for name, own in found.items()}
        _add_labels(address, values, vectors)
        if _is_struct(values.get("x")) and _is_struct(values.get("y")):
            # ControlDesk keeps the times of the signals in Y apart from them, in X. They must count as enclosing Y.
            for time in (vector for vector in vectors["x"] if vector.name.endswith(".Data")):
                time.group, time.stated_unit = address, time.stated_unit or "s"
        for own in found.values():
            yield from own

    def _in_data_frame(self, address: Address, frame: Any) -> Iterator[Signal]:
        """A MATLAB table or a Parquet file arrives as a pandas DataFrame. Its index becomes its first column."""
        units = list(frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or ())
        is_numbered = [*map(str, frame.columns)] == [*map(str, range(frame.shape[1]))]
        if frame.index.names != [None] or frame.index.dtype.kind in "mMf":
            frame, units = frame.reset_index(allow_duplicates=True), ["", *units]
        for place, (title, column) in enumerate(frame.items()):
            name = f"column {place + 1}" if is_numbered and str(title).isdecimal() else str(title)
            if column.dtype.kind == "M" and column.dt.tz:
                column = column.dt.tz_convert(None)
            values = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else column.to_numpy()
            for vector in self.find((*address, name), values):
                if not vector.stated_unit and len(units) == frame.shape[1]:
                    vector.stated_unit = units[place]
                yield vector


def _is_struct(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


def _text(value: Any) -> str:
    """Return a variable's one value as text, or nothing if it has several."""
    return str(value.item()).strip() if isinstance(value, np.ndarray) and value.size == 1 else ""


def _matrix_columns(address: Address, value: NDArray[Any]) -> Iterator[Signal]:
    """Yield a vector as it is, and a matrix as vectors along its longer side, with names such as `log(:,2)`."""
    matrix = np.atleast_2d(value.squeeze())
    columns = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
    for number, column in enumerate(columns, 1):
        suffix, group = (f"(:,{number})", address) if len(columns) > 1 else ("", address[:-1])
        vector = Signal(
            ".".join(address) + suffix, aliases=(address[-1] + suffix,), group=group, cells=_as_floats_or_text(column)
        )
        if column.dtype.kind in "mM":
            vector.stated_unit, vector.is_time = "s", True
        if number == len(columns) == 2 and columns.dtype.kind == "f" and (np.diff(columns[0]) > 0).all():
            vector.aliases += (address[-1],)  # Simulink saves a signal as a matrix of its times and its values.
        yield vector


def _as_floats_or_text(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind in "mM":  # Durations and dates become seconds.
        zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return np.asarray((values - zero) / np.timedelta64(1, "s"))
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    cells = (cell.item() if isinstance(cell, np.ndarray) and cell.size else cell for cell in values)
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells)
    return np.array(["" if text == "[]" else text[:_LONGEST_TEXT] for text in texts])


def _add_labels(address: Address, values: dict[str, Any], vectors: dict[str, list[Signal]]) -> None:
    """Give the vectors in a structure's field of values the names and the unit that its other fields hold."""
    labels = [text for name in _LABEL_FIELDS if (text := _text(values.get(name)))]
    name_lists = [label.split(",") for label in labels]
    name_lists += [[*map(str, vectors[name][0].cells)] for name in _COLUMN_NAME_FIELDS if vectors.get(name)]
    for columns in (vectors.get(name, []) for name in _VALUE_FIELDS):
        for place, vector in enumerate(columns):
            vector.stated_unit = vector.stated_unit or _text(values.get("unit", values.get("units")))
            vector.aliases += tuple(names[place] for names in name_lists if len(names) == len(columns))
        if len(columns) == 1:
            columns[0].aliases += tuple(part for label in labels for part in re.split(r"[/\\]", label))
            # The values in `level.Data` or in `level.signals.values` are the level.
            columns[0].aliases += tuple(name for name in address if name != "signals")[-1:]


def _read_mat(path: Path, finder: _VectorFinder) -> Iterator[Signal]:
    """SciPy reads plain variables. Version 7.3, tables and timetables need mat-io, which is an optional extra."""
    from scipy import io

    is_version_73 = io.matlab.matfile_version(path)[0] == 2
    variables, names = {}, None
    if not is_version_73:
        with suppress(TypeError):  # SciPy cannot list the variables of a file that has MATLAB objects.
            # The `mode` and `reason` of an export are never data, and cell arrays are by far the slowest to read.
            names = [name for name, _, kind in io.whosmat(path) if kind != "cell" or name not in ("mode", "reason")]
        variables = io.loadmat(path, variable_names=names)
    if names is None or "__function_workspace__" in names:  # MATLAB keeps its objects in this variable.
        try:
            from matio import load_from_mat

            variables = load_from_mat(path, add_table_attrs=True)
        except Exception as error:  # The plain variables beside an object that cannot be read are still of use.
            if is_version_73:
                raise
            finder.objects_need_extra = isinstance(error, ImportError)
    return finder.find((), {name: value for name, value in variables.items() if not name.startswith("__")})


def _read_numpy(path: Path, finder: _VectorFinder) -> Iterator[Signal]:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return finder.find(("data",), loaded)
    arrays = {}
    for name in loaded:
        try:
            arrays[name] = loaded[name]
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            finder.unread.append(f"{name} (pickled objects, which are never opened)")
    return finder.find((), arrays)


def _read_json(path: Path, finder: _VectorFinder) -> Iterator[Signal]:
    with path.open("rb") as file:
        text = open_text(file).read()
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":  # Extra data means that the file has a record on each line.
            raise
        document = [_json_line(line) for line in text.split("\n") if line.strip()]
    arrays = _json_as_arrays(document)
    return finder.find(() if isinstance(arrays, dict) else ("data",), arrays)


def _json_line(line: str) -> Any:
    """A line that was cut short or garbled gives None, which stands for a sample with no values."""
    with suppress(json.JSONDecodeError):
        return json.loads(line.rstrip(", "))


def _json_as_arrays(value: Any) -> Any:
    """Turn a JSON value into arrays within dicts. A list of records becomes a dict of columns."""
    if isinstance(value, dict):
        if all(name.isdecimal() and not isinstance(item, dict | list) for name, item in value.items()):
            return _json_as_arrays(list(value.values()))  # pandas keys a column's values by their row.
        return {name: _json_as_arrays(item) for name, item in value.items()}
    items = value if isinstance(value, list) else [value]
    if records := [item for item in items if isinstance(item, dict)]:
        if len(items) <= _MOST_RUNS and any(isinstance(item, list) for item in records[0].values()):
            return {str(number): _json_as_arrays(run) for number, run in enumerate(records, 1)}
        names = dict.fromkeys(name for record in records for name in record)
        rows = [item if isinstance(item, dict) else {} for item in items]
        return {name: _json_as_arrays([row.get(name) for row in rows]) for name in names}
    cells = np.array(items, object)
    if all(cell is None or isinstance(cell, int | float) for cell in cells.flat):
        return cells.astype(float)
    return np.where(np.equal(cells, np.array(None)), "", cells).astype(str)


def _read_parquet(path: Path, finder: _VectorFinder) -> Iterator[Signal]:
    from pyarrow import parquet

    file = parquet.ParquetFile(path, pre_buffer=False)
    rows, columns = file.metadata.num_rows, file.metadata.num_columns
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise too_large(path, f"{rows:,} rows of {columns} columns")
    return finder.find((), file.read(use_threads=False, use_pandas_metadata=True).to_pandas(use_threads=False))


def _read_tdms(path: Path, finder: _VectorFinder) -> Iterator[Signal]:
    """A channel that is a waveform has a start and a step, from which a vector of its times is made."""
    from nptdms import TdmsFile

    channels = [channel for group in TdmsFile.read(path).groups() for channel in group.channels() if len(channel)]
    first_start = min((c.properties["wf_start_time"] for c in channels if "wf_start_time" in c.properties), default=0)
    extents = {(c.properties.get("wf_start_time"), c.properties.get("wf_start_offset"), len(c)) for c in channels}
    # LabVIEW gives plain arrays a step of 1. That becomes a sample time, which a time channel or a flag overrules.
    are_plain_arrays = len(extents) == 1 and {channel.properties.get("wf_increment") for channel in channels} == {1}
    clocks = [Signal("wf_increment", stated_unit="s", cells=np.ones(1))] if are_plain_arrays else []
    for channel in channels:
        properties = channel.properties
        for vector in finder.find((channel.group_name, channel.name), channel[:]):
            vector.stated_unit = vector.stated_unit or str(properties.get("unit_string", ""))
            if properties.get("wf_increment") and not (vector.is_time or are_plain_arrays):
                time = properties.get("wf_start_offset", 0) + properties["wf_increment"] * np.arange(len(channel))
                if "wf_start_time" in properties:
                    time = time + (properties["wf_start_time"] - first_start) / np.timedelta64(1, "s")
                name, unit = f"{vector.name}.wf_increment", str(properties.get("wf_xunit_string") or "s")
                vector.clock = Signal(name, stated_unit=unit, group=(name,), cells=time)
                clocks.append(vector.clock)
            yield vector
    yield from clocks


_READERS = {"mat": _read_mat, "json": _read_json, "numpy": _read_numpy, "parquet": _read_parquet, "tdms": _read_tdms}


def _unpack_vectors(kind: str, path: Path, folder: Path) -> dict[str, Any]:
    """Save each vector's cells under its number, and return the listing."""
    finder, size = _VectorFinder(), 0
    vectors: list[Signal] = []
    for column, vector in enumerate(_READERS[kind](path, finder)):
        size += vector.cells.nbytes
        if column == MOST_COLUMNS:
            raise too_large(path, f"over {MOST_COLUMNS} columns")
        if len(vector.cells) > MOST_ROWS:
            raise too_large(path, f"{vector.name!r} has {len(vector.cells):,} rows")
        if size > MOST_BYTES:
            raise too_large(path, f"over {MOST_BYTES // 10**6} MB when unpacked")
        np.save(folder / f"{column}.npy", vector.cells, allow_pickle=False)
        vectors.append(vector)
    return {
        "signals": [
            {name: getattr(vector, name) for name in ("name", "stated_unit", "aliases", "group", "is_time")}
            for vector in vectors
        ],
        "clocks": [(column, vectors.index(vector.clock)) for column, vector in enumerate(vectors) if vector.clock],
        "unread": ", ".join(finder.unread[:5]),
        "objects_need_extra": finder.objects_need_extra,
    }


def _unpack_workbook(path: Path, folder: Path) -> dict[str, Any]:
    """Save each sheet's rows under its number, and return the listing."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)  # Given a path, the library would go by its extension.
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet][:_MOST_SHEETS]
    cells = size = 0
    for number, title in enumerate(titles):
        sheet = book.get_sheet_by_name(title)
        rows, columns = (index + 1 for index in sheet.end or (-1, -1))
        cells += rows * columns
        if rows > MOST_ROWS or cells > MOST_CELLS:
            raise too_large(path, f"{rows:,} rows of {columns:,} columns")
        with (folder / str(number)).open("w") as out:
            for row in sheet.iter_rows() if rows else ():
                indent = [""] * (columns - len(row))  # The library leaves out the empty columns on the left.
                size += out.write(json.dumps([*indent, *map(_cell_as_text, row)]) + "\n")
                if size > MOST_BYTES:
                    raise too_large(path, f"over {MOST_BYTES // 10**6} MB when unpacked")
    return {"sheets": titles}


def _cell_as_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being mistaken for a thousand.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return str(int(value) if isinstance(value, bool) else value)


def unpack(path: Path, kind: str, folder: Path) -> None:
    """Fill the folder. A damaged file raises its library's own error, which the caller reads from standard error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            listing = _unpack_workbook(path, folder) if kind == "workbook" else _unpack_vectors(kind, path, folder)
    except UserError as error:
        listing = {"refusal": str(error)}
    except ModuleNotFoundError:
        listing = {"refusal": f"{path}: to read this kind of file, {INSTALL_EXTRA}."}
    (folder / "listing").write_text(json.dumps(listing))


if __name__ == "__main__":
    for limit, most in _LIMITS.items():
        soft, hard = resource.getrlimit(limit)
        resource.setrlimit(limit, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))
    unpack(Path(sys.argv[2]), sys.argv[1], Path(sys.argv[3]))
