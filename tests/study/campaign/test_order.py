import numpy as np
import pytest

from controller.study.campaign.order import balanced


@pytest.mark.parametrize("repeats", range(2, 8))
def test_a_steady_drift_favours_no_controller(repeats):
    for names in ("ab", "abc", "abcd", "abcde", "abcdef"):
        order = balanced(names, repeats)
        assert sorted(order) == [(name, repeat + 1) for name in names for repeat in range(repeats)]
        sums = [sum(place for place, (other, _) in enumerate(order) if other == name) for name in names]
        assert np.ptp(sums) == (repeats % 2 and not len(names) % 2)
