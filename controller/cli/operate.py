"""The operator's commands: `run`, `status`, `set`, `mode`, `reset`, `forget` and `alert`.

Most of them send one request to the running daemon and print its answer. They must start at once, because
`wdpc mode CONFIG off` is how an operator stops the pump. So whatever needs numpy or pydantic is imported inside the
function that uses it.
"""

import argparse
import json
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.cli import aligned, say
from controller.config.source import DEFAULT_STATE_DIR, peek_state_dir
from controller.daemon.client import NoDaemon, Status, ask_rig, signposted
from controller.errors import JobError, UserError, printable, with_path
from controller.loop.modes import Mode

# `status --json` promises these keys. The rest of the daemon's reply is meant for the web page, and may change.
_JSON_KEYS = (
    "rig", "mode", "reason", "asked", "cycle", "time", "sensors", "setpoints", "overridden", "actuators", "suggested",
    "warnings", "counts", "learning",
)  # fmt: skip


def steer(config_path: Path, message: dict[str, Any]) -> Status:
    """Send a message to the rig's daemon, and return its status.

    The file is not checked first, since a half-edited one must not keep the operator from stopping the pump.
    With no daemon, this raises NoDaemon, or UserError if the file has a mistake. Either error warns if the last run may
    have left the pump running.
    """
    state_dir = peek_state_dir(config_path)
    with suppress(NoDaemon):
        return ask_rig(config_path, state_dir or signposted(config_path), message)

    from controller.config.load import load_config
    from controller.daemon.offline import absence
    from controller.records.history import last_ending

    try:
        config = load_config(config_path)
    except UserError as mistake:
        if config_path.is_file():
            ending = last_ending(state_dir or config_path.parent / DEFAULT_STATE_DIR)
            if ending.may_run:
                raise UserError(f"{mistake}\n{ending.pump}") from None
        raise
    explanation, _ = absence(config)
    raise NoDaemon(explanation)


def run_daemon(args: argparse.Namespace) -> int:
    from controller.daemon.host import hold_signals

    # The other imports take seconds, so signals are held before them, and a line is logged before the slowest.
    hold_signals()
    from controller.cli.pumping import data_exists, load_for_pumping
    from controller.daemon.logs import log, logging_to_stderr, never_wait_for_stderr

    never_wait_for_stderr()
    config, speed = load_for_pumping(args, has_data=data_exists)
    with logging_to_stderr():
        files = ", ".join(str(path) for path in config.data_paths if path.exists())
        loading = f"the solver and {files}" if files else "the solver"
        log("info", f"starting {config.name}: loading {loading}", kind="start")

    from controller.daemon.run import run_rig
    from controller.records.state_file import load_state
    from controller.study.check import checked_data

    asked = Mode(args.mode) if args.mode else None
    # A new rig's pump is tried by hand before any data can be recorded, so only auto insists on a data file.
    needs_data = data_exists(config) or (asked or load_state(config).asked) is Mode.AUTO
    data = checked_data(config) if needs_data else None
    return run_rig(config, data, speed=speed, steps=args.steps, asked=asked).exit_status


def show_status(args: argparse.Namespace) -> int:
    status = steer(args.config, {"do": "status"})
    if args.json:
        promised = {key: status[key] for key in _JSON_KEYS}
        promised["warnings"] = [with_path(warning, args.config) for warning in status["warnings"]]
        print(json.dumps(promised))
    else:
        rows = [(printable(label), printable(text)) for label, text in _status_rows(status)]
        print(with_path(aligned(rows), args.config))
    return 0


def _status_rows(status: Status) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each row."""
    yield "rig", status["rig"]
    yield "mode", f"{status['mode']}: {status['reason']}"
    if status["activity"] == "waiting" and not status["trip"]:
        yield "next", f"once the rig answers, the mode will be {status['asked']}"
    elif status["activity"] and not status["trip"]:
        yield "experiment", f"{status['activity']} steers the pumps; `wdpc mode CONFIG off` ends it"
    if status["tripped_at"]:
        yield "tripped at", f"{datetime.fromtimestamp(status['tripped_at']):%Y-%m-%d %H:%M:%S}"
        refusal = status["reset_refusal"]
        yield "reset", f"would be refused: {refusal}" if refusal else "would be accepted: `wdpc reset`"
    if status["mode"] == "tripped" or status["asked"] not in (status["mode"], "auto"):
        yield "asked for", status["asked"]
    yield "cycle", f"{status['cycle']}, at {status['time']:g} s"

    for name, value in (status["sensors"] | status["actuators"]).items():
        yield name, _describe_channel(status, name, value)
    for name, scheduled in status["overridden"].items():
        undo = f"`wdpc set CONFIG {shlex.quote(name)} schedule`"
        yield "override", f"the operator set {name}'s setpoint; {undo} returns to the schedule, at {scheduled:.5g}"
    if status["learning"]:
        yield "learning", status["learning"]["text"]
    yield from ((counter.replace("_", " "), str(count)) for counter, count in status["counts"].items() if count)
    yield from (("warning", warning) for warning in status["warnings"])


def _describe_channel(status: Status, name: str, value: float | None) -> str:
    unit = status["units"][name]
    text = _quantity(value, unit)
    if name in status["setpoints"]:
        text += f" (setpoint {_quantity(status['setpoints'][name], unit)})"
    if name in status["rejected"]:
        text += f"; its reading of {_quantity(status['rejected'][name], unit)} is rejected"
    if name in status["beyond"]:
        text += f"; {status['beyond'][name]}"
    if name in status["suggested"]:
        text += f" (the controller would write {_quantity(status['suggested'][name], unit)})"
    return text


def _quantity(value: float | None, unit: str) -> str:
    return "unknown" if value is None else f"{value:.5g} {unit}".rstrip()


def set_value(args: argparse.Namespace) -> int:
    action = "schedule" if args.value is None else "set"
    status = steer(args.config, {"do": action, "name": args.name, "value": args.value})
    print(with_path(_confirm_value(status, args.name, args.value), args.config))
    if args.name in status["beyond"]:
        print(status["beyond"][args.name])
    _warn_if_config_edited(status)
    return 0


def _confirm_value(status: Status, name: str, value: float | None) -> str:
    """Tell the operator what an accepted `wdpc set` has done."""
    if value is None:
        return f"{name} follows its schedule again, which is at {status['setpoints'][name]:g}"
    if name in status["actuators"]:
        return f"{name} goes to {value:g}"
    mode = "tripped" if status["trip"] else status["asked"]
    not_yet = "" if mode == "auto" else f"; it takes effect in auto, and the mode is {mode}"
    return (
        f"the setpoint of {name} is {value:g}{not_yet}\n"
        f"it overrides the schedule, also after a restart, until `wdpc set CONFIG {shlex.quote(name)} schedule`"
    )


def ask_for_mode(args: argparse.Namespace) -> int:
    status = steer(args.config, {"do": "mode", "name": args.mode})
    answer = f"asked for {args.mode}"
    if status["trip"]:
        answer += f", but the rig stays tripped until `wdpc reset`: {status['reason']}"
    print(with_path(answer, args.config))
    _warn_if_config_edited(status)
    return 0


def _warn_if_config_edited(status: Status) -> None:
    if status["outdated"]:
        say(f"warning: {printable(status['outdated'])}")


def reset_trip(args: argparse.Namespace) -> int:
    try:
        status = steer(args.config, {"do": "reset"})
    except NoDaemon:
        # A trip is stored on disk, so it outlasts the daemon, and has to be cleared without one.
        from controller.config.load import load_config
        from controller.daemon.offline import clear_trip
        from controller.records.state_file import load_state

        config = load_config(args.config)
        if not load_state(config).trip:
            raise
        if alert_failure := clear_trip(config):
            say(f"warning: {with_path(alert_failure, args.config)}")
        print("the trip is cleared; no daemon is running")
        return 0
    print(
        f"the trip is cleared; going on in {status['asked']}" if status["was_tripped"] else "there is no trip to clear"
    )
    return 0


def forget_learnt_data(args: argparse.Namespace) -> int:
    state_dir = peek_state_dir(args.config)
    has_learnt = bool(_learnt_files(state_dir))
    try:
        steer(args.config, {"do": "forget"})
    except NoDaemon:
        from controller.config.load import load_config
        from controller.daemon.lock import own_rig

        if has_learnt:
            # The lock is refused while a daemon starts. That daemon has read the files, and would write them again.
            with own_rig(load_config(args.config)):
                _remove_learnt_files(state_dir)
    else:
        _remove_learnt_files(state_dir)
    print("what was learnt is discarded; the data file is as it was" if has_learnt else "nothing had been learnt")
    return 0


def _learnt_files(state_dir: Path | None) -> list[Path]:
    """List the files that learning wrote. The folder may also hold a user's own, such as learnt-by-hand.npz."""
    candidates = state_dir.glob("learnt*.npz") if state_dir else ()
    return [file for file in candidates if re.fullmatch(r"learnt(-[0-9a-f]{16})?", file.stem)]


def _remove_learnt_files(state_dir: Path | None) -> None:
    for file in _learnt_files(state_dir):
        file.unlink(missing_ok=True)


def send_trial_alert(args: argparse.Namespace) -> int:
    from controller.alerts import Undelivered, build_alert, destinations
    from controller.config.load import load_config

    config = load_config(args.config)
    deliveries = destinations(config)
    if not deliveries:
        raise UserError(f"{config.path}: there is nowhere to send an alert. Add an [alerts] table with url or command.")
    alert = build_alert(config, "trial", "this is a trial alert. Nothing is wrong, and there is nothing to do.")
    failures = []
    for key, deliver in deliveries.items():
        try:
            deliver(alert)
            print(f"sent a trial alert to {key}")
        except Undelivered as error:
            failures.append(f"{config.path}: {key}: {error}")
    if failures:
        raise JobError("\n".join(failures))
    return 0
