"""Stops the pump from outside: through the daemon if there is one, which would otherwise start it again.

The file may have been edited or spoilt since a run began. So what that run was driving is stopped too, by the
configuration that its records hold.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from controller.alerts.conditions import safe_write
from controller.config.model import Config
from controller.daemon.client import NoAnswer, NoDaemon, ask_rig
from controller.daemon.link import SAFE_SECONDS, RigLink
from controller.daemon.lock import in_use
from controller.errors import JobError, UserError
from drivers.channel import Output
from drivers.readback import Proof

_ANSWER = 1.0  # seconds for the daemon to answer, before the rig is written to without it
_CONFIRMATION = 4.0  # seconds for a daemon that answers to finish its cycle and write
_PATIENCE = 15.0  # seconds for a daemon that is starting or stopping
_LEAST_WRITE = 3.0  # seconds that a write gets, however little of SAFE_SECONDS is left
_LOOK_EVERY = 0.05


class Outcome(NamedTuple):
    danger: str  # says that a pump may still be running, and why
    stopped: list[tuple[Config, Proof]]  # the configurations whose safe values the devices have taken
    daemon: str = ""  # what has become of it, if there is one


def last_run(path: Path, folders: Iterable[Path]) -> tuple[Config | None, bool]:
    """The configuration of this file's latest run in any of these state folders, and whether its pump may still run."""
    from controller.records.ending import last_ending
    from controller.records.history import open_history

    found = []
    for folder in folders:
        # Whatever is wrong with the records, the pump that the file names must still be stopped.
        with contextlib.suppress(Exception), open_history(folder) as history:
            run = next(history.latest_first())
            if Path(run.config_path).resolve() == path.resolve():
                found.append((run.started, run.config(), last_ending(folder).may_run))
    return max(found, key=lambda each: each[0])[1:] if found else (None, False)


def make_safe(config: Config, earlier: Config | None = None) -> Outcome:
    """`earlier` is the configuration of a run that may have left a pump running."""
    began, state_dir = time.monotonic(), (earlier or config).state_dir
    configs = [earlier, config] if earlier and _wiring(earlier) != _wiring(config) else [config]
    end, written = began + SAFE_SECONDS, None
    while True:
        try:
            status = _switch_off(config.path, state_dir, end)
        except JobError as error:
            silence = error
        else:
            daemon = "the daemon is switched off; `wdpc mode CONFIG auto` resumes"
            return _after_daemon(status, configs, end)._replace(daemon=daemon)
        if not any(map(in_use, configs)):
            outcome = _write(configs, end)
            _record(earlier or config, outcome)
            return outcome
        written = written or _write(configs, end)
        if isinstance(silence, NoAnswer) and not written.danger:
            return written._replace(daemon="the daemon does not answer; if it wakes, it finds a request to switch off")
        if time.monotonic() > began + _PATIENCE or not isinstance(silence, NoDaemon | NoAnswer):
            cause = "it may run from another configuration" if isinstance(silence, NoDaemon) else silence
            why = f"another wdpc drives this rig and cannot be told to stop, so end it: {cause}"
            return Outcome(safe_write(why).text, [])
        time.sleep(_LOOK_EVERY)


def stop_earlier_wiring(config: Config) -> str:
    """Before a run: stop what the last one left running at addresses that the file no longer names.

    Returns the warning that this failed, or nothing.
    """
    earlier, may_run = last_run(config.path, [config.state_dir])
    if not (earlier and may_run and places(earlier).keys() - places(config).keys()):
        return ""
    return _write([earlier], time.monotonic() + SAFE_SECONDS).danger


def places(config: Config) -> dict[str, str]:
    """Each actuator's name, by a text that tells where it is wired."""
    found = {}
    for link, wiring in config.wirings:
        address, device_id = link.address(config.folder), getattr(link, "device_id", None)
        for name, pump in wiring.actuators.items():
            found[repr((address, device_id, pump.modbus or pump.node or pump.key or name))] = name
    return found


def _wiring(config: Config) -> list[object]:
    """All that decides how the safe values are written."""
    keys = set(Output.model_fields)
    return [
        (link, {name: pump.model_dump(include=keys) for name, pump in wiring.actuators.items()})
        for link, wiring in config.wirings
        if wiring.actuators
    ]


def _switch_off(path: Path, state_dir: Path, end: float) -> dict[str, Any]:
    """The status, once the daemon has made the pumps safe or has had its time to. Raises JobError if it is silent."""
    status = ask_rig(path, state_dir, {"do": "mode", "name": "off"}, _ANSWER)
    end = min(end, time.monotonic() + _CONFIRMATION)
    while not status.get("safe") and time.monotonic() < end:
        time.sleep(_LOOK_EVERY)
        status = ask_rig(path, state_dir, {"do": "status"}, _ANSWER)
    return status


def _after_daemon(status: dict[str, Any], configs: list[Config], end: float) -> Outcome:
    """Write what a daemon that was switched off has not: everything if it failed, or else what it does not drive."""
    if not status.get("safe"):
        outcome = _write(configs, end)
        # A serial port that the daemon holds is closed to this process, so the daemon knows the cause better.
        return outcome._replace(danger=outcome.danger and (status.get("danger") or outcome.danger))
    driven = configs[0] if status["outdated"] else configs[-1]
    outcome = _write([each for each in configs if places(each).keys() - places(driven).keys()], end)
    proof = Proof.CONFIRMED if status.get("read_back") else Proof.ACKNOWLEDGED
    return outcome._replace(stopped=[(driven, proof), *outcome.stopped])


def _write(configs: list[Config], end: float) -> Outcome:
    """It takes no lock: a frozen daemon would hold that."""
    stopped, failures = [], []

    async def write(config: Config, share: float) -> None:
        link = RigLink(config)
        try:
            why = await link.make_safe(connect=True, limit=max(share * (end - time.monotonic()), _LEAST_WRITE))
        finally:
            await link.close()
        if why:
            failures.append(why if config is configs[-1] else f"as the last run had it wired, {why}")
        else:
            stopped.append((config, link.proof))

    async def write_all() -> None:
        addresses = [{link.address(each.folder) for link, _ in each.wirings} for each in configs]
        if configs[1:] and set.intersection(*addresses):  # a port, and many a device, serves one client at a time
            await write(configs[0], 0.5)
            await write(configs[1], 1)
        else:
            await asyncio.gather(*(write(config, 1) for config in configs))

    asyncio.run(write_all())
    return Outcome(safe_write("; ".join(failures)).text if failures else "", stopped)


def _record(config: Config, outcome: Outcome) -> None:
    """So that `wdpc status` and the next run know. The pump does not depend on it."""
    from controller.faults import Event
    from controller.records.ending import SAFE, safe_event
    from controller.records.recorder import add_late_event

    read_back = all(proof is Proof.CONFIRMED for _, proof in outcome.stopped)
    event = Event(SAFE, "error", outcome.danger) if outcome.danger else safe_event(read_back=read_back)
    with contextlib.suppress(UserError):
        add_late_event(config, Event(event.kind, event.level, f"`wdpc safe`: {event.text}"))
