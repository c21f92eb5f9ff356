"""`wdpc demo`: the commands that a user would type, each as its own process."""

import argparse
import contextlib
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np

from controller.cli.child import POLL, Child, child
from controller.cli.options import positive_number
from controller.cli.shipped import shipped
from controller.config.load import parse_config
from controller.config.model import Config
from controller.daemon.client import ask
from controller.daemon.lock import own_rig
from controller.errors import JobError, UserError
from controller.lab.rollout import INPUT_COST
from controller.outputs import ANOTHER_FOLDER, claim, discard, is_stamped, stamp, writing
from controller.progress import Progress
from controller.records import state_file
from controller.records.export import export
from controller.records.history import Series, open_history
from controller.report.document import render
from controller.study.tasks import TOUR_SECONDS

EXAMPLE = "wdpc demo\nwdpc demo --out results --speed 100"
_FASTEST_CLOCK = 20  # beyond it a busy computer would miss cycles
_TABLE, _REPORT = "run.csv", "report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", type=Path, default=Path("wdpc-demo"), help="where the results go (default: wdpc-demo)"
    )
    parser.add_argument(
        "--speed",
        metavar="N",
        type=positive_number,
        default=10.0,
        help=f"run the tour N times faster than real time (default: 10); above {_FASTEST_CLOCK}, in lockstep",
    )


def run(args: argparse.Namespace) -> int:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that no child is left behind
    config = _prepare(args.out)
    path, logs = config.path, config.state_dir
    pace = ["--lockstep"] if args.speed > _FASTEST_CLOCK else ["--speed", str(args.speed)]
    with child(logs, "ui", path, "--port", 0) as page:
        with child(logs, "sim", path, "--lockstep") as sim:
            _say(f"1/3 Recording the paper's experiment on a simulated rig, a Modbus TCP server on {config.address}")
            sim.line_with("serving")
            with child(logs, "collect", path, "--lockstep") as collect:
                _follow(collect, config, "collecting", config.collect.samples)
            stamp(config.data_paths[0], "collect")
        address = next(word for word in page.line_with("http://").split() if word.startswith("http://"))
        _say("2/3 Controlling the level through a tour of setpoints")
        print(f"Watch it live, until the tour ends: {address}", flush=True)
        with child(logs, "sim", path, *pace) as sim:
            sim.line_with("serving")
            with child(logs, "run", path, "--steps", TOUR_SECONDS, *pace) as daemon:
                _follow(daemon, config, "controlling", TOUR_SECONDS)
    _say("3/3 Writing the results")
    table, report = config.folder / _TABLE, config.folder / _REPORT
    with open_history(config.state_dir) as history, writing(report, "demo") as partial:
        series = history.series(tour := history.run())
        export(tour, series, table, "demo")
        partial.write_text(render(history, tour), encoding="utf-8", errors="replace")
    print(f"{_summary(series, config)}\nresults     {table}\nreport      {report}")
    return 0


def _prepare(folder: Path) -> Config:
    text, path = shipped("config/demo.toml"), folder / "demo.toml"
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder}: is a file. Name a folder with --out.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        config = parse_config(text.replace("port = 5020", f"port = {free.getsockname()[1]}"), path)
    _claim_folder(config)
    with own_rig(config):
        with writing(path, "demo") as partial:
            partial.write_text(config.text, encoding="utf-8")
        discard(config.data_paths[0], "collect")
        (config.state_dir / state_file.FILE_NAME).unlink(missing_ok=True)
    return config


def _claim_folder(config: Config) -> None:
    """A demo that was interrupted, or copied without its stamps, leaves unstamped files. Those are put aside later."""
    path, folder, state_dir = config.path, config.folder, config.state_dir
    heading = config.text.partition("\n")[0].encode()
    ran_here = state_dir.is_dir() and (is_stamped(path) or (path.is_file() and path.read_bytes().startswith(heading)))
    writers = {path: "demo", config.data_paths[0]: "collect", folder / _TABLE: "demo", folder / _REPORT: "demo"}
    for file, command in writers.items():
        if is_stamped(file) or not ran_here:
            claim(file, command, ANOTHER_FOLDER)
    if not ran_here and any(state_dir.glob("*")):
        raise UserError(f"{state_dir}: it holds files that are not the demo's. {ANOTHER_FOLDER}, or move it away.")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _follow(job: Child, config: Config, doing: str, cycles: int) -> None:
    with contextlib.closing(Progress(doing, "cycles")) as progress:
        while job.process.poll() is None:
            with contextlib.suppress(JobError):  # it has not begun yet, or has just ended
                progress.update(min(ask(config.state_dir, {"do": "status"})["cycle"], cycles), cycles)
            time.sleep(POLL)
    if job.process.returncode:
        raise job.failure()


def _summary(series: Series, config: Config) -> str:
    errors = series.levels - series.references
    cost = np.nansum(errors**2) + INPUT_COST * np.nansum(series.written**2)
    solves = series.solve_ms[np.isfinite(series.solve_ms)]
    times = f"median {np.median(solves):.2f} ms, worst {solves.max():.2f} ms" if solves.size else "nothing was solved"
    return (
        f"cost        {cost:.1f} cm², which is Σ (reading − setpoint)² + 10⁻⁵ u² over {len(errors)} cycles\n"
        f"error       {np.sqrt(np.nanmean(errors**2)):.2f} cm, root mean square\n"
        f"solve time  {times}; the deadline is {config.deadline * 1e3:g} ms"
    )
