"""Measures how long `wdpc report` takes and how large its file is, for four minutes of a run and for a week.

The daemon records the four minutes. The week is made from them by repeating their last cycles in the records.
"""

import resource
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from benchmarks.live import daemon, make_rig, simulator
from controller.cli.demo import child
from controller.records.schema import FILE_NAME

SHORT_RUN, WEEK = 240, 604_800  # These are numbers of cycles.


def lengthen(config, cycles, last=100):
    """Repeat the `last` cycles of the only recorded run, which must be at rest in them, until it has `cycles`."""
    with closing(sqlite3.connect(config.state_dir / FILE_NAME)) as database, database:
        (count,) = database.execute("SELECT count(*) FROM cycles").fetchone()
        start = count - last
        while count < cycles:
            shift = count - start
            database.execute(
                "INSERT INTO cycles SELECT run, cycle + :shift, tick + :shift, asked, mode, reason, solve_ms, cycle_ms,"
                " late_ms, numbers, unusual FROM cycles WHERE cycle >= :start AND cycle + :shift < :cycles",
                {"shift": shift, "start": start, "cycles": cycles},
            )
            count += shift


def cpu_seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure_report(config):
    """Write the report, and return its processor time in seconds and its size in megabytes."""
    path = config.folder / "report.html"
    before = cpu_seconds_of_children()
    with child(config.folder, "report", config.path, path) as report:
        assert report.process.wait() == 0
    return cpu_seconds_of_children() - before, path.stat().st_size / 1e6


def main():
    with tempfile.TemporaryDirectory() as folder:
        config = make_rig(Path(folder))
        with simulator(config, "--lockstep"), daemon(config, "--lockstep", "--steps", SHORT_RUN) as running:
            assert running.process.wait() == 0
        print("| cycles | processor time, s | size, MB |\n|---|---|---|")
        for cycles in (SHORT_RUN, WEEK):
            lengthen(config, cycles)
            seconds, megabytes = measure_report(config)
            print(f"| {cycles:,} | {seconds:.1f} | {megabytes:.1f} |")


if __name__ == "__main__":
    main()
