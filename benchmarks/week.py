"""A week of cycles in lockstep through the real daemon, with setpoint changes and brief faults."""

import contextlib
import random
import re
import tempfile
import time
from pathlib import Path

from benchmarks.live import daemon, make_rig, recorded, simulator, status_when
from controller.daemon.client import ask
from controller.errors import JobError

WEEK = 604_800
BRIEF = ("nan", "out-of-range", "jump", "timeout", "write-refused")


def soak(folder, cycles, faults, hold=500):
    """The exit status, the records, the number of setpoint changes, and the daemon's memory in MB as it ran."""
    chance = random.Random(0)
    schedule = "".join(
        f'[[sim.faults]]\nkind = "{BRIEF[n % len(BRIEF)]}"\nat = {int((n + 0.5) * cycles / faults)}\n'
        f"duration = {chance.randint(1, 3)}\n"
        for n in range(faults)
    )
    config, changes, memory = make_rig(folder, extra=schedule), 0, []
    with simulator(config, "--lockstep"), daemon(config, "--lockstep", "--steps", cycles) as running:
        status_when(config, running)
        while running.process.poll() is None:
            with contextlib.suppress(JobError, TypeError):  # it may end at any moment
                if ask(config.state_dir, {"do": "status"})["cycle"] > hold * changes:
                    # A jump adds a quarter of the range, which must stay below the trip.
                    ask(config.state_dir, {"do": "set", "name": "level", "value": chance.uniform(3, 48)})
                    changes += 1
                    usage = Path(f"/proc/{running.process.pid}/status").read_text()
                    memory.append(int(re.search(r"VmRSS:\s*(\d+)", usage)[1]) * 1024 / 1e6)
            time.sleep(0.2)
    return running.process.returncode, recorded(config), changes, memory


def main():
    with tempfile.TemporaryDirectory() as scratch:
        status, series, changes, memory = soak(Path(scratch), WEEK, 70)
        size = sum(file.stat().st_size for file in Path(scratch, "state").iterdir())
    print(f"exit status {status}; {len(series.time)} of {WEEK} rows; {series.mode.count('tripped')} tripped")
    print(f"{changes} setpoint changes; {series.mode.count('fallback')} cycles rode through a fault")
    days = [memory[(len(memory) - 1) * day // 7] for day in range(1, 8)]
    print(f"memory at each day's end, MB: {', '.join(f'{mb:.1f}' for mb in days)}; most {max(memory):.1f}")
    print(f"records: {size / 7e6:.1f} MB a day")


if __name__ == "__main__":
    main()
