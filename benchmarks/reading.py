"""How the time and memory to read a data file grow with its length: `python -m benchmarks.reading`."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from controller.data.columns import ChannelRequest, ReadOptions
from controller.data.load import load_files

ROWS = 10_000, 100_000
SHAPES = {  # by their writers in tests/data/saved.py
    "a_header_on_each_page": "CSV",
    "wincc_trend": "CSV with dates for each channel",
    "historian_by_tag_on_change": "a historian's tags",
    "monitor_with_labels": "Arduino's monitor",
    "a_sheet_for_each_channel": ".xlsx",
    "matlab_table": "a MATLAB 7.3 table",
    "tdms_with_a_time_channel": "TDMS",
    "parquet": "Parquet",
}


def _used() -> tuple[float, float]:
    """Processor seconds and peak megabytes, of this process and the one that unpacks a binary file."""
    both = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    # ru_maxrss would include the parent's memory at the fork.
    own = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return sum(use.ru_utime + use.ru_stime for use in both), (own + both[1].ru_maxrss) / 1024


def measure(path: Path) -> None:
    """In a process of its own, since peak memory never falls."""
    before = _used()
    requests = [ChannelRequest("pump", "pump", True, ""), ChannelRequest("level", "level", False, "")]
    rows = len(load_files([path], requests, ReadOptions(None, None, "")).rows)
    print(json.dumps([rows, *np.subtract(_used(), before)]))


def main() -> None:
    from tests.data.saved import WRITERS, Run

    print(f"| file | {ROWS[1]:,} rows take | ratio to {ROWS[0]:,} | added memory | ratio to {ROWS[0]:,} |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for shape, name in SHAPES.items():
            used = []
            for rows in ROWS:
                pump = np.random.default_rng(0).uniform(5, 15, rows).round(7)
                level = 20 + lfilter([0, 0.1], [1, -0.95], pump - 10).round(4)
                path = WRITERS[shape](Run(Path(folder), pump, level))[0]
                read, *cost = json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.reading", path]))
                assert read == rows, f"{name}: {read} of {rows} rows were read"
                used.append(cost)
            (seconds, megabytes), (slower, larger) = used[1], np.divide(used[1], used[0])
            print(f"| {name} | {seconds:.1f} s | {slower:.1f} | {megabytes:.0f} MB | {larger:.1f} |", flush=True)


if __name__ == "__main__":
    measure(Path(sys.argv[1])) if len(sys.argv) > 1 else main()
