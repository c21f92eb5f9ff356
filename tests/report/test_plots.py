"""The plot builder."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.report.plots import PlotRow, StackedPlot, json_numbers, thin, widened_stretches


@given(st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), min_size=1, max_size=300), st.integers(1, 20))
def test_thinning_keeps_the_ends_and_the_extremes_in_order(values, buckets):
    values = np.array(values)
    kept = thin(values, buckets)
    assert len(kept) <= 2 * buckets + 2
    assert (np.diff(kept) > 0).all()
    assert (kept[0], kept[-1]) == (0, len(values) - 1)
    for extreme in (np.fmin, np.fmax):
        np.testing.assert_equal(extreme.reduce(values[kept]), extreme.reduce(values))


def test_thinning_keeps_lesser_peaks_and_a_long_gap():
    values = np.zeros(100_000)
    values[[7, 30_001, 77_777]] = 5, -1, 2
    values[50_000:52_000] = np.nan
    kept = thin(values, 100)
    assert {7, 30_001, 77_777} <= set(kept)
    assert None in json_numbers(values[kept])


def test_one_cycle_among_many_is_shaded_widely_enough_to_see():
    chosen = np.arange(100_000) == 54_321
    assert widened_stretches(chosen, 100) == [(54_000, 55_000)]


def test_a_name_is_escaped_and_appears_in_the_legend_once():
    plot = StackedPlot([PlotRow("<i>upper"), PlotRow("lower")], length=3)
    for row in (0, 1):
        plot.line(row, np.arange(3.0), np.ones(3), "<b>mine")
    figure = plot.figure()
    assert [trace["name"] for trace in figure["data"] if trace["showlegend"]] == ["&lt;b&gt;mine"]
    assert "<i>" not in str(figure)
