"""The commands that read a rig's records: `runs`, `export` and `replay`. None of them touches the rig."""

import argparse
import json
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.cli.options import add_config, add_run_choice
from controller.config.load import load_config
from controller.config.source import DEFAULT_STATE_DIR, peek_state_dir, read_text
from controller.errors import JobError, UserError
from controller.files import claim
from controller.records.export import check_format, export
from controller.records.history import RecordedRun, open_history


def find_records(config_path: Path) -> Path:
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


def define_runs(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc runs rig.toml\nwdpc export rig.toml first.csv --run 1"
    add_config(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.set_defaults(run=_list_runs)


def _list_runs(args: argparse.Namespace) -> int:
    with open_history(find_records(args.config)) as history:
        runs = history.runs()
    outcomes = [run.outcome or ("running, or killed" if run is runs[-1] else "killed") for run in runs]
    if args.json:
        print(json.dumps(list(map(_run_as_json, runs, outcomes)), indent=2))
        return 0
    width = max(map(len, ["controller", *(run.controller for run in runs)]))
    print(f"{'run':>4}  {'started':19}  {'kind':8}  {'cycles':>8}  {'controller':{width}}  outcome")
    for run, outcome in zip(runs, outcomes, strict=True):
        lost = f" ({run.lost} records lost)" if run.lost else ""
        started = f"{datetime.fromtimestamp(run.started):%Y-%m-%d %H:%M:%S}"
        print(f"{run.id:4}  {started}  {run.kind:8}  {run.cycles:8}  {run.controller or '-':{width}}  {outcome}{lost}")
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


def define_export(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc export rig.toml run.csv\nwdpc export rig.toml second.mat --run 2"
    add_config(parser)
    parser.add_argument("file", metavar="FILE", type=Path, help="ends in .csv or .mat")
    add_run_choice(parser)
    parser.set_defaults(run=_export_run)


def _export_run(args: argparse.Namespace) -> int:
    check_format(args.file)
    # An earlier export may have become the rig's data file since, and must then never be replaced.
    if args.file.exists() and _is_data_file(args.file, args.config):
        raise UserError(f"{args.file}: this is the rig's data file, which would be lost. Choose another name.")
    claim(args.file, "export")
    with open_history(find_records(args.config)) as history:
        run = history.run(args.run_id)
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


def define_replay(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc replay rig.toml\nwdpc replay rig.toml --run 2"
    add_config(parser)
    add_run_choice(parser)
    parser.set_defaults(run=_replay_run)


def _replay_run(args: argparse.Namespace) -> int:
    from controller.records.replay import disagreement

    with open_history(find_records(args.config)) as history:
        run = history.run(args.run_id)
        if difference := disagreement(history, run):
            raise JobError(difference)
    source = ", from the plug-in's recorded answers" if "plugin" in run.settings else ""
    print(f"run {run.id}: all {run.cycles} cycles give the same commands{source}")
    return 0
