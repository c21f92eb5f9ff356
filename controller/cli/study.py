"""The commands that study data and controllers without touching a rig: `check`, `fit`, `tune` and `compare`."""

import argparse
import json
import os
import sys
import textwrap
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller.cli import say
from controller.config.load import load_config
from controller.config.model import Config
from controller.daemon.lock import is_simulated
from controller.data.columns import ChannelRequest, ReadOptions
from controller.data.formats import open_tables
from controller.data.load import LoadedData, load_data, load_files, load_for
from controller.errors import UserError
from controller.files import ANOTHER_FOLDER, claim, writing
from controller.tank.ruler import calibrate_command, unchecked

if TYPE_CHECKING:
    from controller.study.check import DataVerdict, PidComparison
    from controller.study.closed_loop import TourScore

# A file that is not named .toml is taken for data, without a look inside, if it has more than this many bytes.
_LARGEST_CONFIG = 100_000
# `check` prints the forecasts' errors at these numbers of steps ahead.
_STEPS_SHOWN = (1, 2, 5, 10, 15)
# More noise than this, in cm, would carry the readings out of the simulated sensor's range.
_MAX_NOISE = 1.0


def check_data(args: argparse.Namespace) -> int:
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
    if args.json:
        for notice in notices:
            say(f"notice: {notice}")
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


def _verdict_as_json(verdict: "DataVerdict", notices: list[str]) -> dict[str, Any]:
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


def _verdict_as_text(verdict: "DataVerdict", notices: list[str]) -> str:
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


def tune_controller(args: argparse.Namespace) -> int:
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
        say(notice)
    if args.sim and not config.sim.model_fields_set:
        from controller.study.fit import fit_simulator

        say("There is no [sim] table, so the simulator is fitted to the data, as by `wdpc fit`.")
        fitted = fit_simulator(config, data)
        for warning in fitted.warnings:
            say(f"warning: {warning}")
        config = replace(config, sim=fitted.table)
    tuned = tune(config, data, calm=args.prefer == "calm", sim=args.sim, scheduler=args.scheduler)
    print(*tuned.notes, f"Put this in place of the [controller] table of {config.path}:", sep="\n", file=sys.stderr)
    users_keys = config.controller.model_dump(exclude_unset=True, exclude_none=True)
    print("[controller]")
    for key, value in (users_keys | tuned.settings).items():
        # TOML spells numbers, lists and text as JSON does, as long as text is not escaped to ASCII.
        print(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return 0


def compare_methods(args: argparse.Namespace) -> int:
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


def fit_sim_table(args: argparse.Namespace) -> int:
    """Print the `[sim]` table. All else goes to standard error, so that the table can be appended to the file."""
    from controller.study.fit import fit_and_validate
    from controller.study.fit_table import as_toml

    config = load_config(args.config)
    data = load_data(config)
    validation = load_for(config, [args.validate]).data if args.validate else None
    result = fit_and_validate(config, data, validation)

    for notice in data.notices + (validation.notices if validation else ()):
        say(f"notice: {notice}")
    for name, error in result.fitted_errors.items():
        unit = f" {config.sensors[name].unit}".rstrip()
        errors = f"{error:.3g}{unit} on the fitted data"
        if name in result.validation_errors:
            validated = f"{result.validation_errors[name]:.3g}{unit} on {result.validated_on}"
            errors = f"{validated}, which it was not fitted to, and {errors}"
        say(f"{name}: the simulator's error (rms) is {errors}.")
    for warning in result.warnings:
        say(f"warning: {warning}")

    if args.json:
        answer = {
            "sim": result.fitted.keys,
            "rmse": result.validation_errors,
            "rmse_fitted": result.fitted_errors,
            "validated_on": result.validated_on,
            "warnings": result.warnings,
        }
        print(json.dumps(answer, indent=2))
        return 0
    if config.sim.model_fields_set:
        say(f"Put this in place of the [sim] table of {config.path}:")
    if not config.text.endswith("\n"):
        print()  # If the table is appended to the configuration, its heading must not join that file's last line.
    print(as_toml(result.fitted.keys, result.fitted.comments), end="")
    return 0
