"""The command `wdpc test`, which runs scenarios on the simulator and gives a verdict on each, for a lab's CI.

It opens no link, and neither reads nor writes the state folder, so it may run while the daemon drives the real rig.
"""

import argparse
import math
import re
import tempfile
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from controller.cli import say
from controller.config.load import load_config
from controller.config.model import Config
from controller.controllers.build import need_setpoint
from controller.data.dataset import Dataset
from controller.errors import UserError, printable, with_path
from controller.faults import amount, code_of
from controller.files import discard, is_stamped, make_folder, writing
from controller.lab.rollout import simulated_rig
from controller.study import scenarios
from controller.study.scenario_run import Judgement, run_scenario
from controller.study.scenarios import RecordingFailed, Scenario
from controller.study.search import run_in_parallel
from controller.study.tasks import vary
from controller.verdicts import Result, as_json, claim_junit, write_junit

# The reports go into this folder, beside the configuration, unless `--out` names another.
_REPORT_FOLDER = "wdpc-test"
# A report's name holds this many characters of its scenario's name at most.
_LONGEST_NAME = 40


def run_tests(args: argparse.Namespace) -> int:
    config = replace(load_config(args.config), rehearsal=True)
    if args.junit:
        claim_junit(args.junit, "test")
    folder = args.out or config.folder / _REPORT_FOLDER
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder}: the reports need a folder, and this is a file. Name a folder with --out.")

    results = _run(config, args.names, args.built_in or not config.test, folder)
    results = [replace(result, detail=with_path(result.detail, config.path)) for result in results]
    failed = sum(result.verdict == "FAIL" for result in results)
    if args.junit:
        write_junit(args.junit, "test", results)
    if args.json:
        print(as_json(results, rig=config.name))
    else:
        print(*results, sep="\n", flush=True)
    say(f"{len(results) - failed} passed, {failed} failed")
    return 1 if failed else 0


def _run(config: Config, names: list[str], built_in: bool, folder: Path) -> list[Result]:
    """Check the scenarios, get the data, run the chosen scenarios with each of their seeds, and return the verdicts."""
    if config.sim.faults:
        _notice(config, "[[sim.faults]] is left out, because each scenario has its own `faults`")
        config = vary(config, sim={"faults": []})
    if not config.sim.model_fields_set:
        _notice(config, "there is no [sim] table, so this tests the paper's tanks. `wdpc fit` prints a table for yours")
    simulated_rig(config)  # A mistake in [sim] is refused here, so that no scenario is blamed for it.
    if built_in:
        need_setpoint(config)
    faults, own = scenarios.built_in_faults(config), {} if built_in else scenarios.own_scenarios(config)
    names = scenarios.choose(config, list(own or faults), names)

    try:
        data, spill = _data(config)
    except RecordingFailed as failure:
        return [Result(name, "FAIL", f"not run, since no data could be recorded: {failure}") for name in names]
    results = []
    if spill and built_in:
        results.append(Result("recording", "FAIL", spill))
    elif spill:
        _notice(config, spill)

    chosen = [scenarios.built_in(config, data, name, faults[name]) if built_in else own[name] for name in names]
    for scenario in chosen:
        if absent := [name for name in scenario.config.controlled if name not in data.outputs]:
            raise UserError(
                f"{config.path}: test.{scenario.name}.setpoint: {data.source} has no column for {absent[0]}, so it "
                "cannot be controlled. Record the data again, or remove this setpoint."
            )
    jobs = [(scenario, config.sim.seed + i) for scenario in chosen for i in range(scenario.table.seeds)]
    judgements = iter(run_in_parallel(partial(run_scenario, data), jobs, "testing"))
    for scenario in chosen:
        runs = [next(judgements) for _ in range(scenario.table.seeds)]
        results.append(_conclude(scenario, runs, folder / _report_name(config, scenario.name)))
    return results


def _data(config: Config) -> tuple[Dataset, str]:
    """Return the data of the configuration's files or of a new recording, and a message if that recording spilled."""
    if not any(path.exists() for path in config.data_paths):
        _notice(config, f"there is no {config.data_paths[-1]}, so data is recorded in the simulator, and not kept")
        return scenarios.recorded_data(config)
    data = scenarios.file_data(config)
    for notice in data.notices:
        _notice(config, notice)
    return data, ""


def _notice(config: Config, text: str) -> None:
    say(printable(with_path(f"notice: {text}", config.path)))


def _conclude(scenario: Scenario, runs: list[Judgement], report_path: Path) -> Result:
    """Sum up a scenario's runs by the worst of each figure, and leave the report of the first run that failed."""
    worst = {key: max(run.figures[key] for run in runs) for key in runs[0].figures}
    last_trip = max((run for run in runs if run.trip), key=lambda run: run.tripped_at, default=None)
    figures = {key: figure.value for key, figure in worst.items()}
    figures["peak"] = max(run.peak for run in runs)
    figures["tripped_at"] = last_trip.tripped_at if last_trip else math.nan

    bounds = {key: bound for key in worst if (bound := getattr(scenario.table, key)) is not None}
    figures |= {f"{key}_bound": bound for key, bound in bounds.items()}
    kept = [
        f"{key} {amount(worst[key].value, worst[key].unit)} <= {bound:g}"
        for key, bound in bounds.items()
        if worst[key].value <= bound
    ]
    if failed := [run for run in runs if run.failures]:
        first = failed[0]
        seeds = [f"{len(failed)} of {len(runs)} seeds failed, and this is seed {first.seed}"] if len(runs) > 1 else []
        parts = [*first.failures, *kept, *seeds, _write_report(first, report_path)]
        return Result(scenario.name, "FAIL", "; ".join(parts), figures=figures)

    with suppress(OSError):
        if is_stamped(report_path):  # The report of an earlier failure would now mislead.
            discard(report_path, "test")
    if not bounds and scenario.trips is False:
        kept = [f"rms_error {amount(worst['rms_error'].value, worst['rms_error'].unit)}"]
    parts = [*kept, f"fullest tank {figures['peak']:.0f} %"]
    if len(runs) > 1:
        parts.append(f"worst of {len(runs)} seeds")
    # A trip that was allowed needs no remedy, so its code is shown in place of its message.
    parts.append(f"tripped at {last_trip.tripped_at:g} s ({code_of(last_trip.trip)})" if last_trip else "no trip")
    return Result(scenario.name, "PASS", "; ".join(parts), figures=figures)


def _report_name(config: Config, name: str) -> str:
    """Return a file name for a scenario's report. If the name has to be changed, a checksum keeps it unique."""
    plain = re.sub(r"[^a-z0-9_.-]", "_", name.lower())[:_LONGEST_NAME]
    checksum = "" if plain == name else f"-{zlib.crc32(name.encode()):08x}"
    return f"{config.path.stem}-{plain}{checksum}.html"


def _write_report(run: Judgement, path: Path) -> str:
    """Write a failed run's report, and say where it is. A read-only checkout must not cost the user the verdicts."""
    assert run.report
    page = run.report().encode(errors="replace")
    try:
        make_folder(path.parent)
        with writing(path, "test") as unfinished:
            unfinished.write_bytes(page)
    except (OSError, UserError):
        path = Path(tempfile.mkdtemp(prefix="wdpc-test-")) / path.name
        path.write_bytes(page)
    return f"see {path}"
