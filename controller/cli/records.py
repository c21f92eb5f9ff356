"""The commands that show a rig's records: `runs`, `export`, `report`, `replay`, and `ui` for the run that is going."""

import argparse
import json
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.cli import aligned
from controller.config.load import load_config
from controller.config.model import Config
from controller.config.source import DEFAULT_STATE_DIR, peek_state_dir, read_text
from controller.daemon.client import signposted
from controller.errors import JobError, UserError
from controller.files import claim, writing
from controller.records.export import check_format, export
from controller.records.history import RecordedRun, open_history


def _find_records(config_path: Path) -> Path:
    """Return the folder of the rig's records. A run holds its configuration, so the file may be spoilt or gone."""
    state_dir = peek_state_dir(config_path)
    if state_dir and state_dir.is_dir():
        return state_dir
    state_dir = config_path.parent / DEFAULT_STATE_DIR
    if not config_path.exists() and state_dir.is_dir():
        # The name may only be mistyped, so the folder counts only if it holds a run of a file with this name.
        with open_history(state_dir) as history:
            if any(Path(run.config_path).name == config_path.name for run in history.runs()):
                return state_dir
    return load_config(config_path).state_dir


def list_runs(args: argparse.Namespace) -> int:
    with open_history(_find_records(args.config)) as history:
        runs = history.runs()
    outcomes = [run.outcome or ("running, or killed" if run is runs[-1] else "killed") for run in runs]
    if args.json:
        print(json.dumps(list(map(_run_as_json, runs, outcomes)), indent=2))
        return 0
    rows = [["run", "started", "kind", "cycles", "controller", "outcome"]]
    for run, outcome in zip(runs, outcomes, strict=True):
        lost = f" ({run.lost} records lost)" if run.lost else ""
        started = f"{datetime.fromtimestamp(run.started):%Y-%m-%d %H:%M:%S}"
        rows.append([str(run.id), started, run.kind, str(run.cycles), run.controller or "-", outcome + lost])
    print(aligned(rows))
    return 0


def _run_as_json(run: RecordedRun, outcome: str) -> dict[str, Any]:
    return {
        "run": run.id,
        "started": datetime.fromtimestamp(run.started).astimezone().isoformat(timespec="seconds"),
        "kind": run.kind,
        "cycles": run.cycles,
        "controller": run.controller or None,
        "outcome": outcome,
        "lost": run.lost,
    }


def export_run(args: argparse.Namespace) -> int:
    check_format(args.file)
    # An earlier export may have become the rig's data file since, and must then never be replaced.
    if args.file.exists() and _is_data_file(args.file, args.config):
        raise UserError(f"{args.file}: this is the rig's data file, which would be lost. Choose another name.")
    claim(args.file, "export")
    with open_history(_find_records(args.config)) as history:
        run = history.run(args.run)
        series = history.series(run)
    export(run, series, args.file, "export")
    lost = f"; {run.lost} records of it were lost to a failing disk" if run.lost else ""
    print(f"wrote {len(series.time)} cycles of run {run.id} to {args.file}{lost}")
    return 0


def _is_data_file(file: Path, config_path: Path) -> bool:
    """Whether the configured controller, or any controller of a campaign, takes its data from this file."""
    try:
        config = load_config(config_path)
    except UserError:
        # A mistake in the configuration hides which key names the file, so any mention of it counts.
        return config_path.is_file() and file.name in read_text(config_path)
    controllers = (config, *map(config.entering, config.campaign))
    return any(path.resolve() == file.resolve() for each in controllers for path in each.data_paths)


def replay_run(args: argparse.Namespace) -> int:
    from controller.records.replay import disagreement

    with open_history(_find_records(args.config)) as history:
        run = history.run(args.run)
        if difference := disagreement(history, run):
            raise JobError(difference)
    source = ", from the plug-in's recorded answers" if "plugin" in run.settings else ""
    print(f"run {run.id}: all {run.cycles} cycles give the same commands{source}")
    return 0


def write_report(args: argparse.Namespace) -> int:
    if args.file.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"{args.file}: a report is an HTML file. End its name in .html.")

    from controller.report.run_report import render_run_report

    with writing(args.file, "report") as partial, open_history(_find_records(args.config)) as history:
        run = history.run(args.run)
        report = render_run_report(history, run)
        claim(args.file, "report")
        partial.write_text(report, encoding="utf-8", errors="replace")
    print(f"wrote the report of run {run.id} to {args.file}")
    return 0


def serve_page(args: argparse.Namespace) -> int:
    config = _config_in_force(args.config)

    from controller.ui.server import serve

    serve(config, args.port)
    return 0


def _config_in_force(path: Path) -> Config:
    """Return the configuration that the daemon runs with, or that of the file if no daemon is running.

    The page and its Stop button must work even if the file has been changed or broken since the daemon started.
    """
    with suppress(JobError, UserError), open_history(signposted(path)) as history:
        if run := next(history.latest_first(), None):
            return run.config()
    return load_config(path)
