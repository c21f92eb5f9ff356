"""Cycles keep to their times, and missed ones are not made up."""

from hypothesis import given
from hypothesis import strategies as st

from controller.daemon.host import CycleClock


def test_a_week_does_not_drift():
    schedule, tick, now = CycleClock(0.1, 1000.0), 0, 1000.0
    for _ in range(20_000):
        now += 0.013  # The cycle's work takes this long.
        now += schedule.wait(tick, now) + 0.002  # Every sleep overruns a little.
        tick = schedule.tick(tick, now)
    assert tick == 20_000
    assert abs(schedule.lateness(tick, now) - 0.002) < 1e-6


@given(st.lists(st.tuples(st.floats(0, 7), st.floats(0, 7)), min_size=1))
def test_missed_cycles_are_never_made_up_in_a_burst(delays):
    schedule, tick, now = CycleClock(1.0, 0.0), 0, 0.0
    for work, oversleep in delays:
        began = now
        now += work
        now += schedule.wait(tick, now) + oversleep
        tick = schedule.tick(tick, now)
        assert now - began >= 0.5 - 1e-9
        assert abs(schedule.lateness(tick, now)) <= 0.5 + 1e-9


def test_lockstep_neither_waits_nor_skips():
    schedule = CycleClock(0.0, 5.0)
    assert (schedule.wait(3, 99.0), schedule.tick(3, 99.0)) == (0, 4)
