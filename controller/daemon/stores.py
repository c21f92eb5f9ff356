"""Keeps state.json and learnt.npz up to date during a run, from threads, and goes on trying while the disk fails."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import Code, Event, Fault
from controller.guards import Handover
from controller.loop.runner import Learner, learner_for
from controller.loop.state import Bookmark, SavedState
from controller.loop.step import Loop
from controller.records.background import BackgroundWriter
from controller.records.learnt_file import basis, learnt_path, load_learnt, pack_learnt, save_learnt
from controller.records.state_file import FILE_NAME, save_state

T = TypeVar("T")

_SAVE_SECONDS = 10.0  # The last levels are saved this often, by the rig's clock.
_LEAST_SAVE_SECONDS = 0.5  # However fast the rig's clock runs, they are saved no more often than this in real time.
_RETRY_SECONDS = 1.0  # A save that has failed is tried again after this long.


class _KeptFile(Generic[T]):
    """A file that a thread keeps equal to `wanted`. It saves when it is woken, and every `period` seconds if given.

    `at_stake` names what a restart would lose, for the warning when a save fails.
    """

    def __init__(
        self, path: Path, save: Callable[[T], None], wanted: T, at_stake: str, period: float | None = None
    ) -> None:
        self.wanted = wanted
        self.on_disk: T | None = None
        self.trouble = ""  # Why the last save failed.
        self._path, self._save, self._at_stake, self._period = path, save, at_stake, period
        self.writer = BackgroundWriter(path.name, self._try_saving)

    def _try_saving(self) -> float | None:
        wanted = self.wanted
        try:
            if wanted is not self.on_disk:
                self._save(wanted)
        except (OSError, UserError) as error:
            self.trouble = Fault(
                Code.CANNOT_SAVE,
                f"{self._path}: cannot save: {getattr(error, 'strerror', error)}; a restart would lose "
                f"{self._at_stake}, so free some disk space, or check the folder's permissions",
            )
            return _RETRY_SECONDS
        self.on_disk, self.trouble = wanted, ""
        return self._period


class StateStore:
    """Saves the state that outlives a restart. A trip or a request is saved at once, and the levels now and then."""

    def __init__(self, config: Config, saved: SavedState, speed: float = 1.0) -> None:
        self._file = _KeptFile(
            config.state_dir / FILE_NAME,
            lambda state: save_state(config, state),
            saved,
            at_stake="the mode, the setpoint or a trip",
            period=max(_SAVE_SECONDS / speed, _LEAST_SAVE_SECONDS),
        )

    @property
    def trouble(self) -> str:
        """Why the state cannot be saved just now."""
        return self._file.trouble

    @property
    def settled(self) -> bool:
        """Whether everything urgent is on the disk, or there is no use in waiting for that."""
        return _urgent_parts(self._file.on_disk) == _urgent_parts(self._file.wanted) or bool(self.trouble)

    def update(self, saved: SavedState) -> None:
        """Save all of this but the handover and the bookmark, which in the loop's state are those of the last run."""
        wanted = self._file.wanted
        self._want(replace(saved, handover=wanted.handover, bookmark=wanted.bookmark))

    def hand_over(self, handover: Handover | None) -> None:
        self._want(replace(self._file.wanted, handover=handover))

    def mark(self, bookmark: Bookmark | None) -> None:
        self._want(replace(self._file.wanted, bookmark=bookmark))

    def close(self) -> None:
        self._file.writer.close()

    def _want(self, saved: SavedState) -> None:
        urgent = _urgent_parts(saved) != _urgent_parts(self._file.wanted)
        self._file.wanted = saved
        if urgent:
            self._file.writer.wake()


def _urgent_parts(saved: SavedState | None) -> object:
    """Return what must reach the disk as soon as it changes. The rest can wait for the next periodic save."""
    if saved is None:
        return None
    return saved.asked, saved.trip, saved.setpoints, saved.stuck, saved.handover is None, saved.bookmark is None


class LearningStore:
    """Starts a run's learner from what earlier runs have learnt, and saves what it learns.

    The learner's refits call `give_way` between small pieces of work.
    """

    def __init__(self, loop: Loop, data: Dataset, give_way: Callable[[], None]) -> None:
        assert loop.automatic
        path, present_basis = learnt_path(loop.config), basis(loop.config, data, loop.automatic.planner.outputs)
        learnt, unusable = load_learnt(path, present_basis)
        learner = learner_for(loop, learnt, give_way)
        assert learner
        self.learner: Learner = learner
        self.at_start = pack_learnt(learnt, present_basis) if learnt else b""  # This goes into the run's record.
        self.opening_events = [Event("learning", "warning", unusable)] if unusable else []
        self.opening_events.append(learner.summary_notice())
        self._must_forget = False  # Whether the operator has asked to forget, and no cycle has yet done so.
        self._file = _KeptFile(
            path, lambda new: save_learnt(path, new, present_basis), learner.learnt, at_stake="what was learnt"
        )

    @property
    def trouble(self) -> str:
        """Why what was learnt cannot be saved just now."""
        return self._file.trouble

    def save(self) -> None:
        """Start saving what has been learnt, if it has changed."""
        learnt = self.learner.learnt.cleared() if self._must_forget else self.learner.learnt
        if learnt is not self._file.wanted:
            self._file.wanted = learnt
            self._file.writer.wake()

    def forget(self) -> None:
        """Remove the file at once, since the cycle in which the learner would forget may never come."""
        self._must_forget = True
        self.save()

    def take_forget_request(self) -> bool:
        """Return whether the learner must forget in the cycle that is beginning."""
        must_forget, self._must_forget = self._must_forget, False
        return must_forget

    def status(self) -> dict[str, Any]:
        return self.learner.figures(forgotten=self._must_forget)

    def close(self, *, failed: bool) -> list[Event]:
        """Learn from the run's last samples unless it `failed`, and save. Call this only once the pumps are safe."""
        events = [] if failed or self._must_forget else self.learner.finish()
        self.save()
        self._file.writer.close()
        if self.trouble:
            events.append(Event("learning", "error", self.trouble))
        return events
