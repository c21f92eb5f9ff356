"""Refits, and saves what was learnt, on a thread of its own. A cycle only hands rows over and swaps planners."""

import threading
from dataclasses import replace
from typing import Any

from controller.controllers.learning.learner import Job
from controller.controllers.learning.learnt import Learnt
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import Event
from controller.loop.cycle import Inputs, Row
from controller.loop.learning import FORGET, Learner, learner_for
from controller.loop.step import Loop, Seen
from controller.records.learnt_file import basis, learnt_path, load_learnt, pack_learnt, save_learnt

_RETRY_EVERY = 10.0  # seconds between saves on a failing disk
_CLOSING = 8.0  # seconds to wait for a slow disk at the end


class Learning:
    """`at_start` is for the run's record. In lockstep every refit takes over in the next cycle, on any computer."""

    def __init__(self, loop: Loop, data: Dataset, *, lockstep: bool) -> None:
        assert loop.automatic
        self._path, self._basis = learnt_path(loop.config), basis(loop.config, data, loop.automatic.planner.outputs)
        learnt, notice = load_learnt(self._path, self._basis)
        # Python runs one thread at a time, so a refit stands still from a cycle's reading to its write.
        self._between_cycles = threading.Event()
        self._between_cycles.set()
        learner = learner_for(loop, learnt, self._between_cycles.wait)
        assert learner
        self.learner: Learner = learner
        self.at_start = pack_learnt(learnt, self._basis) if learnt else b""
        self.opening = [Event("learning", "warning", notice)] * bool(notice) + [learner.summary()]
        self._wanted = learner.learnt
        self._on_disk: Learnt | None = None if notice else learner.learnt
        self._lockstep, self._forgetting, self._closing = lockstep, False, False
        self._job: Job | None = None
        self._unsaved = self._broken = ""
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="learning", daemon=True)
        self._thread.start()

    def begin(self, inputs: Inputs) -> tuple[Inputs, list[Event]]:
        """The cycle's inputs, with whether a refit takes over and whether the operator has asked to forget."""
        job = self.learner.job
        inputs = replace(inputs, refitted=bool(job and job.result))
        if self._forgetting:
            inputs, self._forgetting = replace(inputs, requests=(*inputs.requests, FORGET)), False
        events = self.learner.begin(inputs)
        self._between_cycles.clear()
        return inputs, events

    def end(self, seen: Seen, row: Row) -> list[Event]:
        events = self.learner.end(seen, row)
        self._between_cycles.set()
        if self._lockstep:
            self._run(self.learner.job)
        self._pass_on()
        return events

    def forget(self) -> None:
        """The file goes at once, since the cycle that applies the request may never come."""
        self._forgetting = True
        self._pass_on()

    def status(self) -> dict[str, Any]:
        return self.learner.figures(forgotten=self._forgetting)

    def warnings(self) -> list[str]:
        return [text for text in (self._unsaved, self._broken) if text]

    def close(self, *, failed: bool) -> list[Event]:
        """Call it once the pumps are safe."""
        self._between_cycles.set()
        events = [] if failed or self._forgetting or self._broken else self.learner.finish()
        self._pass_on()
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSING)
        return events + [Event("learning", "error", text) for text in self.warnings()]

    def _pass_on(self) -> None:
        learnt, job = self.learner.learnt.cleared() if self._forgetting else self.learner.learnt, self.learner.job
        if learnt is not self._wanted or job is not self._job:
            self._wanted, self._job = learnt, job
            self._wake.set()

    def _work(self) -> None:
        while True:
            self._wake.clear()
            closing, learnt = self._closing, self._wanted
            try:
                if learnt is not self._on_disk:
                    save_learnt(self._path, learnt, self._basis)
                self._on_disk, self._unsaved = learnt, ""
            except (OSError, UserError) as error:
                self._unsaved = (
                    f"{self._path}: cannot save: {getattr(error, 'strerror', error)}; a restart would lose what was "
                    "learnt since, so free some disk space, or check the folder's permissions"
                )
            if closing:
                return
            self._run(self._job)
            self._wake.wait(_RETRY_EVERY if self._unsaved else None)

    def _run(self, job: Job | None) -> None:
        try:
            if job and not self._broken:
                job.run()
        except Exception as error:  # control goes on with what it has
            self._broken = f"learning has stopped for this run: an internal error, {error!r}; please report it"
