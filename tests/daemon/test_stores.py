"""How often the state that outlives a restart is saved."""

from pathlib import Path
from types import SimpleNamespace

from controller.daemon import stores
from controller.guards import Handover
from controller.loop.state import SavedState
from tests.support import wait_for


def test_a_trip_is_saved_at_once_and_the_last_levels_only_now_and_then(monkeypatch):
    saves = []
    monkeypatch.setattr(stores, "save_state", lambda _, saved: saves.append(saved))
    store = stores.StateStore(SimpleNamespace(state_dir=Path()), SavedState(), speed=1e-3)
    wait_for(lambda: store.settled)
    for cycle in range(1000):
        store.update(SavedState(trip="high" if cycle >= 500 else ""))
        wait_for(lambda: store.settled)
        store.hand_over(Handover({}, {}, cycle))
        wait_for(lambda: store.settled)
    store.close()
    clocks = [(saved.trip, saved.handover and saved.handover.clock) for saved in saves]
    assert clocks == [("", None), ("", 0), ("high", 499), ("high", 999)]
