"""How late cycles begin in real time: on an idle machine, and with every core busy and the page open in Chromium."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.live import daemon, make_rig, missed, recorded, simulator
from controller.cli.child import child

SAMPLE_TIME, CYCLES = 0.1, 400


def load(stack, config):
    page = stack.enter_context(child(config.folder, "ui", config.path, "--port", 0))
    address = next(word for word in page.line_with("http://").split() if word.startswith("http://"))
    commands = [[sys.executable, "-c", "while True: pass"]] * os.cpu_count()
    if browser := shutil.which("chromium"):
        flags = ["--headless", "--remote-debugging-port=0", "--disable-background-networking", "--no-proxy-server"]
        flags += [f"--user-data-dir={config.folder}/browser", *["--no-sandbox"] * (os.getuid() == 0)]
        commands.append([browser, *flags, address])
    else:
        print("Chromium is not installed, so the page is served but not open")
    for command in commands:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.terminate)


def main():
    rows = [
        "| machine | median, ms | 99th percentile | worst | missed cycles | cycles with no plan |",
        "|---" * 6 + "|",
    ]
    for name in ("idle", "cores busy, page open"):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, ExitStack() as stack:
            config = make_rig(Path(scratch), sample_time=SAMPLE_TIME)
            stack.enter_context(simulator(config))
            if name != "idle":
                load(stack, config)
            stack.enter_context(daemon(config, "--steps", CYCLES)).process.wait()
            series = recorded(config)
            late = [f"{value:.1f}" for value in np.quantile(series.late_ms, [0.5, 0.99, 1])]
            rows.append(f"| {' | '.join([name, *late, *map(str, missed(config, series))])} |")
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
