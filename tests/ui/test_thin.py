import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.report.thin import peaks, plain, stretches, widened


@given(st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), min_size=1, max_size=300), st.integers(1, 20))
def test_thinning_keeps_the_ends_and_the_extremes_in_order(values, buckets):
    values = np.array(values)
    kept = peaks(values, buckets)
    assert len(kept) <= 2 * buckets + 2
    assert (np.diff(kept) > 0).all()
    assert (kept[0], kept[-1]) == (0, len(values) - 1)
    for extreme in (np.fmin, np.fmax):
        np.testing.assert_equal(extreme.reduce(values[kept]), extreme.reduce(values))


def test_lesser_peaks_and_a_long_gap_stay():
    values = np.zeros(100_000)
    values[[7, 30_001, 77_777]] = 5, -1, 2
    values[50_000:52_000] = np.nan
    kept = peaks(values, 100)
    assert {7, 30_001, 77_777} <= set(kept)
    assert None in plain(values[kept])


def test_one_cycle_among_many_keeps_a_band():
    chosen = np.arange(100_000) == 54_321
    assert stretches(chosen) == [(54_321, 54_322)]
    assert widened(chosen, 100) == [(54_000, 55_000)]
