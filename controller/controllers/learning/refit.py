"""One refit: it decides from forecasts whether a batch of new rows joins what was learnt, and whether the rig changed.

1. If actuators of another strength explain the batch, the old data is rescaled to that strength.
2. Otherwise the batch is cleared of outliers and joins, unless that makes the forecasts of recent moves clearly worse.
3. If batch after batch does not fit, learning starts afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.controllers.forecast import spread_evenly
from controller.controllers.learning.learnt import OUTDATED_WEIGHT, Learnt, LearntRows
from controller.controllers.learning.windows import moving_rows, moving_windows, thinned
from controller.dpc.rig.control import RigControl

# A learnt column has this weight beside one of the data file, whose random signal alone shows what a sudden move does.
_LEARNT_WEIGHT = 0.5
# More learnt rows than this many spans share the weight of so many, or they would drown that signal.
_AMPLE_SPANS = 12

# A batch with fewer windows than this in which a level moves is ignored.
_FEWEST_WINDOWS = 3
# Data is judged by its forecasts of this many windows. Neighbouring windows overlap, so more would add little.
_TRIALS = 12
# Besides the batch, the windows of this many spans before it must still be forecast well.
_RECENT_SPANS = 20
# One set of data is clearly worse than another beyond this ratio of mean squared errors. Chance gives up to 1.3.
_CLEARLY_WORSE = 1.4
# Learning starts afresh once this many batches have not fitted, which is about one tour of the rig's range.
MOST_DOUBTS = 4
# At each batch, the errors that the operator is shown keep this share of the earlier batches: about two tours.
_SCORE_MEMORY = 0.85
# A reading that misses its forecast by this many standard deviations is an outlier: a spike, or water poured in.
_OUTLIER = 6.0
# This quantile of the absolute errors is their standard deviation, and outliers do not move it.
_ONE_SIGMA_QUANTILE = 0.68
# In the search for outliers, this many neighbouring windows share one local fit, which is most of a forecast's time.
_WINDOWS_PER_FIT = 6

# An actuator has changed if its strength differs by this share. The controller's bias makes up for less.
_CHANGED_SHARE = 0.08
# A strength outside this range, beside the data file's, would be a fault or another rig.
_GAIN_RANGE = (0.4, 2.5)
# A change must explain this share of the squared errors. A mere lack of data can mimic up to 0.75.
_EXPLAINED_SHARE = 0.85
# It must show in this many trials that lie within the data, not counting this share of the levels at either end.
_FEWEST_WITNESSES = 8
_THIN_EDGE = 0.02
# This ridge, as a share of the strongest actuator's evidence, keeps one that has hardly run unchanged.
_GAIN_RIDGE = 0.01
# The forecasts are not quite linear in the strengths, so these are found in this many Gauss-Newton steps.
_GAIN_STEPS = 2


class ForecastErrors(NamedTuple):
    """The standardised errors of the forecasts of some windows.

    Attributes:
        errors: (windows, blocks ahead, outputs). Each forecast less the reading.
        slopes: (windows, blocks ahead, outputs, actuators). What each forecast gains if that actuator is twice as
            strong. It is empty unless it was asked for.
    """

    errors: Array
    slopes: Array

    @property
    def mean_square(self) -> float:
        return float(np.mean(self.errors**2))


class CombinedData:
    """The data file and the learnt rows together. `control` is the controller that predicts from both.

    The commands of rows from before a change of the rig become those that would have the same effect now.
    `Refitter` describes the arguments.
    """

    def __init__(self, base: RigControl, no_flow: Array, learnt: Learnt, pause: Callable[[], object]) -> None:
        pause()
        self._pause, self._no_flow = pause, no_flow
        self.control = base
        u, y = base.data
        ticks = np.full(len(u), -np.inf)
        if learnt:
            rows = learnt.rows
            gains = np.vstack([np.ones_like(u), rows.gains])
            priors = _prior_weights(base, learnt) * np.where((gains == learnt.gain).all(axis=1), 1, OUTDATED_WEIGHT)
            # A row of NaN before each unbroken stretch of learnt rows keeps every column within one stretch.
            starts = len(u) + np.flatnonzero(np.diff(rows.ticks, prepend=-2) != 1)
            u = no_flow + (np.vstack([u, rows.u]) - no_flow) * gains / learnt.gain
            y, ticks = np.vstack([y, rows.y]), np.r_[ticks, rows.ticks]
            u, y, priors, ticks = (np.insert(each, starts, np.nan, axis=0) for each in (u, y, priors, ticks))
            self.control = base.with_data(u, y, priors)
        self._levels = y
        # This is the tick at which each column's future begins, or −∞ for a column of the data file.
        self.column_ticks: Array = ticks[self.control.predictor.rows]

    def covers(self, rows: LearntRows, presents: Indices) -> Flags:
        """Flag the windows whose levels ahead lie well within the data. Elsewhere, errors show a lack of data."""
        low, high = np.nanquantile(self._levels, [_THIN_EDGE, 1 - _THIN_EDGE], axis=0)
        ahead = rows.y[presents[:, None] + np.arange(self.control.windows.horizon + 1)]
        return np.asarray(((low <= ahead) & (ahead <= high)).all(axis=(1, 2)))

    def forecast_errors(
        self, rows: LearntRows, presents: Indices, *, with_slopes: bool = False, windows_per_fit: int = 1
    ) -> ForecastErrors:
        """Forecast the windows with these presents. If one runs past the end of `rows`, the last row is held."""
        predictor, windows = self.control.predictor, self.control.windows
        past, horizon = windows.past, windows.horizon
        u, y = predictor.u_scaling.standardise(rows.u), predictor.y_scaling.standardise(rows.y)
        flows = u - predictor.u_scaling.standardise(self._no_flow)
        doubled = [u + flows * one_actuator for one_actuator in np.eye(u.shape[1])] if with_slopes else []
        errors, slopes = [], []
        for count, row in enumerate(presents.tolist()):
            self._pause()
            behind, ahead = slice(row - past, row), np.minimum(np.arange(row, row + horizon), len(y) - 2)
            y_past, y_ahead = y[row - past + 1 : row + 1], y[ahead + 1]
            if count % windows_per_fit == 0:
                weights = predictor.weights(u[behind], y_past, y_ahead[:, predictor.controlled])
                # A fit must not use the columns that hold the very readings on which it is judged.
                lead = self.column_ticks - rows.ticks[row]
                weights[(lead > -horizon) & (lead < past + horizon)] = 0
                models = predictor.fit(weights / weights.sum())
            forecast = predictor.predict(models, u[behind], y_past, u[ahead])
            errors.append(forecast - predictor.targets_ahead.dot(y_ahead))
            slopes.append([predictor.predict(models, more[behind], y_past, more[ahead]) - forecast for more in doubled])
        return ForecastErrors(np.array(errors), np.moveaxis(np.array(slopes), 1, -1))


def _prior_weights(base: RigControl, learnt: Learnt) -> Array:
    """Return the weight of the column at each row of the data file, and then at each learnt row. 0 means no column."""
    file_rows, learnt_rows = len(base.data[0]), len(learnt.rows.ticks)
    ample = _AMPLE_SPANS * (base.windows.past + base.windows.horizon)
    learnt_weight = _LEARNT_WEIGHT * ample / max(learnt_rows, ample)
    priors = np.zeros(file_rows + learnt_rows)
    priors[file_rows + moving_windows(base, learnt.rows)] = learnt_weight
    # A long data file keeps just the columns to which it was thinned.
    priors[base.predictor.rows] = learnt_weight * OUTDATED_WEIGHT if learnt.outdated else 1
    return priors


class RefitResult(NamedTuple):
    """What is learnt after a refit, and the data that is built on it.

    Attributes:
        refused: Whether the batch was left out because it made the forecasts worse.
        afresh: Whether all that was learnt before was dropped, because it no longer fits the rig.
    """

    learnt: Learnt
    data: CombinedData
    refused: bool = False
    afresh: bool = False


@dataclass(frozen=True, eq=False)
class Refitter:
    """Does the refits of one controller. It has no state, so any thread may use it.

    Attributes:
        base: The controller on the data file alone.
        no_flow: (actuators,). The commands that give no flow, from which a change of strength scales.
        pause: Called between small pieces of work. The daemon blocks in it while a cycle is running.
    """

    base: RigControl
    no_flow: Array
    pause: Callable[[], object] = bool

    def build(self, learnt: Learnt) -> CombinedData:
        return CombinedData(self.base, self.no_flow, learnt, self.pause)

    def refit(self, learnt: Learnt, old: CombinedData, batch: LearntRows) -> RefitResult:
        """Learn from `batch`. `old` must have been built on `learnt`."""
        presents = moving_windows(self.base, batch)
        if len(presents) < _FEWEST_WINDOWS:
            return RefitResult(learnt, old)
        trials = spread_evenly(presents, _TRIALS)
        forecasts = old.forecast_errors(batch, trials, with_slopes=True)
        if changed := self._find_change(learnt, old, batch, trials, forecasts):
            # The change may have come in the middle of this batch, so the batch itself is not kept.
            return changed
        learnt, misleads = self._score(learnt, batch, trials, forecasts)
        result = self._try_to_join(learnt, old, batch)
        doubts = learnt.doubts + 1 if misleads or result.refused else max(learnt.doubts - 1, 0)
        # If an outdated data file forecasts better than the learnt rows twice, the rig has returned to what it was.
        rig_is_back = misleads and learnt.outdated and learnt.doubts > 0
        if doubts >= MOST_DOUBTS or rig_is_back:
            afresh = learnt.cleared() if misleads else replace(learnt.cleared(), gain=learnt.gain, outdated=True)
            return RefitResult(afresh, self.build(afresh), afresh=True)
        return result._replace(learnt=replace(result.learnt, doubts=doubts))

    def _find_change(
        self, learnt: Learnt, old: CombinedData, batch: LearntRows, trials: Indices, forecasts: ForecastErrors
    ) -> RefitResult | None:
        """Return the old data rescaled, if actuators of another strength explain the errors. A leak acts much alike."""
        covered = old.covers(batch, trials)
        if np.count_nonzero(covered) < _FEWEST_WITNESSES:
            return None
        gain = learnt.gain
        before = latest = ForecastErrors(forecasts.errors[covered], forecasts.slopes[covered])
        for _ in range(_GAIN_STEPS):
            slopes = latest.slopes.reshape(-1, len(gain))
            moments = slopes.T @ slopes
            ridge = np.eye(len(gain)) * _GAIN_RIDGE * moments.max()
            excess = np.linalg.solve(moments + ridge, slopes.T @ latest.errors.ravel())
            gain = np.clip(gain * (1 - excess), *_GAIN_RANGE)
            if _alike(gain, learnt.gain):
                return None
            # Taking an earlier strength exactly gives the data of that time its full weight back.
            earlier_gains = [np.ones_like(gain), *np.unique(learnt.rows.gains, axis=0)]
            gain = next((earlier for earlier in earlier_gains if _alike(gain, earlier)), gain)
            candidate = replace(learnt, gain=gain)
            data = self.build(candidate)
            latest = data.forecast_errors(batch, trials[covered], with_slopes=True)
        explained = latest.mean_square < (1 - _EXPLAINED_SHARE) * before.mean_square
        return RefitResult(candidate, data) if explained else None

    def _score(
        self, learnt: Learnt, batch: LearntRows, trials: Indices, forecasts: ForecastErrors
    ) -> tuple[Learnt, bool]:
        """Add this batch to the scores, and say whether the data file alone forecasts it clearly better."""
        if not learnt:
            return learnt, False
        file_alone = self.build(learnt.cleared()).forecast_errors(batch, trials)
        squares = np.mean(np.square([forecasts.errors, file_alone.errors]), axis=(1, 2))
        sums = _SCORE_MEMORY * learnt.squares + squares * self.base.predictor.y_scaling.spread**2
        scored = replace(learnt, squares=sums, batches=_SCORE_MEMORY * learnt.batches + 1)
        return scored, forecasts.mean_square > _CLEARLY_WORSE * file_alone.mean_square

    def _try_to_join(self, learnt: Learnt, old: CombinedData, batch: LearntRows) -> RefitResult:
        batch = moving_rows(self.base, self._without_outliers(old, batch))
        if not len(batch.ticks):
            return RefitResult(learnt, old)
        rows = learnt.rows.joined(batch)
        candidate = replace(learnt, rows=thinned(self.base, rows, learnt.gain))
        new = self.build(candidate)

        windows, presents = self.base.windows, moving_windows(self.base, rows)
        in_batch = rows.ticks[presents - windows.past] >= batch.ticks[0]
        earlier = presents[~in_batch & rows.recorded_at(learnt.gain)[presents]]
        recent = earlier[-_RECENT_SPANS * (windows.past + windows.horizon) :]
        # The two are judged apart, because a bad batch's own errors would drown the harm that it does elsewhere.
        for part in filter(len, (recent, presents[in_batch])):
            trials = spread_evenly(part, _TRIALS)
            allowed = _CLEARLY_WORSE * old.forecast_errors(rows, trials).mean_square
            if new.forecast_errors(rows, trials).mean_square > allowed:
                return RefitResult(learnt, old, refused=True)
        return RefitResult(candidate, new)

    def _without_outliers(self, data: CombinedData, batch: LearntRows) -> LearntRows:
        """Drop the readings that surprise even the forecast that was made one stride before them."""
        past, stride = self.base.windows.past, self.base.windows.stride
        presents = batch.presents(past, stride)[::stride]
        surprises = np.abs(data.forecast_errors(batch, presents, windows_per_fit=_WINDOWS_PER_FIT).errors[:, 0])
        noise = self.base.response.noise / self.base.predictor.y_scaling.spread
        usual = np.maximum(np.quantile(surprises, _ONE_SIGMA_QUANTILE, axis=0), noise)
        surprised = presents[(surprises > _OUTLIER * usual).any(axis=1)]
        outliers = surprised[:, None] + 1 + np.arange(stride)
        return batch.take(np.setdiff1d(np.arange(len(batch.ticks)), outliers))


def _alike(gain: Array, other: Array) -> bool:
    return bool((np.abs(gain / other - 1) < _CHANGED_SHARE).all())
