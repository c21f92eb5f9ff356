import numpy as np
import pytest

from controller.experiment.excitation import Prbs, plateaus


@pytest.mark.parametrize(
    ("progress", "value"), [(0, 5), (0.3, 5), (0.325, 7.5), (0.35, 10), (0.65, 10), (0.675, 12.5), (0.7, 15), (1, 15)]
)
def test_three_levels_ramp_where_the_paper_does(progress, value):
    assert plateaus([5, 10, 15], progress) == pytest.approx(value)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_every_level_is_held_however_many(count):
    values = [plateaus(range(count), k / 2000) for k in range(2000)]
    assert values == sorted(values)
    assert min(values.count(level) for level in range(count)) >= 1000 / count - 1


@pytest.mark.parametrize("hold", [1, 6])
def test_bits_are_balanced_independent_and_as_slow_as_asked(hold):
    bits = Prbs(2)
    signs = np.array([bits.next(hold) for _ in range(5000)])
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(signs.mean(axis=0)).max() < 0.1
    assert abs(np.corrcoef(signs.T)[0, 1]) < 0.1
    assert np.mean(signs[1:] != signs[:-1]) == pytest.approx(0.5 / hold, rel=0.1)
