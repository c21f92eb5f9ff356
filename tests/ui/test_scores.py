import math

import numpy as np
import pytest

from controller.faults import Event
from controller.records.history import Logged, Series
from controller.report import run_scores as scores
from controller.report import tables
from controller.study.tasks import paper_rig

CONFIG = paper_rig()


def series_of(level, reference, pump=0.0, modes=None):
    count = len(level)
    time, modes = np.arange(count, dtype=float), modes or ["auto"] * count
    columns = [np.broadcast_to(values, count).astype(float)[:, None] for values in (level, reference, pump)]
    return Series(time, time, modes, modes, [""] * count, *np.ones((3, count)), columns[0], *columns)


def test_overshoot_and_offset_of_a_step_up_and_a_step_down():
    reference = np.repeat([10.0, 30, 20], 90)
    level = reference + np.repeat([0, 0.25, -0.5], 90)
    level[[90, 91, 100]] = 10, 20, 33
    level[[180, 181, 190]] = 30, 25, 18
    found = scores.tracking(CONFIG, series_of(level, reference), "level")
    rest, up, down = found.holds
    assert math.isnan(rest.overshoot)
    assert (up.start, up.seconds, up.move, up.overshoot, up.percent, up.offset) == (90, 90, 20, 3, 15, 0.25)
    assert (down.move, down.overshoot, down.percent, down.offset) == (-10, 2, 20, -0.5)
    assert (found.worst, found.offset) == (down, -0.5)


def test_a_ramp_is_part_of_its_move_and_a_slow_approach_is_no_overshoot():
    reference = np.interp(np.arange(100), [20, 40], [5, 25])
    (_, hold) = scores.tracking(CONFIG, series_of(reference - 1, reference), "level").holds
    assert (hold.start, hold.move, hold.overshoot, hold.offset) == (40, 20, 0, -1)


def test_cycles_out_of_control_are_not_held_against_the_controller():
    level = np.repeat([10.0, 60], 50)
    found = scores.tracking(CONFIG, series_of(level, 10, modes=["auto"] * 50 + ["manual"] * 50), "level")
    assert (found.rms, found.offset, found.worst) == (0, 0, None)


def test_cost_and_movement_pass_over_bad_cycles():
    series = series_of([1, np.nan, 3, 2], 2, [10, 12, np.nan, 20])
    assert scores.cost(CONFIG, series) == pytest.approx(2 + 1e-5 * (100 + 144 + 400))
    assert scores.movement(series.written[:, 0]) == 2


def test_a_flood_of_events_does_not_hide_a_trip():
    logged = [Logged(i, i, 0, Event("request", "info", f"number {i}")) for i in range(5000)]
    logged[2500] = Logged(2500, 2500, 0, Event("trip", "error", "tripped"))
    table = tables.events(logged, 5000)
    texts = [row[-1] for row in table.rows]
    assert (len(texts), texts[0], texts[-1]) == (500, "number 0", "number 4999")
    assert "tripped" in texts
    assert "5,000" in table.note
