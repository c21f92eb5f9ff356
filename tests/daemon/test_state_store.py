from controller.daemon import stores
from controller.daemon.stores import StateStore
from controller.guards import Handover
from controller.loop.state import SavedState
from tests.support import wait_for


def test_a_trip_is_saved_at_once_and_the_guards_memory_only_now_and_then(monkeypatch):
    saves = []
    monkeypatch.setattr(state_store, "save_state", lambda _, saved: saves.append(saved))
    store = StateStore(None, SavedState(), speed=1e-3)
    wait_for(lambda: store.settled)
    for cycle in range(1000):
        store.update(SavedState(trip="high" * (cycle >= 500)))
        wait_for(lambda: store.settled)
        store.hand_over(Handover({}, {}, cycle))
        wait_for(lambda: store.settled)
    store.close()
    clocks = [(saved.trip, saved.handover and saved.handover.clock) for saved in saves]
    assert clocks == [("", None), ("", 0), ("high", 499), ("high", 999)]
