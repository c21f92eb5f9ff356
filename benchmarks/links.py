"""The whole cycle over each link, from the start of the read to the end of the write, and the fastest rate that holds.

The simulator is another process on this machine. A pty has no baud rate, so a real serial line adds its own time.
Name link types as arguments to measure only those.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.live import daemon, make_rig, missed, recorded, simulator, spread, status_when
from controller.daemon.link import RigLink
from controller.errors import JobError
from drivers.links import LINKS

CYCLES = 5000
RATES = (10, 20, 50, 100, 200, 500)  # Hz
SECONDS = 10
MOST_MISSED = 0.001


def run(folder, link, sample_time, cycles):
    config = make_rig(folder, link, sample_time)
    with simulator(config), daemon(config, "--steps", cycles) as running:
        running.process.wait()
    return config, recorded(config)


def cpu_seconds(pid):
    """Of a process's main thread, and of its other threads."""
    threads = {int(t.name): int((t / "schedstat").read_text().split()[0]) for t in Path(f"/proc/{pid}/task").iterdir()}
    return [threads.pop(pid) / 1e9, sum(threads.values()) / 1e9]


async def link_alone(config):
    """The CPU seconds of a cycle's read and write."""
    link = RigLink(config)
    await link.connect()
    began = time.thread_time()
    for _ in range(CYCLES // 5):
        await link.read()
        await link.write((8.8,), enable=True)
    took = time.thread_time() - began
    await link.close()
    return took / (CYCLES // 5)


def profile(folder, link):
    """Each cycle's milliseconds; and its CPU seconds in the link, the main thread, the others and the simulator."""
    config = make_rig(folder, link)
    with simulator(config, "--lockstep") as sim:
        alone, marks = asyncio.run(link_alone(config)), []
        with daemon(config, "--lockstep") as running:
            for least in (100, CYCLES):
                cycle = status_when(config, running, lambda status, least=least: status["cycle"] >= least)["cycle"]
                marks.append([cycle, *cpu_seconds(running.process.pid), sum(cpu_seconds(sim.process.pid))])
    cycles, *spent = (last - first for first, last in zip(*marks, strict=True))
    return recorded(config).cycle_ms, [alone, *(seconds / cycles for seconds in spent)]


def main():
    links = sys.argv[1:] or LINKS
    with tempfile.TemporaryDirectory() as scratch:
        print(f"ms per cycle, {CYCLES} in lockstep. CPU: the link alone, the main thread with it, solver and records.")
        print(" " * 12 + "".join(f"{x:>9}" for x in ("median", "99.9 %", "worst", "link", "main", "solver", "sim")))
        for link in links:
            milliseconds, cpu = profile(Path(scratch, link), link)
            print(f"{link:12}{spread(milliseconds)}{''.join(f'{each * 1e3:9.2f}' for each in cpu)}", flush=True)
        print(
            f"\nReal time, {SECONDS} s each. A rate holds if at most {MOST_MISSED:.1%} of cycles miss or have no plan."
        )
        for link in links:
            for rate in reversed(RATES):
                try:
                    config, series = run(Path(scratch, f"{link}-{rate}"), link, 1 / rate, rate * SECONDS)
                except JobError:
                    print(f"{link:12}{rate:4} Hz: no read ended in time")
                    continue
                skipped, planless = missed(config, series)
                holds = skipped + planless <= MOST_MISSED * rate * SECONDS
                print(f"{link:12}{rate:4} Hz: {skipped} missed, {planless} with no plan{', holds' * holds}", flush=True)
                if holds:
                    break


if __name__ == "__main__":
    main()
