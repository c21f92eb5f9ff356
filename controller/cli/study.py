"""The commands that study data and controllers without touching a rig: `check`, `tune` and `compare`.

Each imports its module of `controller.study` inside its function, so that it does not wait for the others' imports.
"""

import argparse
import io
import json
import os
import sys
import textwrap
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller.cli.options import add_config, positive_integer, positive_number
from controller.config.load import load_config
from controller.config.model import Config
from controller.daemon.rehearsal import is_simulated
from controller.data.columns import ChannelRequest, ReadOptions
from controller.data.formats import open_tables
from controller.data.load import LoadedData, load_data, load_files, load_for
from controller.errors import UserError
from controller.files import ANOTHER_FOLDER, claim, writing
from controller.tank.ruler import calibrate_command, unchecked

if TYPE_CHECKING:
    from controller.study.check import PidComparison, Verdict
    from controller.study.closed_loop import TourScore

# A file that is not named .toml is taken for data, without a look inside, if it has more than this many bytes.
_LARGEST_CONFIG = 100_000
# `check` prints the forecasts' errors at these numbers of steps ahead.
_STEPS_SHOWN = (1, 2, 5, 10, 15)
# More noise than this, in cm, would carry the readings out of the simulated sensor's range.
_MAX_NOISE = 1.0


def define_check(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "wdpc check rig.toml\n"
        "wdpc check log.xlsx --input pump --output level --validate monday.csv\n"
        "wdpc check tanks.csv --input uEst --output yEst --validate-input uVal --validate-output yVal"
    )
    add = parser.add_argument
    add("data", metavar="DATA", type=Path, nargs="+", help="recordings, as they were saved; or a rig's TOML file")
    for name, text in (
        ("--input", "an actuator's column, by name or by number from 1; may repeat"),
        ("--output", "a sensor's column, by name or by number from 1; may repeat"),
        ("--validate-input", "the column to validate on in place of each --input"),
        ("--validate-output", "the column to validate on in place of each --output"),
    ):
        add(name, metavar="NAME", action="append", default=[], help=text)
    add(
        "--validate", metavar="FILE", type=Path, help="measure prediction on this file (default: held-out rows of DATA)"
    )
    add("--sample-time", metavar="S", type=positive_number, help="seconds between rows, for a file with no time column")
    add("--time", metavar="COLUMN", help="the time's column, by name or by number from 1; or none")
    add("--time-unit", choices=("ms", "s", "min", "h"), help="the unit of the time's column")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or one run of several in a .mat or TDMS file")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(run=_check)


def _check(args: argparse.Namespace) -> int:
    from controller.study.check import examine

    config: Config | None = None
    notices: list[str] = []
    if _is_config(args.data[0]):
        columns = args.input or args.output or args.validate_input or args.validate_output
        if columns or args.sample_time or args.time or args.time_unit or args.sheet or len(args.data) > 1:
            raise UserError(f"{args.data[0]} names its own data, columns and time. Give it alone, or name a data file.")
        config, notices = _as_it_would_run(load_config(args.data[0]))
        loaded = load_for(config, config.data_paths)
        validation = load_for(config, [args.validate]) if args.validate else None
    else:
        loaded, validation = _load_named_columns(args)
    verdict = examine(loaded, validation.data if validation else None, config)

    notices = list(dict.fromkeys([*notices, *loaded.data.notices, *(validation or loaded).data.notices]))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The names in a file need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if args.json:
        for notice in notices:
            print(f"notice: {notice}", file=sys.stderr)
        print(json.dumps(_verdict_as_json(verdict, notices), indent=2), flush=True)
    else:
        print(_verdict_as_text(verdict, notices), flush=True)
    verdict.refuse_unless_usable()
    return 0


def _is_config(path: Path) -> bool:
    if path.suffix.lower() == ".toml":
        return True
    try:
        return path.is_file() and path.stat().st_size < _LARGEST_CONFIG and b"[sensors." in path.read_bytes()
    except OSError:
        return False


def _as_it_would_run(config: Config) -> tuple[Config, list[str]]:
    """Mark the configuration as a rehearsal if it could only run as one, and return any notice of that."""
    if is_simulated(config):
        return replace(config, rehearsal=True), []
    if unchecked(config, has_data=True):
        notice = f"{config.path} serves only for rehearsals; a real rig needs `{calibrate_command(config)}` first"
        return replace(config, rehearsal=True), [notice]
    return config, []


def _load_named_columns(args: argparse.Namespace) -> tuple[LoadedData, LoadedData | None]:
    """Load the data, and any validation data, from the files and columns that the command line names."""
    names = args.input + args.output
    if not (args.input and args.output):
        with open_tables(args.data[0], names) as tables:
            cause = "say which columns to use, with --input NAME and --output NAME."
            raise UserError("\n".join(str(table.refusal(None, f"{cause} {table.hint}".rstrip())) for table in tables))
    if len(set(names)) < len(names):
        raise UserError("--input and --output name one column twice. Give each channel a column of its own.")
    validation_columns = args.validate_input + args.validate_output
    counts_match = len(args.validate_input) == len(args.input) and len(args.validate_output) == len(args.output)
    if validation_columns and not counts_match:
        raise UserError("give one --validate-input for each --input, and one --validate-output for each --output.")

    def requests(columns: list[str], flag_prefix: str) -> list[ChannelRequest]:
        kinds = ["input"] * len(args.input) + ["output"] * len(args.output)
        return [
            ChannelRequest(name, column, kind == "input", f"Choose a column with {flag_prefix}{kind}.")
            for name, column, kind in zip(names, columns, kinds, strict=True)
        ]

    timing = ReadOptions(args.sample_time, args.sample_time, "--sample-time", args.time, args.time_unit, args.sheet)
    loaded = load_files(args.data, requests(names, "--"), timing)
    if not (args.validate or validation_columns):
        return loaded, None
    files = [args.validate] if args.validate else args.data
    same_timing = replace(timing, expected=loaded.data.sample_time)
    return loaded, load_files(files, requests(validation_columns or names, "--validate-"), same_timing)


def _channel_statistics(loaded: LoadedData) -> dict[str, dict[str, float]]:
    return {
        name: {"min": float(column.min()), "max": float(column.max()), "mean": float(column.mean())}
        for name, column in zip(loaded.data.inputs + loaded.data.outputs, loaded.rows.T, strict=True)
    }


def _verdict_as_json(verdict: "Verdict", notices: list[str]) -> dict[str, Any]:
    errors = verdict.forecast_errors
    return {
        "usable": verdict.usable,
        "samples": len(verdict.loaded.rows),
        "sample_time": verdict.loaded.data.sample_time,
        "sample_time_source": verdict.loaded.clock,
        "channels": _channel_statistics(verdict.loaded),
        "rmse": {kind: errors[kind][:, 0].tolist() if errors else [] for kind in ("weighted", "uniform")},
        "rehearsal": _comparison_as_json(verdict.comparison) if verdict.comparison else None,
        "findings": [asdict(finding) for finding in verdict.findings],
        "notices": notices,
    }


def _comparison_as_json(comparison: "PidComparison") -> dict[str, Any]:
    config = comparison.tour.config

    def figures(score: "TourScore") -> dict[str, Any]:
        return {
            "rms_error": dict(zip(config.controlled, score.error.tolist(), strict=True)),
            "travel": dict(zip(config.actuators, score.travel.tolist(), strict=True)),
            "failure": score.failure or None,
        }

    return {
        "seconds": comparison.tour.seconds,
        "controller": {"name": config.controller.name} | figures(comparison.controller),
        "pid": figures(comparison.pid),
    }


def _verdict_as_text(verdict: "Verdict", notices: list[str]) -> str:
    loaded = verdict.loaded
    lines = [f"{loaded.data.source}: {len(loaded.rows)} samples at {loaded.data.sample_time:g} s, from {loaded.clock}"]
    channels = _channel_statistics(loaded)
    name_width = max(map(len, channels))
    for name, values in channels.items():
        lines.append(f"  {name:<{name_width}}  {values['min']:.4g} to {values['max']:.4g}, mean {values['mean']:.4g}")
    lines += ["", *(f"notice   {notice}" for notice in notices)]

    wrapper = textwrap.TextWrapper(110, subsequent_indent=" " * 21, break_long_words=False, break_on_hyphens=False)
    for finding in verdict.findings:
        wrapper.initial_indent = f"{finding.status:<9}{finding.topic:<12}"
        lines.append(wrapper.fill(f"{finding.text} {finding.remedy}"))

    if verdict.forecast_errors:
        for i, name in enumerate(verdict.outputs):
            lines += ["", f"Root-mean-square error of {name}"]
            lines.append("  steps ahead     " + "".join(f"{steps:>10}" for steps in _STEPS_SHOWN))
            for label, kind in (("distance weights", "weighted"), ("uniform weights", "uniform")):
                errors = verdict.forecast_errors[kind][:, i]
                lines.append(f"  {label:<16}" + "".join(f"{errors[steps - 1]:>10.3g}" for steps in _STEPS_SHOWN))
    if verdict.usable:
        lines += ["", "This data will do."]
    return "\n".join(lines)


def _add_scheduler(parser: argparse.ArgumentParser) -> None:
    text = "run on this Dask scheduler's workers, and not on this machine's cores"
    parser.add_argument("--scheduler", metavar="ADDRESS", help=text)


def define_tune(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc tune rig.toml\nwdpc tune rig.toml --prefer calm\nwdpc tune rig.toml --sim --scheduler tcp://127.0.0.1:8786"
    add_config(parser)
    add = parser.add_argument
    add("--prefer", choices=("tight", "calm"), default="tight", help="tight tracking (the default) or a calm pump")
    add("--sim", action="store_true", help="search on the rig of [sim], and not on the model fitted to the data")
    _add_scheduler(parser)
    parser.set_defaults(run=_tune)


def _tune(args: argparse.Namespace) -> int:
    """Print the new `[controller]` table. All else goes to standard error, so that the table can be piped to a file."""
    from controller.study.tune import tune

    config = load_config(args.config)
    if not config.controller.weighs_data:
        raise UserError(
            f"{config.path}: {config.controller.name} has no settings that tune could pick. "
            'Use preset = "rig" or "paper", with no plugin.'
        )
    data = load_data(config)
    for notice in data.notices:
        print(notice, file=sys.stderr)
    if args.sim and not config.sim.model_fields_set:
        from controller.study.fit import fit_simulator

        print("There is no [sim] table, so the simulator is fitted to the data, as by `wdpc fit`.", file=sys.stderr)
        fitted = fit_simulator(config, data)
        for warning in fitted.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        config = replace(config, sim=fitted.table)
    tuned = tune(config, data, calm=args.prefer == "calm", sim=args.sim, scheduler=args.scheduler)
    print(*tuned.notes, f"Put this in place of the [controller] table of {config.path}:", sep="\n", file=sys.stderr)
    users_keys = config.controller.model_dump(exclude_unset=True, exclude_none=True)
    print("[controller]")
    for key, value in (users_keys | tuned.settings).items():
        # TOML spells numbers, lists and text as JSON does, as long as text is not escaped to ASCII.
        print(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return 0


def define_compare(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc compare --out study\nwdpc compare --noise 0.05 --seeds 3 --no-search"
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, default=Path("compare"), help="for tables and figures (default: compare)")
    add(
        "--noise",
        metavar="CM",
        type=positive_number,
        action="append",
        help="the sensor's noise; may repeat, and the figures show the least (default: 0.01, 0.05 and 0.2)",
    )
    add("--seeds", metavar="N", type=positive_integer, default=10, help="how many seeds judge a method (default: 10)")
    add("--no-search", action="store_true", help="leave out the grid searches, which take most of the time")
    _add_scheduler(parser)
    parser.set_defaults(run=_compare)


def _compare(args: argparse.Namespace) -> int:
    from controller.study.compare import TABLES, as_csv, as_text, study
    from controller.study.compare_figures import FIGURES, figure_pages

    noises = sorted(set(args.noise or (0.01, 0.05, 0.2)))
    if noises[-1] > _MAX_NOISE:
        raise UserError(f"--noise {noises[-1]:g} would drown the tour; give at most {_MAX_NOISE:g} cm.")
    if args.seeds < 2:
        raise UserError("--seeds 1 gives no spread; give at least 2.")
    # The study takes minutes, so make sure beforehand that its results can be written.
    paths = [args.out / name for name in (*TABLES, *FIGURES)]
    for path in paths:
        claim(path, "compare", ANOTHER_FOLDER)
    args.out.mkdir(parents=True, exist_ok=True)
    if not os.access(args.out, os.W_OK | os.X_OK):
        raise UserError(f"{args.out}: this folder cannot be written to. {ANOTHER_FOLDER}.")

    scores = study(noises, args.seeds, search=not args.no_search, scheduler=args.scheduler)
    print(as_text(scores), end="\n\n")
    for path, content in zip(paths, chain(as_csv(scores), figure_pages(noises[0])), strict=True):
        with writing(path, "compare") as partial:
            partial.write_text(content, encoding="utf-8")
        print(f"wrote {path}")
    return 0
