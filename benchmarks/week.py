"""Runs a week of cycles in lockstep through the real daemon, with setpoint changes and brief faults.

    python -m benchmarks.week [CYCLES]

It prints the daemon's memory and the size of its records, and fails unless every cycle ran and none tripped.
"""

import contextlib
import random
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.live import daemon, make_rig, recorded, simulator, status_when
from controller.daemon.client import ask
from controller.errors import JobError

DAY = 86_400  # Cycles, at a sample time of 1 s.
FAULTS_PER_DAY = 10
FAULT_KINDS = ("nan", "out-of-range", "jump", "timeout", "write-refused")
SETPOINT_CYCLES = 500  # Each setpoint is held for about this long.


def fault_schedule(cycles, chance):
    """Return `[[sim.faults]]` tables for faults of one to three cycles, spread evenly, with every kind among them."""
    count = max(FAULTS_PER_DAY * cycles // DAY, len(FAULT_KINDS))
    return "".join(
        f'[[sim.faults]]\nkind = "{FAULT_KINDS[number % len(FAULT_KINDS)]}"\n'
        f"at = {int((number + 0.5) * cycles / count)}\nduration = {chance.randint(1, 3)}\n"
        for number in range(count)
    )


def soak(folder, cycles):
    """Return the daemon's exit status, its records, and its memory in MB at each change of the setpoint."""
    chance = random.Random(0)
    config, memory = make_rig(folder, extra=fault_schedule(cycles, chance)), []
    with simulator(config, "--lockstep"), daemon(config, "--lockstep", "--steps", cycles) as running:
        status_when(config, running)
        while running.process.poll() is None:
            with contextlib.suppress(JobError, TypeError):  # The daemon may end at any moment.
                if ask(config.state_dir, {"do": "status"})["cycle"] > SETPOINT_CYCLES * len(memory):
                    # A jump adds a quarter of the sensor's range to the reading, which must stay below the trip.
                    ask(config.state_dir, {"do": "set", "name": "level", "value": chance.uniform(3, 48)})
                    usage = Path(f"/proc/{running.process.pid}/status").read_text()
                    memory.append(int(re.search(r"VmRSS:\s*(\d+)", usage)[1]) * 1024 / 1e6)
            time.sleep(0.2)
    return running.process.returncode, recorded(config), memory


def main(cycles=7 * DAY):
    with tempfile.TemporaryDirectory() as scratch:
        status, series, memory = soak(Path(scratch), cycles)
        size = sum(file.stat().st_size for file in Path(scratch, "state").iterdir())
    tripped, fallbacks = series.mode.count("tripped"), series.mode.count("fallback")
    print(f"exit status {status}; {len(series.time)} of {cycles} rows; {tripped} tripped")
    print(f"{len(memory)} setpoint changes; {fallbacks} cycles rode through a fault")
    sevenths = ", ".join(f"{memory[(len(memory) - 1) * part // 7]:.1f}" for part in range(1, 8))
    print(f"memory after each seventh of the run, MB: {sevenths}; most {max(memory):.1f}")
    print(f"records: {size / 1e6 * DAY / cycles:.1f} MB a day")
    assert (status, len(series.time), tripped) == (0, cycles, 0)
    assert fallbacks


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
