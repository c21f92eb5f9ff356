"""What a refit keeps, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.learning.learnt import OUTDATED_WEIGHT, LearntRows
from controller.controllers.learning.refit import MOST_DOUBTS, Refitter
from controller.controllers.learning.windows import MOST_SPANS, thinned
from tests.controllers.learning.rigs import runs, toured

FIRST = 10_000  # This tick is later than any of the shared tours.


def control():
    return runs().loop.automatic.planner.control


def batch(start=20, end=115, first=FIRST):
    """Return some rows of the third tour."""
    rows = toured(3)[0].rows[start:end]
    u, y = np.array([row.written for row in rows]), np.array([row.levels for row in rows])
    return LearntRows(first + np.arange(len(rows)), u, y, np.ones_like(u))


def refit(learnt, rows):
    refitter = Refitter(control(), np.zeros(1))
    return refitter.refit(learnt, refitter.build(learnt), rows)


def test_a_sound_batch_joins_and_a_spike_in_it_does_not():
    rows = batch()
    rows.y[45] += 1.5
    result = refit(toured(2)[1], rows)
    kept = result.learnt.rows.ticks[result.learnt.rows.ticks >= FIRST] - FIRST
    assert not result.refused
    assert 45 not in kept
    assert len(kept) > 80


def delayed():
    rows = batch()
    return rows._replace(u=np.roll(rows.u, 4))


def test_a_batch_that_spoils_the_forecasts_is_refused():
    learnt = toured(2)[1]
    result = refit(learnt, delayed())
    assert result.refused
    assert result.learnt.rows is learnt.rows
    assert result.learnt.doubts == learnt.doubts + 1


def test_when_batch_after_batch_is_refused_the_old_data_gives_way():
    learnt = refit(replace(toured(2)[1], doubts=MOST_DOUBTS - 1), delayed()).learnt
    assert (learnt.outdated, len(learnt.rows.ticks)) == (True, 0)
    predictor = refit(learnt, delayed()).data.control.predictor
    assert predictor.priors[0] == pytest.approx(OUTDATED_WEIGHT * predictor.priors[-1])
    assert not learnt.before(FIRST)


def test_rows_that_forecast_far_worse_than_the_data_file_are_discarded():
    sound = toured(2)[1]
    wrong = replace(sound, rows=sound.rows._replace(u=np.roll(sound.rows.u, 8)), doubts=MOST_DOUBTS - 1)
    result = refit(replace(wrong, outdated=True), batch())
    assert result.afresh
    assert not result.learnt


def test_a_move_that_is_repeated_for_ever_pushes_out_only_its_like():
    span = control().windows.past + control().windows.horizon + 1
    rows = rare = batch(135, 225)
    for repeat in range(1, 60):
        rows = thinned(control(), rows.joined(batch(20, 65, FIRST + 100 * repeat)), np.ones(1))
        assert len(rows.ticks) <= MOST_SPANS * span
    assert np.isin(rare.ticks, rows.ticks).mean() > 0.9
    assert rows.ticks[-1] > FIRST + 100 * repeat
