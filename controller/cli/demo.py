"""`wdpc demo` does the whole job on a simulated rig: it records data, controls the level, and writes a report.

It starts the very commands that a user would type, each as a process of its own, so it also shows that they work.
"""

import argparse
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from controller.cli import say
from controller.config.load import parse_config
from controller.config.model import Config
from controller.daemon.client import ask
from controller.daemon.lock import is_simulated, own_rig
from controller.errors import JobError, UserError
from controller.files import ANOTHER_FOLDER, claim, discard, is_stamped, shipped_text, stamp, writing
from controller.progress import Progress
from controller.records import state_file
from controller.records.export import export
from controller.records.history import open_history
from controller.report.run_report import render_run_report
from controller.report.scores import cost
from controller.study.tasks import TOUR_SECONDS

T = TypeVar("T")

# Above this many times real time, a busy computer would miss cycles, so the demo runs in lockstep instead.
_MAX_CLOCK_SPEED = 20

_EXPORT_NAME = "run.csv"
_REPORT_NAME = "report.html"


# A child is looked at again after this many seconds, which is too short for a person to notice.
_POLL_SECONDS = 0.1

# A child that is told to end has this many seconds to make the pumps safe and close its records, before it is killed.
_GRACE_SECONDS = 30


def demo(args: argparse.Namespace) -> int:
    # These signals are made to act like Ctrl-C, which unwinds the `with` blocks, so that no child is left behind.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    config = prepare_folder(args.out)

    with child(config.state_dir, "ui", config.path, "--port", 0) as page:
        say(f"1/3 Recording the paper's experiment on a simulated rig, a Modbus TCP server on {config.address}")
        _run_on_simulator(config, ["collect", config.path], ["--lockstep"], "collecting", config.collect.samples)
        stamp(config.data_paths[0], "collect")

        say("2/3 Controlling the level through a tour of setpoints")
        address = page.wait_for(lambda: re.findall(r"(http://\S+)\n", page.output()))[0]
        print(f"Watch it live, until the tour ends: {address}", flush=True)
        pace = ["--lockstep"] if args.speed > _MAX_CLOCK_SPEED else ["--speed", str(args.speed)]
        _run_on_simulator(config, ["run", config.path, "--steps", TOUR_SECONDS], pace, "controlling", TOUR_SECONDS)

    say("3/3 Writing the results")
    _write_results(config)
    return 0


def prepare_folder(folder: Path) -> Config:
    """Write the demo's configuration into `folder`, with a free port, and clear away the last demo's data and state."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder}: is a file. Name a folder with --out.")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        _, free_port = listener.getsockname()
    text = shipped_text("config/demo.toml").replace("port = 5020", f"port = {free_port}")
    config = parse_config(text, folder / "demo.toml")

    _refuse_users_files(config)
    with own_rig(config):
        with writing(config.path, "demo") as partial:
            partial.write_text(config.text, encoding="utf-8")
        discard(config.data_paths[0], "collect")
        (config.state_dir / state_file.FILE_NAME).unlink(missing_ok=True)
    return config


def _refuse_users_files(config: Config) -> None:
    """Raise UserError if the demo would replace a file that it did not write, or one that was edited since."""
    first_line = config.text.partition("\n")[0].encode()
    looks_like_ours = config.path.is_file() and config.path.read_bytes().startswith(first_line)
    is_demo_folder = config.state_dir.is_dir() and (is_stamped(config.path) or looks_like_ours)
    writers = {
        config.path: "demo",
        config.data_paths[0]: "collect",
        config.folder / _EXPORT_NAME: "demo",
        config.folder / _REPORT_NAME: "demo",
    }
    for file, command in writers.items():
        # A demo that was interrupted, or copied without its hidden files, leaves files with no stamp. Those do not
        # stop the next demo, which keeps them under another name.
        if is_stamped(file) or not is_demo_folder:
            claim(file, command, ANOTHER_FOLDER)
    if not is_demo_folder and any(config.state_dir.glob("*")):
        raise UserError(
            f"{config.state_dir}: it holds files that are not the demo's. {ANOTHER_FOLDER}, or move it away."
        )


def _run_on_simulator(config: Config, words: list[object], pace: list[str], title: str, cycles: int) -> None:
    """Run a command against a new simulator, and show its progress through `cycles`. Raises JobError if it fails."""
    with child(config.state_dir, "sim", config.path, *pace) as simulator:
        simulator.wait_for(lambda: is_simulated(config))
        with child(config.state_dir, *words, *pace) as daemon, closing(Progress(title, "cycles")) as progress:
            while daemon.process.poll() is None:
                with suppress(JobError):  # The child does not answer before it has begun, or as it ends.
                    status = ask(config.state_dir, {"do": "status"})
                    progress.update(min(status["cycle"], cycles), cycles)
                time.sleep(_POLL_SECONDS)
    if daemon.process.returncode:
        raise daemon.failure()


def _write_results(config: Config) -> None:
    export_path, report_path = config.folder / _EXPORT_NAME, config.folder / _REPORT_NAME
    with open_history(config.state_dir) as history, writing(report_path, "demo") as partial:
        tour = history.run()
        series = history.series(tour)
        export(tour, series, export_path, "demo")
        partial.write_text(render_run_report(history, tour), encoding="utf-8", errors="replace")
    errors = series.levels - series.references
    solves = series.solve_ms[np.isfinite(series.solve_ms)]
    times = f"median {np.median(solves):.2f} ms, worst {solves.max():.2f} ms" if solves.size else "nothing was solved"
    print(
        f"cost        {cost(errors):.1f} cm², which is Σ (reading − setpoint)² over {len(errors)} cycles\n"
        f"error       {np.sqrt(np.nanmean(errors**2)):.2f} cm, root mean square\n"
        f"solve time  {times}; the deadline is {config.deadline * 1e3:g} ms\n"
        f"results     {export_path}\n"
        f"report      {report_path}"
    )


class Child:
    """The process of `wdpc WORDS...`, which starts at once and writes all its output to the file `log`."""

    def __init__(self, words: tuple[object, ...], log: Path) -> None:
        self._name = f"wdpc {words[0]}"
        self._log = log
        log.touch(0o600)  # The log is private, because `wdpc ui` prints the token that gives access to the page.
        with log.open("wb") as output:
            command = [sys.executable, "-P", "-m", "controller.cli", *map(str, words)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def wait_for(self, condition: Callable[[], T]) -> T:
        """Return the first true value of `condition()`. Raises JobError if the child ends first."""
        while not (value := condition()):
            if self.process.poll() is not None:
                raise self.failure()
            time.sleep(_POLL_SECONDS)
        return value

    def failure(self) -> JobError:
        """Return an error that says how the child ended, with the last line that it printed."""
        last_line = self.output().strip().rpartition("\n")[2]
        return JobError(f"`{self._name}` ended with status {self.process.returncode}: {last_line} (see {self._log})")


@contextmanager
def child(log_folder: Path, *words: object) -> Iterator[Child]:
    """Run `wdpc WORDS...` for the length of the block, and end it afterwards if it is still running."""
    started = Child(words, log_folder / f"{words[0]}.log")
    try:
        yield started
    finally:
        started.process.terminate()
        try:
            started.process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            started.process.kill()
            started.process.wait()
