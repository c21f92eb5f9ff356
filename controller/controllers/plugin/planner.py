"""A plug-in as the step's planner. Whatever its process does, a cycle gets a command or why there is none."""

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import NoPlan, Proposal, Query
from controller.controllers.plugin.process import Ended, Process
from controller.controllers.step_planner import StepPlanner, recording
from controller.data.dataset import Dataset
from controller.errors import JobError, UserError

START = 60.0  # seconds for its imports and its constructor; systemd gives the whole start 120
HUNG = 5.0  # seconds beyond the deadline, after which a step is taken never to end
_LOOK_EVERY = 0.1  # seconds
_OWN_SHARE = 0.95  # of the deadline: the rest is for the answer's way back
_PAUSES = 0.5, 60.0  # seconds before a new start: the first, which doubles each time, and the longest
_STEADY = 100  # good steps in a row, after which the pause is the first again
_MOST_TRACES = 50  # different tracebacks in one run's log


class PluginPlanner(StepPlanner):
    def __init__(self, config: Config, data: Dataset, log: Callable[..., None], stopping: Callable[[], object]) -> None:
        table, self._log, self._deadline = config.controller, log, config.deadline
        where = f"{config.path}: {config.controller_table}.plugin: {table.plugin}"
        job = _job(config, data, where)
        self._job, self._closed = pickle.dumps(job), False
        self._traces: set[tuple[str, str]] = set()
        self._pause, self._restart, self._why, self._good, self._late = _PAUSES[0], 0.0, "", 0, False
        self._process: Process | None = self._start()
        try:
            sizes = self._await_start(self._process, stopping)
            super().__init__(config, self._ask, sizes["past"], sizes["horizon"])
        except BaseException as error:
            self.close()
            if isinstance(error, Ended | ValueError):
                raise UserError(f"{where} cannot be used: {error}") from None
            raise
        self._starting = False
        self.settings = {"plugin": table.plugin} | self.settings
        if job["code"] is not None:
            self.settings["sha256"] = hashlib.sha256(job["code"]).hexdigest()
        if "preset" in table.model_fields_set and config.entrant is None:
            self.notices = (f'the plug-in {table.plugin} runs in place of preset = "{table.preset}"',)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        try:
            return super().plan(query)
        except ValueError as error:
            raise NoPlan(f"the plug-in's {error}") from None
        except Ended as how:
            if self._process:
                self._process.close()
            self._process, self._why, self._good = None, f"the plug-in {how}", 0
            self._restart, pause = time.monotonic() + self._pause, self._pause
            self._pause = min(2 * pause, _PAUSES[1])
            self._log("warning", f"{self._why}; it is started afresh in {pause:g} s", kind="plugin")
            raise NoPlan(self._why) from None

    def close(self) -> None:
        self._closed = True
        if process := self._process:
            process.close()

    def _start(self) -> Process:
        self._starting = True
        return Process(self._job, lambda line: self._log("info", f"the plug-in says: {line}", kind="plugin"))

    def _await_start(self, process: Process, stopping: Callable[[], object]) -> dict[str, Any]:
        end = time.monotonic() + START
        while not (answer := process.answer(_LOOK_EVERY)):
            if stopping():
                raise JobError(f"stopped by {stopping()} while the plug-in was starting")
            if time.monotonic() > end:
                raise Ended(f"it was not built within {START:g} s. Do long work beforehand, and load the result.")
        if "error" in answer:
            raise Ended(f"{answer['error']}\n{answer['trace']}".rstrip())
        return dict(answer["result"])

    def _ask(self, *arguments: Array) -> object:
        end, process = time.monotonic() + _OWN_SHARE * self._deadline, self._free_process()
        process.ask((arguments, None if self._late else _OWN_SHARE * self._deadline))
        answer = process.answer(end - time.monotonic())
        self._late = not answer
        if not answer:
            raise NoPlan(self._lateness())
        if "error" in answer:
            raise NoPlan(f"the plug-in {self._raised(answer)}")
        self._good += 1
        self._pause = _PAUSES[0] if self._good >= _STEADY else self._pause
        return answer["result"]

    def _free_process(self) -> Process:
        """One that can take a question now. A late answer is thrown away."""
        if not self._process and time.monotonic() >= self._restart and not self._closed:
            try:
                self._process, self._late = self._start(), False
            except OSError as error:
                raise Ended(f"could not be started: {error.strerror}") from None
        if not (process := self._process):
            raise NoPlan(self._why)
        if (asked := process.asked) is not None:
            if not (answer := process.answer(0)):
                if (waited := time.monotonic() - asked) > (START if self._starting else self._deadline + HUNG):
                    raise Ended(f"hung for {waited:.0f} s and was ended")
                raise NoPlan(f"{self._why}, and is starting afresh" if self._starting else self._lateness())
            if "error" in answer and (raised := self._raised(answer)) and self._starting:
                raise Ended(raised)
            self._starting = False
        return process

    def _lateness(self) -> str:
        return f"the plug-in was late, past its deadline of {self._deadline * 1e3:.4g} ms; make its step quicker"

    def _raised(self, answer: dict[str, Any]) -> str:
        """Logs the traceback, once for each kind of error at each line."""
        key = answer["error"].partition(":")[0], answer["place"]
        if key not in self._traces and len(self._traces) < _MOST_TRACES:
            self._traces.add(key)
            self._log("error", f"the plug-in raised an exception:\n{answer['trace'] or answer['error']}", kind="plugin")
        return f"raised {answer['error']}" + f" ({answer['place']})" * bool(answer["place"])


def _job(config: Config, data: Dataset, where: str) -> dict[str, Any]:
    """A file is read once, so that a new start in the same run runs the same code."""
    source, _, name = config.controller.name.rpartition(":")
    folder, code = config.folder.absolute(), None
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
        "source": source, "name": name, "code": code, "folder": str(folder),
        "search": [os.path.abspath(path) for path in sys.path],
        "recording": recording(config, data), "options": config.controller.options or {},
    }  # fmt: skip
