"""The paper's excitation: plateaus joined by ramps, and a pseudo-random binary sequence to lay on top."""

import random
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array

_RAMP, _ALL_RAMPS = 0.05, 0.5  # of the experiment: the paper's ramp, and the most that many levels may spend on ramps


def plateaus(levels: Sequence[float], progress: float) -> float:
    """The value at `progress`, from 0 to 1. Three levels ramp from 30 to 35 % and from 65 to 70 %."""
    count = len(levels)
    ramp = min(_RAMP, _ALL_RAMPS / count)
    length = (1 - ramp * (count - 1)) / count
    corners = [index * (length + ramp) + end for index in range(count) for end in (0, length)]
    return float(np.interp(progress, corners, np.repeat(levels, 2)))


class Prbs:
    """±1 for each actuator, independent of the others and the same in every experiment."""

    def __init__(self, count: int, seed: int = 0) -> None:
        self._random = random.Random(seed)
        self._signs: Array = np.resize([-1.0, 1.0], count)

    def next(self, hold: float = 1.0) -> Array:
        """A sign lasts `2 × hold` samples on average. Lengths that vary keep the data's rank full."""
        self._signs = self._signs * [-1 if self._random.random() < 0.5 / hold else 1 for _ in self._signs]
        return self._signs
