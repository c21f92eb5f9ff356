"""A program in the operator's place: how an experiment steers the daemon, under all of its guards."""

from collections.abc import Sequence
from typing import Protocol

from controller.loop.cycle import Request, Row
from controller.records.codec import Timing


class Sequencer(Protocol):
    """Its run begins in manual mode at the safe values, and ends at a trip or when the operator asks for off."""

    kind: str  # the command's name, for the records

    def advise(self, row: Row, timing: Timing) -> Sequence[Request] | None:
        """Called after each cycle, so it must be quick. The requests for the next cycle, or None to end the run."""

    def finish(self) -> None:
        """Called once the pump is safe, however the run ended, and before a signal can end the process."""
