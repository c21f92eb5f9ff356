"""How the time and memory to read a data file grow with its length: `python -m benchmarks.reading`."""

import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from controller.data.load import load_files
from controller.data.pick import Request
from controller.data.timing import Timing

WEEK = 604_800


def write(path: Path, rows: int, european: bool) -> None:
    dice, level, start = np.random.default_rng(0), 20.0, datetime(2024, 1, 1)
    with path.open("w") as file:
        file.write("time;pump;level\n" if european else "time,pump,level\n")
        for row, pump in enumerate(dice.uniform(5, 15, rows)):
            cells = f"{pump:.4f};{level:.4f}\n"
            if european:
                file.write(f"{start + timedelta(seconds=row):%d.%m.%Y %H:%M:%S};{cells.replace('.', ',')}")
            else:
                file.write(f"{row},{cells.replace(';', ',')}")
            level += 0.05 * (2 * pump - level)


def measure(path: Path) -> None:
    """In a process of its own, since peak memory never falls."""
    memory, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    requests = [Request("pump", "pump", True, ""), Request("level", "level", False, "")]
    load_files([path], requests, Timing(None, None, ""))
    print(time.process_time() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 1024)


def main() -> None:
    print("| file | rows | processor time | per row, over the shorter file's | added memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, european in (("plain CSV", False), ("dates and decimal commas", True)):
            per_row = []
            for rows in (WEEK // 7, WEEK):
                write(path, rows, european)
                printed = subprocess.check_output([sys.executable, "-m", "benchmarks.reading", str(path)])
                seconds, megabytes = map(float, printed.split())
                per_row.append(seconds / rows)
                print(f"| {name} | {rows:,} | {seconds:.1f} s | {per_row[-1] / per_row[0]:.2f} | {megabytes:.0f} MB |")


if __name__ == "__main__":
    measure(Path(sys.argv[1])) if len(sys.argv) > 1 else main()
