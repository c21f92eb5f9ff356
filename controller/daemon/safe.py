"""Stops the pumps from outside the daemon, for `wdpc safe` and for commands that find a pump left running.

If a daemon is driving the rig, it is asked to switch off, since it would otherwise start the pump again. If there is
none, or it does not answer, the safe values are written directly.

The configuration file may have been edited or damaged since the last run began. So whatever that run was driving is
stopped too, using the copy of the configuration in its records.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from controller.config.model import Config
from controller.daemon.client import NoAnswer, NoDaemon, ask_rig
from controller.daemon.link import SAFE_SECONDS, RigLink
from controller.daemon.lock import actuator_places, in_use
from controller.errors import JobError, UserError
from controller.loop.alarms import safe_write
from drivers.channel import ActuatorChannel
from drivers.readback import Proof

# The daemon gets this many seconds to answer. After that, the safe values are written without it.
_ANSWER_SECONDS = 1.0
# A daemon that answers gets this many seconds to finish its cycle and write the safe values.
_CONFIRMATION_SECONDS = 4.0
# A daemon that holds the rig but is not listening gets this many seconds to finish starting or stopping.
_DAEMON_WAIT_SECONDS = 15.0
# A direct write gets at least this many seconds, however little is left of the overall limit.
_MIN_WRITE_SECONDS = 3.0
# The daemon is polled at this interval, in seconds.
_POLL_SECONDS = 0.05


class StopResult(NamedTuple):
    """The result of an attempt to stop the pumps.

    Attributes:
        danger: A warning that a pump may still be running, with the cause. It is empty on success.
        stopped: Each configuration whose safe values were accepted, and how certain that is.
        daemon: A sentence about the state of the daemon, if there is one.
    """

    danger: str
    stopped: list[tuple[Config, Proof]]
    daemon: str = ""


def last_run(path: Path, folders: Iterable[Path]) -> tuple[Config | None, bool]:
    """Find the latest run of the configuration file at `path`, in any of these state folders.

    Returns:
        That run's configuration, or None if there was no run, and whether it may have left a pump running.
    """
    from controller.records.history import last_ending, open_history

    found = []
    for folder in folders:
        # No fault in the records may prevent the pump that the file names from being stopped.
        with contextlib.suppress(Exception), open_history(folder) as history:
            run = next(history.latest_first())
            if Path(run.config_path).resolve() == path.resolve():
                found.append((run.started, run.config(), last_ending(folder).may_run))
    if not found:
        return None, False
    _, config, may_run = max(found, key=lambda each: each[0])
    return config, may_run


def make_safe(config: Config, earlier: Config | None = None) -> StopResult:
    """Stop the pumps, through the daemon if possible and directly if not.

    Args:
        config: The present configuration.
        earlier: The configuration of a run that may have left a pump running, if there was one.
    """
    began = time.monotonic()
    state_dir = (earlier or config).state_dir
    configs = [earlier, config] if earlier and _write_settings(earlier) != _write_settings(config) else [config]
    end = began + SAFE_SECONDS
    written = None
    while True:
        try:
            status = _switch_off(config.path, state_dir, end)
        except JobError as error:
            silence = error
        else:
            daemon = "the daemon is switched off; `wdpc mode CONFIG auto` resumes"
            return _after_daemon(status, configs, end)._replace(daemon=daemon)
        if not any(map(in_use, configs)):
            outcome = _write_directly(configs, end)
            _record(earlier or config, outcome)
            return outcome
        # A daemon holds the rig but has not answered. Write the safe values once, and keep trying to reach it.
        written = written or _write_directly(configs, end)
        if isinstance(silence, NoAnswer) and not written.danger:
            return written._replace(daemon="the daemon does not answer; if it wakes, it finds a request to switch off")
        if time.monotonic() > began + _DAEMON_WAIT_SECONDS or not isinstance(silence, NoDaemon | NoAnswer):
            cause = "it may run from another configuration" if isinstance(silence, NoDaemon) else silence
            why = f"another wdpc drives this rig and cannot be told to stop, so end it: {cause}"
            return StopResult(safe_write(why).text, [])
        time.sleep(_POLL_SECONDS)


def stop_earlier_wiring(config: Config) -> str:
    """Before a run, stop any pump that the last run left running at an address that the file no longer names.

    Returns:
        A warning if that failed, and otherwise an empty string.
    """
    earlier, may_run = last_run(config.path, [config.state_dir])
    if not (earlier and may_run and _has_other_outputs(earlier, config)):
        return ""
    return _write_directly([earlier], time.monotonic() + SAFE_SECONDS).danger


def _has_other_outputs(config: Config, other: Config) -> bool:
    """Return whether `config` has an actuator that the safe values of `other` might not stop.

    The register's encoding counts too, because a value of another type may leave part of the old command in place.
    """

    def outputs(each: Config) -> set[object]:
        return {(place, each.actuators[place.name].modbus) for place in actuator_places(each)}

    return bool(outputs(config) - outputs(other))


def _write_settings(config: Config) -> list[object]:
    """Return everything that decides how a configuration's safe values are written, for comparison."""
    keys = set(ActuatorChannel.model_fields)
    return [
        (link, {name: pump.model_dump(include=keys) for name, pump in wiring.actuators.items()})
        for link, wiring in config.wirings
        if wiring.actuators
    ]


def _switch_off(path: Path, state_dir: Path, end: float) -> dict[str, Any]:
    """Ask the daemon to switch off, and return its status once the pumps are safe or the time is up.

    Raises:
        JobError: No daemon answers.
    """
    status = ask_rig(path, state_dir, {"do": "mode", "name": "off"}, _ANSWER_SECONDS)
    end = min(end, time.monotonic() + _CONFIRMATION_SECONDS)
    while not status.get("safe") and time.monotonic() < end:
        time.sleep(_POLL_SECONDS)
        status = ask_rig(path, state_dir, {"do": "status"}, _ANSWER_SECONDS)
    return status


def _after_daemon(status: dict[str, Any], configs: list[Config], end: float) -> StopResult:
    """Finish the job after the daemon has been switched off.

    If the daemon failed to write its safe values, everything is written directly. Otherwise only the actuators that it
    does not drive are written.
    """
    if not status.get("safe"):
        outcome = _write_directly(configs, end)
        # This process cannot open a serial port that the daemon holds, so the daemon's account of the failure is
        # better.
        return outcome._replace(danger=outcome.danger and (status.get("danger") or outcome.danger))
    driven = configs[0] if status["outdated"] else configs[-1]
    outcome = _write_directly([each for each in configs if _has_other_outputs(each, driven)], end)
    proof = Proof.CONFIRMED if status.get("read_back") else Proof.ACKNOWLEDGED
    return outcome._replace(stopped=[(driven, proof), *outcome.stopped])


def _write_directly(configs: list[Config], end: float) -> StopResult:
    """Write the safe values of these configurations directly. This takes no lock, since a frozen daemon may hold it."""
    stopped, failures = [], []

    async def write(config: Config, share: float) -> None:
        link = RigLink(config)
        try:
            why = await link.make_safe(connect=True, limit=max(share * (end - time.monotonic()), _MIN_WRITE_SECONDS))
        finally:
            await link.close()
        if why:
            failures.append(why if config is configs[-1] else f"as the last run had it wired, {why}")
        else:
            stopped.append((config, link.proof))

    async def write_all() -> None:
        addresses = [{link.address(each.folder) for link, _ in each.wirings} for each in configs]
        if len(configs) > 1 and set.intersection(*addresses):
            # A serial port serves one client at a time, and so do many devices. The first gets half of the time.
            await write(configs[0], 0.5)
            await write(configs[1], 1)
        else:
            await asyncio.gather(*(write(config, 1) for config in configs))

    asyncio.run(write_all())
    return StopResult(safe_write("; ".join(failures)).text if failures else "", stopped)


def _record(config: Config, outcome: StopResult) -> None:
    """Add the outcome to the records, for `wdpc status` and the next run. A failure to do so is ignored."""
    from controller.faults import Event
    from controller.records.history import SAFE, safe_event
    from controller.records.recorder import add_late_event

    read_back = all(proof is Proof.CONFIRMED for _, proof in outcome.stopped)
    event = Event(SAFE, "error", outcome.danger) if outcome.danger else safe_event(read_back=read_back)
    with contextlib.suppress(UserError):
        add_late_event(config, Event(event.kind, event.level, f"`wdpc safe`: {event.text}"))
