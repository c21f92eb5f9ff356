"""How late cycles begin in real time: on an idle machine, and with every core busy and the page open in Chromium."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.live import daemon, make_rig, missed, recorded, simulator
from benchmarks.table import print_header, print_row
from controller.cli.demo import child

SAMPLE_TIME, CYCLES = 0.1, 400


def load(stack, config):
    """Keep every core busy and the page open, until the stack is closed."""
    page = stack.enter_context(child(config.folder, "ui", config.path, "--port", 0))
    address = page.wait_for(lambda: re.findall(r"(http://\S+)\n", page.output()))[0]
    commands = [[sys.executable, "-c", "while True: pass"]] * os.cpu_count()
    if browser := shutil.which("chromium"):
        flags = ["--headless", "--remote-debugging-port=0", "--disable-background-networking", "--no-proxy-server"]
        flags += [f"--user-data-dir={config.folder}/browser"]
        if os.getuid() == 0:  # Chromium refuses to start its sandbox as root.
            flags.append("--no-sandbox")
        commands.append([browser, *flags, address])
    else:
        print("Chromium is not installed, so the page is served but not open")
    for command in commands:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.terminate)


def measure(busy):
    """Return the median, the 99th percentile and the worst lateness, and the two counts of `missed`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, ExitStack() as stack:
        config = make_rig(Path(scratch), sample_time=SAMPLE_TIME)
        stack.enter_context(simulator(config))
        if busy:
            load(stack, config)
        stack.enter_context(daemon(config, "--steps", CYCLES)).process.wait()
        series = recorded(config)
    lateness = [f"{value:.1f}" for value in np.quantile(series.late_ms, [0.5, 0.99, 1])]
    return *lateness, *missed(config, series)


def main():
    print_header("machine", "median, ms", "99th percentile", "worst", "missed cycles", "cycles with no plan")
    print_row("idle", *measure(busy=False))
    print_row("cores busy, page open", *measure(busy=True))


if __name__ == "__main__":
    main()
