from dataclasses import dataclass

from controller.daemon import state_store
from controller.daemon.state_store import StateStore
from controller.loop.state import SavedState
from tests.support import wait_for


@dataclass(frozen=True)
class Drifting(SavedState):
    cycle: int = 0


def test_a_trip_is_saved_at_once_and_what_drifts_only_now_and_then(monkeypatch):
    saves = []
    monkeypatch.setattr(state_store, "save_state", lambda _, saved: saves.append((saved.trip, saved.cycle)))
    monkeypatch.setattr(state_store, "SAVE_EVERY", 3600)
    store = StateStore(None, Drifting())
    wait_for(lambda: store.settled)
    for cycle in range(1000):
        store.update(Drifting(trip="high" * (cycle >= 500), cycle=cycle))
        wait_for(lambda: store.settled)
    store.close()
    assert saves == [("", 0), ("high", 500), ("high", 999)]
