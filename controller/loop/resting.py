"""Where the pump should start, since nothing says what it was doing before the first cycle."""

import numpy as np

from controller.arrays import Array
from controller.data.dataset import Dataset
from controller.dpc.rig_idle import without_idle

_MOST_BLOCKS = 4000
_NEARLY_EMPTY = 0.25  # of the data's lowest level


class RestingInput:
    """The input that holds a given level still, by a local fit to block means of the data."""

    def __init__(self, data: Dataset, controlled: tuple[str, ...], time_constant: float) -> None:
        # A rest is the best witness here, so only dry tanks are left out.
        u, y = without_idle(data.u, data.y[:, [data.outputs.index(name) for name in controlled]], len(data.u))
        self.most: Array = np.fmax.reduce(u, axis=0)  # no guess may open a pump further than the data did
        span = int(np.clip(time_constant, 2, max(2, len(y) // 20)))
        starts = np.unique(np.linspace(1, len(y) - span - 2, _MOST_BLOCKS).astype(int).clip(0))
        inputs = np.array([u[start : start + span].mean(axis=0) for start in starts])
        levels = np.array([y[start : start + span + 1].mean(axis=0) for start in starts])
        ends = np.minimum(starts + span, len(y) - 2)
        # What a block stored in the tanks shows as a change of the level, and of its slope.
        stored = np.hstack([y[ends] - y[starts], y[ends + 1] - y[ends - 1] - y[starts + 1] + y[starts - 1]])
        whole = np.isfinite(np.hstack([inputs, levels, stored])).all(axis=1)
        self._inputs, self._levels, self._stored = inputs[whole], levels[whole], stored[whole]

    def at(self, levels: Array) -> Array | None:
        """None when the data holds too few whole blocks to tell."""
        if len(self._levels) < 20:
            return None
        away = (self._levels - levels) / np.maximum(self._levels.std(axis=0), 1e-12)
        distance = np.linalg.norm(away, axis=1)
        weight = 1 / (1 + (distance / max(float(np.quantile(distance, 0.2)), 1e-6)) ** 2)[:, None]
        regressors = np.hstack([np.ones((len(away), 1)), away, self._stored])
        resting = np.linalg.lstsq(regressors * weight, self._inputs * weight, rcond=1e-9)[0][0]
        # A straight line misses that an empty tank needs no inflow.
        lowest = self._levels.min(axis=0)
        if (lowest > 0).all():
            resting = np.minimum(resting, resting * np.sqrt(np.clip(np.max(levels / (_NEARLY_EMPTY * lowest)), 0, 1)))
        return np.asarray(np.minimum(resting, self._inputs.max(axis=0)))
