"""Measures how long a whole cycle takes over each kind of link, and where its CPU time goes.

A second table runs Modbus TCP in real time at rising rates, and counts the missed cycles. The simulator is another
process on the same machine. A pty has no baud rate, so a real serial line would add its own time.
"""

import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.live import daemon, make_rig, missed, recorded, simulator, status_when
from controller.daemon.link import RigLink
from drivers.links import LINKS

CYCLES = 1500
RATES = (100, 200, 500)  # Hz
SECONDS = 6


def cpu_seconds(pid):
    """Return the CPU seconds that a process's main thread has used, and those of its other threads."""
    threads = {int(t.name): int((t / "schedstat").read_text().split()[0]) for t in Path(f"/proc/{pid}/task").iterdir()}
    return [threads.pop(pid) / 1e9, sum(threads.values()) / 1e9]


async def link_alone(config):
    """Return the CPU seconds of one cycle's read and write, without a controller."""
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
    """Return the milliseconds of each cycle, and the mean CPU seconds of a cycle in each of four places.

    The places are the link, the daemon's main thread, its other threads, and the simulator.
    """
    config = make_rig(folder, link)
    with simulator(config, "--lockstep") as sim:
        alone, marks = asyncio.run(link_alone(config)), []
        with daemon(config, "--lockstep") as running:
            for least in (100, CYCLES):
                cycle = status_when(config, running, lambda status, least=least: status["cycle"] >= least)["cycle"]
                marks.append([cycle, *cpu_seconds(running.process.pid), sum(cpu_seconds(sim.process.pid))])
    cycles, *spent = (last - first for first, last in zip(*marks, strict=True))
    return recorded(config).cycle_ms, [alone, *(seconds / cycles for seconds in spent)]


def in_real_time(folder, rate):
    """Return how many cycles were due, how many were missed, and how many had no fresh plan."""
    config = make_rig(folder, "modbus-tcp", 1 / rate)
    with simulator(config), daemon(config) as running:
        status_when(config, running)
        time.sleep(SECONDS)
    series = recorded(config)
    skipped, planless = missed(config, series)
    return len(series.time) + skipped, skipped, planless


def main():
    with tempfile.TemporaryDirectory() as scratch:
        print("|link|median|99th percentile|CPU: link|main thread|other threads|simulator|\n" + "|---" * 7 + "|")
        for link in LINKS:
            milliseconds, cpu = profile(Path(scratch, link), link)
            figures = [*np.quantile(milliseconds, [0.5, 0.99]), *(each * 1e3 for each in cpu)]
            print(f"|{link}|" + "".join(f"{each:.2f}|" for each in figures), flush=True)
        print("\n|Hz|cycles due|missed|without a fresh plan|\n" + "|---" * 4 + "|")
        for rate in RATES:
            counts = in_real_time(Path(scratch, str(rate)), rate)
            print("".join(f"|{each}" for each in (rate, *counts)) + "|", flush=True)


if __name__ == "__main__":
    main()
