"""The words of a progress line."""

import pytest

from controller.progress import describe


@pytest.mark.parametrize(
    ("done", "pace", "left"),
    [
        (0, None, ""),
        (990, 1, "about 10 s left, "),
        (250, 1, "about 12 min left, "),
        (100, 10, "about 2 h 30 min left, "),
    ],
)
def test_the_time_left_comes_first_and_follows_the_pace_so_far(done, pace, left):
    assert describe(done, 1000, "samples", pace) == f"{left}{done} of 1000 samples"
