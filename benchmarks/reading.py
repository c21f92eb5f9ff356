"""Measures how the time and memory to read a data file grow with its length: `python -m benchmarks.reading`."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.table import print_header, print_row
from controller.data.columns import ChannelRequest, ReadOptions
from controller.data.load import load_files

SHORT, LONG = 10_000, 100_000  # The rows of the two recordings.


def _recording(rows: int) -> pd.DataFrame:
    pump = np.random.default_rng(0).uniform(5, 15, rows).round(7)
    level = (20 + lfilter([0, 0.1], [1, -0.95], pump - 10)).round(4)
    return pd.DataFrame({"time": np.arange(rows, dtype=float), "pump": pump, "level": level})


def _stamps(frame: pd.DataFrame, form: str) -> pd.Series:
    return pd.to_datetime(frame["time"], unit="s", origin="2025-03-14").dt.strftime(form)


def _write_dated_csv(frame: pd.DataFrame, path: Path) -> None:
    stamps = _stamps(frame, "%d.%m.%Y %H:%M:%S")
    columns = {"pump Time": stamps, "pump": frame["pump"], "level Time": stamps, "level": frame["level"]}
    pd.DataFrame(columns).to_csv(path, sep=";", decimal=",", index=False)


def _write_tags(frame: pd.DataFrame, path: Path) -> None:
    frame.assign(time=_stamps(frame, "%Y-%m-%d %H:%M:%S")).melt("time").to_csv(path, index=False)


def _write_monitor(frame: pd.DataFrame, path: Path) -> None:
    rows = zip(_stamps(frame, "%H:%M:%S.000"), frame["pump"], frame["level"], strict=True)
    path.write_text("".join(f"{stamp} -> Pump = {pump} V, Level = {level} cm\n" for stamp, pump, level in rows))


def _write_matlab_table(frame: pd.DataFrame, path: Path) -> None:
    from matio import save_to_mat

    save_to_mat(path, {"T": frame}, version="v7.3")


def _write_tdms(frame: pd.DataFrame, path: Path) -> None:
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as file:
        file.write_segment([ChannelObject("Run", name, column.to_numpy()) for name, column in frame.items()])


FORMATS = {  # Each has the name of its file, and the function that writes it.
    "CSV": ("plain.csv", lambda frame, path: frame.to_csv(path, index=False)),
    "CSV with dates for each channel": ("dated.csv", _write_dated_csv),
    "a historian's tags": ("tags.csv", _write_tags),
    "Arduino's monitor": ("monitor.txt", _write_monitor),
    ".xlsx": ("book.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "a MATLAB 7.3 table": ("table.mat", _write_matlab_table),
    "TDMS": ("run.tdms", _write_tdms),
    "Parquet": ("run.parquet", pd.DataFrame.to_parquet),
}


def _seconds_and_megabytes() -> tuple[float, float]:
    """Return the processor time and peak memory of this process and of the child that unpacks a binary file."""
    own, child = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    # This process's ru_maxrss would include its parent's memory at the fork.
    own_peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return own.ru_utime + own.ru_stime + child.ru_utime + child.ru_stime, (own_peak + child.ru_maxrss) / 1024


def _read_and_print_cost(path: Path) -> None:
    """This runs in a new process for each file, since the peak memory of a process never falls."""
    before = _seconds_and_megabytes()
    requests = [ChannelRequest("pump", "pump", True, ""), ChannelRequest("level", "level", False, "")]
    rows = len(load_files([path], requests, ReadOptions(None, None, "--sample-time")).rows)
    print(json.dumps([rows, *np.subtract(_seconds_and_megabytes(), before)]))


def main() -> None:
    print_header("file", f"{LONG:,} rows take", f"ratio to {SHORT:,}", "added memory", f"ratio to {SHORT:,}")
    with tempfile.TemporaryDirectory() as folder:
        for title, (name, write) in FORMATS.items():
            path, costs = Path(folder) / name, {}
            for rows in (SHORT, LONG):
                write(_recording(rows), path)
                printed = subprocess.check_output([sys.executable, "-m", "benchmarks.reading", path])
                rows_read, *costs[rows] = json.loads(printed)
                assert rows_read == rows, f"{title}: {rows_read} of {rows} rows were read"
            seconds, megabytes = costs[LONG]
            slower, larger = np.divide(costs[LONG], costs[SHORT])
            print_row(title, f"{seconds:.1f} s", f"{slower:.1f}", f"{megabytes:.0f} MB", f"{larger:.1f}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _read_and_print_cost(Path(sys.argv[1]))
    else:
        main()
