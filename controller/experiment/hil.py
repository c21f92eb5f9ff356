"""The sequencer of `wdpc hil`: it takes the daemon through the trial's script, and logs each result as it comes."""

from collections.abc import Sequence

import structlog

from controller.experiment.acceptance import AcceptanceTest
from controller.loop.cycle import Request, Row
from controller.loop.modes import Mode
from controller.records.codec import Timing


class Hil:
    kind = "hil"

    def __init__(self, trial: AcceptanceTest) -> None:
        self._trial, self._script = trial, trial.script()
        self._told = 0
        self.done = False
        next(self._script)

    def advise(self, row: Row, timing: Timing) -> Sequence[Request] | None:
        if row.mode is Mode.TRIPPED:
            return None
        try:
            requests = self._script.send((row, timing))
        except StopIteration:
            self.done = True
            return None
        for result in self._trial.results[self._told :]:
            structlog.get_logger().info(f"passed: {result.name}", kind="hil")
            self._told += 1
        return requests

    def finish(self) -> None:
        self._script.close()
