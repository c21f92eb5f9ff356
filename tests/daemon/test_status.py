"""The status between two cycles, where the saved state is ahead of the last one."""

import pytest

from controller.daemon.status import describe
from controller.loop.state import SavedState
from controller.loop.step import build_loop
from controller.study.rigs import small_rig


@pytest.mark.parametrize(("trip", "reason"), [("old", "old"), ("", "auto"), ("new", "new")])
def test_a_tripped_rig_gives_the_trip_that_stands_as_its_reason(trip, reason):
    loop = build_loop(small_rig(), None)
    status = describe(loop, loop.start(SavedState(trip="old")), SavedState(trip=trip), None)
    assert (status["mode"], status["trip"]) == ("tripped", trip)
    assert status["reason"].endswith(reason)
