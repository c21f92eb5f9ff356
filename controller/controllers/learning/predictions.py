"""The controller on the data file and learnt rows together, and how well it forecasts a run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.controllers.learning import limits
from controller.controllers.learning.learnt import Learnt, Rows
from controller.controllers.learning.selection import moving
from controller.dpc.rig.control import RigControl
from controller.dpc.rig.forecast import predict


class Misses(NamedTuple):
    """Free of units."""

    errors: Array  # [window, block ahead, output]: forecast less reading
    slopes: Array  # the same with a last axis of inputs: what the forecast gains as that actuator's effect doubles

    @property
    def square(self) -> float:
        return float(np.mean(self.errors**2))


class DataSet:
    """Data from before a change gives way: its commands become those that would do the same now, and weigh less."""

    def __init__(self, base: RigControl, zero: Array, learnt: Learnt, pause: Callable[[], object]) -> None:
        pause()
        self._pause = pause
        (u, y), rows, gain, self._zero = base.data, learnt.rows, learnt.gain, zero
        self.control, ticks = base, np.full(len(u), -np.inf)
        if learnt:
            gains = np.vstack([np.ones_like(u), rows.gains])
            priors = np.zeros(len(gains))
            ample = limits.AMPLE_SPANS * (base.blocking.past + base.blocking.horizon)
            priors[len(u) + moving(base, rows)] = weight = limits.UNEXCITED * ample / max(len(rows.u), ample)
            # A long data file stays thinned as it was, and leaves the learnt columns alone.
            priors[base.predictor.rows] = weight * limits.GIVING_WAY if learnt.outdated else 1
            table = np.column_stack([
                zero + (np.vstack([u, rows.u]) - zero) * gains / gain,
                np.vstack([y, rows.y]),
                np.where((gains == gain).all(axis=1), 1, limits.GIVING_WAY) * priors,
                np.r_[ticks, rows.ticks],
            ])  # fmt: skip
            table = np.insert(table, len(u) + np.flatnonzero(np.diff(rows.ticks, prepend=-2) != 1), np.nan, axis=0)
            self.control = base.with_data(table[:, : len(gain)], table[:, len(gain) : -2], table[:, -2])
            y, ticks = table[:, len(gain) : -2], table[:, -1]
        self._levels, self._ticks = y, ticks[self.control.predictor.rows]

    def within(self, rows: Rows, presents: Indices) -> Indices:
        """Those whose levels ahead the data covers well. Elsewhere a miss shows a lack of data, and no change."""
        low, high = np.nanquantile(self._levels, [limits.EDGE, 1 - limits.EDGE], axis=0)
        ahead = rows.y[presents[:, None] + np.arange(self.control.blocking.horizon + 1)]
        return presents.compress(((low <= ahead) & (ahead <= high)).all(axis=(1, 2)))

    def misses(self, rows: Rows, presents: Indices, *, slopes: bool = False) -> Misses:
        """No forecast may use a column that holds any of the readings that it is judged on. The last row is held."""
        predictor, blocking = self.control.predictor, self.control.blocking
        past, horizon, inputs = blocking.past, blocking.horizon, np.eye(len(self._zero))
        u, y = predictor.u_units.remove(rows.u), predictor.y_units.remove(rows.y)
        flows, errors, gains = u - predictor.u_units.remove(self._zero), [], []
        for row in presents.tolist():
            self._pause()
            before, ahead = slice(row - past, row), np.minimum(np.arange(row, row + horizon), len(y) - 2)
            y_past, y_ahead = y[row - past + 1 : row + 1], y[ahead + 1]
            shares = predictor.shares(u[before], y_past, y_ahead[:, predictor.controlled])
            lead = self._ticks - rows.ticks[row]
            shares = np.where((lead > -horizon) & (lead < past + horizon), 0, shares)
            fits = predictor.fit(shares / shares.sum())
            forecast = predict(predictor, fits, u[before], y_past, u[ahead])
            errors.append(forecast - predictor.outcome.dot(y_ahead))
            doubled = [(u[before] + flows[before] * one, u[ahead] + flows[ahead] * one) for one in inputs if slopes]
            gains.append([predict(predictor, fits, then, y_past, to_come) - forecast for then, to_come in doubled])
        return Misses(np.array(errors), np.moveaxis(np.array(gains), 1, -1))
