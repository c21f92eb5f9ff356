"""The report of a week against that of four minutes: time to write it, and size.

The week is the short run with its last hundred cycles repeated.
"""

import resource
import tempfile
from pathlib import Path

from tests.support import WDPC, wdpc
from tests.ui.rigs import lengthen, make_rig, record

SHORT, WEEK = 240, 604_800


def measure(config):
    """Seconds of CPU, and megabytes."""
    target, before = config.folder / "report.html", sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    assert wdpc("report", config.path, target, program=WDPC).returncode == 0
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, target.stat().st_size / 1e6


def main():
    with tempfile.TemporaryDirectory() as folder:
        config, data = make_rig(Path(folder))
        record(config, data, SHORT)
        short = measure(config)
        lengthen(config, WEEK)
        week = measure(config)
    print("| cycles | processor time, s | size, MB |\n|---|---|---|")
    for cycles, (seconds, size) in ((SHORT, short), (WEEK, week)):
        print(f"| {cycles:,} | {seconds:.1f} | {size:.1f} |")


if __name__ == "__main__":
    main()
