"""One refit: a batch of new rows is screened, joins what was learnt, and must prove itself on recent data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.controllers.learning import limits
from controller.controllers.learning.learnt import Learnt, Rows
from controller.controllers.learning.predictions import DataSet
from controller.controllers.learning.selection import covered, moving, thinned
from controller.dpc.rig.control import RigControl
from controller.dpc.rig.forecast import spread_evenly

_RIDGE = 0.01  # of the strongest actuator's evidence: one that has hardly run is taken to be unchanged
_PASSES = 2  # the forecasts are not quite linear in the gain, since the weights move with it


class Result(NamedTuple):
    learnt: Learnt
    data: DataSet
    refused: bool = False  # the new set forecast worse than the old
    afresh: bool = False  # what was learnt does not fit the rig, and is dropped


@dataclass(frozen=True, eq=False)
class Refitter:
    base: RigControl  # on the data file alone
    zero: Array  # the commands that give no flow
    pause: Callable[[], object] = bool  # called between small pieces of work, so that a cycle can go first

    def build(self, learnt: Learnt) -> DataSet:
        return DataSet(self.base, self.zero, learnt, self.pause)

    def refit(self, learnt: Learnt, old: DataSet, batch: Rows) -> Result:
        """`old` is built on `learnt`."""
        presents = moving(self.base, batch)
        if len(presents) < limits.ANCHORS:
            return Result(learnt, old)
        trials = spread_evenly(presents, limits.TRIALS)
        if changed := self._changed(learnt, old, batch, old.within(batch, trials)):
            return changed  # the batch may hold the change itself, so it is not kept
        learnt, misleads = self._scored(learnt, old, batch, trials)
        result = self._joined(learnt, old, batch)
        doubts = learnt.doubts + 1 if misleads or result.refused else max(learnt.doubts - 1, 0)
        # So many are no passing disturbance. And a data file that was out of date wins only if the rig is back.
        if doubts >= limits.MOST_DOUBTS or (misleads and learnt.outdated and learnt.doubts):
            afresh = learnt.cleared() if misleads else replace(learnt.cleared(), gain=learnt.gain, outdated=True)
            return Result(afresh, self.build(afresh), afresh=True)
        return result._replace(learnt=replace(result.learnt, doubts=doubts))

    def _joined(self, learnt: Learnt, old: DataSet, batch: Rows) -> Result:
        batch = self._without_outliers(old, batch)
        batch = covered(self.base, batch, moving(self.base, batch))
        if not len(batch.ticks):
            return Result(learnt, old)
        rows = learnt.rows.joined(batch)
        candidate = replace(learnt, rows=thinned(self.base, rows, learnt.gain))
        new = self.build(candidate)
        # Each part is judged alone, since a bad batch's own misses would drown the harm that it does elsewhere.
        for trials in self._recent(rows, batch, learnt.gain):
            if new.misses(rows, trials).square > limits.CHANCE * old.misses(rows, trials).square:
                return Result(learnt, old, refused=True)
        return Result(candidate, new)

    def _changed(self, learnt: Learnt, old: DataSet, batch: Rows, trials: Indices) -> Result | None:
        """The old data for actuators of another strength, if that explains the misses. A leak acts much like one."""
        if len(trials) < limits.WITNESSES:
            return None
        gain = learnt.gain
        misses = latest = old.misses(batch, trials, slopes=True)
        for _ in range(_PASSES):
            slopes = latest.slopes.reshape(-1, len(gain))
            moments = slopes.T @ slopes
            ridge = np.eye(len(gain)) * _RIDGE * moments.max()
            excess = np.linalg.solve(moments + ridge, slopes.T @ latest.errors.ravel())
            gain = np.clip(gain * (1 - excess), *limits.GAINS)
            if _alike(gain, learnt.gain):
                return None
            # A rig that is as it once was has that data back at its full weight.
            known = [np.ones_like(gain), *np.unique(learnt.rows.gains, axis=0)]
            gain = next((earlier for earlier in known if _alike(gain, earlier)), gain)
            candidate = replace(learnt, gain=gain)
            data = self.build(candidate)
            latest = data.misses(batch, trials, slopes=True)
        return Result(candidate, data) if latest.square < (1 - limits.EXPLAINED) * misses.square else None

    def _scored(self, learnt: Learnt, old: DataSet, batch: Rows, trials: Indices) -> tuple[Learnt, bool]:
        """No set has seen the batch, so it shows what learning has gained, or whether the data file alone is better."""
        if not learnt:
            return learnt, False
        errors = [data.misses(batch, trials).errors for data in (old, self.build(learnt.cleared()))]
        squares = np.mean(np.square(errors), axis=(1, 2))
        sums = limits.MEMORY * learnt.squares + squares * self.base.predictor.y_units.spread**2
        scored = replace(learnt, squares=sums, batches=limits.MEMORY * learnt.batches + 1)
        return scored, bool(squares[0].sum() > limits.CHANCE * squares[1].sum())

    def _without_outliers(self, data: DataSet, batch: Rows) -> Rows:
        """Without the readings that surprise even the forecast made just before them."""
        past, stride = self.base.blocking.past, self.base.blocking.stride
        presents = batch.presents(past, stride)[::stride]
        surprises = np.abs(data.misses(batch, presents).errors[:, 0])
        noise = self.base.response.noise / self.base.predictor.y_units.spread
        usual = np.maximum(np.quantile(surprises, limits.USUAL, axis=0), noise)
        wild = presents[(surprises > limits.OUTLIER * usual).any(axis=1)]
        return batch.take(np.setdiff1d(np.arange(len(batch.ticks)), wild[:, None] + 1 + np.arange(stride)))

    def _recent(self, rows: Rows, batch: Rows, gain: Array) -> list[Indices]:
        """Windows of the newest rows before the batch, and windows of the batch."""
        blocking, presents = self.base.blocking, moving(self.base, rows)
        fresh = rows.ticks[presents - blocking.past] >= batch.ticks[0]
        earlier = presents[~fresh & rows.at(gain)[presents]][-limits.RECENT * (blocking.past + blocking.horizon) :]
        return [spread_evenly(part, limits.TRIALS) for part in (earlier, presents[fresh]) if len(part)]


def _alike(gain: Array, other: Array) -> bool:
    return bool((np.abs(gain / other - 1) < limits.CHANGED).all())
