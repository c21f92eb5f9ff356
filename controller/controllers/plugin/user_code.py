"""Calls a user's code under a deadline. It asks that code's process, and restarts the process if it dies or hangs.

Whatever the process does, each call gets either a result or a `NoPlan` that says why there is none. The code is a
plug-in's class or one of the paper preset's functions, and the comments say "plug-in" and "step" for both.
"""

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import NoPlan
from controller.controllers.plugin.process import PluginProcess, ProcessEnded
from controller.errors import JobError, UserError
from controller.faults import Code, Fault

# A plug-in has this many seconds for its imports and its constructor. systemd gives the daemon's whole start 120.
START_TIMEOUT = 60.0
# A step that runs this many seconds beyond its deadline is taken to hang, and its process is ended.
HANG_TIMEOUT = 5.0
# While a plug-in starts, the daemon checks at this interval, in seconds, whether it has been told to stop.
_POLL_INTERVAL = 0.1
# A step may use this share of the deadline. The rest is for its answer to travel back.
_STEP_SHARE_OF_DEADLINE = 0.95
# A restart waits this many seconds at first. The wait doubles at each further restart, up to the longest.
_FIRST_RESTART_DELAY = 0.5
_LONGEST_RESTART_DELAY = 60.0
# After this many good steps, the wait before a restart is the first one again.
_STEPS_TO_FORGIVE = 100
# One run logs at most this many different tracebacks, so that a broken plug-in cannot fill the log.
_MOST_TRACEBACKS = 50


class UserCode:
    """Starts the code that a key of the controller's table names. Raises UserError if it cannot be used.

    Args:
        config: The rig's configuration.
        key: "plugin", "weighting" or "distance".
        deadline: The seconds that one call may take.
        log: Called as `log(level, text, kind=…)`, on any thread, with what the code prints and raises.
        stopping: Polled during the start. A true result, such as a signal's name, abandons it.
        construction: For a plug-in, the entries of the worker's job from which it builds the controller.

    Attributes:
        where: The file and the key, with which a message about this code begins.
        sha256: The digest of the file that holds the code, or None if it is a module.
        about: What the worker has found out about a plug-in's controller.
    """

    def __init__(
        self,
        config: Config,
        key: str,
        deadline: float,
        log: Callable[..., None],
        stopping: Callable[[], object] = bool,
        **construction: Any,
    ) -> None:
        name = getattr(config.controller, key)
        self.where = f"{config.path}: {config.controller_table}.{key}: {name}"
        self._subject = "the plug-in" if key == "plugin" else f"the {key} {name}"
        job = _describe_job(config, name, self.where) | construction
        self.sha256 = None if job["code"] is None else hashlib.sha256(job["code"]).hexdigest()
        self._job = pickle.dumps(job)
        self._log = log
        self._deadline = deadline
        self._closed = False
        self._logged_errors: set[tuple[str, str]] = set()
        self._restart_delay = _FIRST_RESTART_DELAY
        self._restart_at = 0.0
        self._why_ended = ""
        self._good_steps = 0
        self._was_late = False
        self._process: PluginProcess | None = self._start_process()
        try:
            self.about = self._wait_until_built(self._process, stopping)
        except BaseException as error:
            self.close()
            if isinstance(error, ProcessEnded):
                raise UserError(f"{self.where} cannot be used: {error}") from None
            raise
        self._starting = False

    def __call__(self, *arguments: Array) -> Any:
        """Return what the code returns for these arguments. Raises NoPlan if it is late or fails."""
        try:
            return self._remote_step(*arguments)
        except ProcessEnded as how:
            self._schedule_restart(f"{self._subject} {how}")
            raise NoPlan(self._why_ended) from None

    def close(self) -> None:
        """End the plug-in's process for good."""
        self._closed = True
        if process := self._process:
            process.close()

    def _start_process(self) -> PluginProcess:
        self._starting = True
        return PluginProcess(self._job, lambda line: self._log("info", f"{self._subject} says: {line}", kind="plugin"))

    def _schedule_restart(self, why: str) -> None:
        if self._process:
            self._process.close()
        self._process = None
        self._why_ended = why
        self._good_steps = 0
        self._restart_at = time.monotonic() + self._restart_delay
        self._log("warning", f"{why}; it is started afresh in {self._restart_delay:g} s", kind="plugin")
        self._restart_delay = min(2 * self._restart_delay, _LONGEST_RESTART_DELAY)

    def _wait_until_built(self, process: PluginProcess, stopping: Callable[[], object]) -> dict[str, Any]:
        """Return the worker's first answer, which comes once the user's imports and constructor have finished."""
        give_up_at = time.monotonic() + START_TIMEOUT
        while not (answer := process.answer(_POLL_INTERVAL)):
            if stopping():
                raise JobError(f"stopped by {stopping()} while {self._subject} was starting")
            if time.monotonic() > give_up_at:
                raise ProcessEnded(
                    f"it was not built within {START_TIMEOUT:g} s. Do long work beforehand, and load the result."
                )
        if "error" in answer:
            raise ProcessEnded(f"{answer['error']}\n{answer['trace']}".rstrip())
        return dict(answer["result"])

    def _remote_step(self, *arguments: Array) -> object:
        """Call the user's `step` in its process, and return what it returns."""
        allowed = _STEP_SHARE_OF_DEADLINE * self._deadline
        due_at = time.monotonic() + allowed
        process = self._idle_process()
        # The worker prints its stack when a step is late, but only for the first of several late steps in a row.
        process.ask((arguments, None if self._was_late else allowed))
        answer = process.answer(due_at - time.monotonic())
        self._was_late = not answer
        if not answer:
            raise NoPlan(self._late_message())
        if "error" in answer:
            raise NoPlan(f"{self._subject} {self._report_exception(answer)}")
        self._good_steps += 1
        if self._good_steps >= _STEPS_TO_FORGIVE:
            self._restart_delay = _FIRST_RESTART_DELAY
        return answer["result"]

    def _idle_process(self) -> PluginProcess:
        """Return a process that can take a question now, or raise NoPlan. A restart that is due begins here."""
        if not self._process and time.monotonic() >= self._restart_at and not self._closed:
            try:
                self._process = self._start_process()
            except OSError as error:
                raise ProcessEnded(f"could not be started: {error.strerror}") from None
            self._was_late = False
        process = self._process
        if not process:
            raise NoPlan(self._why_ended)
        if process.busy_since is not None:
            self._discard_earlier_answer(process, time.monotonic() - process.busy_since)
        return process

    def _discard_earlier_answer(self, process: PluginProcess, waited: float) -> None:
        """Take the answer to a late step or to a restart off the connection. Raises NoPlan if it has not come yet."""
        answer = process.answer(0)
        if not answer:
            if waited > (START_TIMEOUT if self._starting else self._deadline + HANG_TIMEOUT):
                raise ProcessEnded(f"hung for {waited:.0f} s and was ended")
            raise NoPlan(f"{self._why_ended}, and is starting afresh" if self._starting else self._late_message())
        if "error" in answer:
            what_happened = self._report_exception(answer)
            if self._starting:
                raise ProcessEnded(what_happened)
        self._starting = False

    def _late_message(self) -> str:
        text = f"{self._subject} was late, past its deadline of {self._deadline * 1e3:.4g} ms; make it quicker"
        return Fault(Code.SOLVE_LATE, text)

    def _report_exception(self, answer: dict[str, Any]) -> str:
        """Return a short account of an exception. Its traceback is logged once for each type and line of code."""
        error, place = answer["error"], answer["place"]
        key = error.partition(":")[0], place
        if key not in self._logged_errors and len(self._logged_errors) < _MOST_TRACEBACKS:
            self._logged_errors.add(key)
            self._log("error", f"{self._subject} raised an exception:\n{answer['trace'] or error}", kind="plugin")
        return f"raised {error} ({place})" if place else f"raised {error}"


def _describe_job(config: Config, name: str, where: str) -> dict[str, Any]:
    """Gather all that the worker needs to find the user's class or function.

    A plug-in's file is read here, once, so that a restart runs the same code even if the file has been edited since.
    """
    source, _, attribute = name.rpartition(":")
    folder = config.folder.absolute()
    code = None
    if source.endswith(".py"):
        source = str(folder / source)
        try:
            with open(source, "rb") as file:
                code = file.read()
        except OSError as error:
            raise UserError(
                f"{where}: {source}: {error.strerror}. A path starts at the configuration's folder."
            ) from None
    return {
        "source": source,
        "name": attribute,
        "code": code,
        "folder": str(folder),
        "search": [os.path.abspath(path) for path in sys.path],
    }
