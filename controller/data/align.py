"""Signals on clocks of their own, put on one grid: inputs are held, and outputs are interpolated."""

from dataclasses import replace

import numpy as np

from controller.arrays import Array, Flags
from controller.data.dropouts import find_wild
from controller.data.limits import MOST_ROWS, too_large
from controller.data.pick import Pick
from controller.data.resample import held_means
from controller.data.spacing import JITTER, alike, find_breaks, is_even, shortest_step, typical_step
from controller.data.timing import Timing
from controller.data.track import COARSE, Track

_SPARSE = 0.2  # of a signal's values: if more have an empty cell after them, it is logged less often than the rows
_MOST_INTERPOLATED = 5.5  # steps of the grid between two readings; beyond it the grid is the readings' own
_LONGEST_REST = 300  # steps for which a reading that is logged on change may stay as it is
_REPEATING = 0.2  # of an input's values: if more repeat the last one, it is logged by the clock and not on change
_REGULAR = 0.9  # of its steps are alike if a signal is logged by the clock
_SKIP = 1.5  # steps, from which one has been skipped
_FEWEST_SKIPS, _FEWEST_SMALLEST = 0.02, 25  # the share of skipped steps and the number of least changes, on change
_MOST_SPANS = 50  # how much longer one clock may run than another, short of their being in different units


def unlogged(pick: Pick, track: Track) -> Flags:
    """The rows that are empty because the signal has its own rate or had not changed, not because it failed."""
    empty = np.isnan(track.values[:, 0])
    if np.count_nonzero(~empty[:-1] & empty[1:]) > max(1, _SPARSE * np.count_nonzero(~empty)):
        return empty
    if empty.any() and pick.signal.cells.dtype.kind != "f" and is_on_change(track.rows(~empty), 0):
        return np.asarray(empty & (np.strings.strip(pick.signal.cells) == ""))
    return np.zeros_like(empty)


def is_on_change(track: Track, inputs: int) -> bool:
    """Whether rows were left unwritten because nothing changed: many change by the least amount, and none by less."""
    changes, steps = np.abs(np.diff(track.values, axis=0)), np.diff(track.time)
    skips = steps > _SKIP * shortest_step(track.time)
    moved = changes[:, inputs:].max(axis=1, initial=0)
    still = moved[(changes[:, :inputs] == 0).all(axis=1) & ~np.isnan(moved)]
    if len(still) < _FEWEST_SMALLEST or not _FEWEST_SKIPS <= skips.mean() < 1 or still.min() == 0:
        return False
    crowded = np.count_nonzero(still < (2 + JITTER) * still.min()) >= _FEWEST_SMALLEST
    return bool(crowded and np.nanmedian(moved[skips]) <= _SKIP * max(np.nanmedian(moved[~skips]), still.min()))


def fill_unchanged(track: Track, inputs: int) -> Track:
    """Between two rows logged on change, an output moved by less than the least change that is logged."""
    changes = np.abs(np.diff(track.values[:, inputs:], axis=0))
    return _fill(track, inputs, shortest_step(track.time), changes.min(axis=0, where=changes > 0, initial=np.inf))


def _fill(track: Track, inputs: int, step: float, most_rise: Array | float = np.inf) -> Track:
    """With a row for each skipped step."""
    steps = np.diff(track.time, append=track.time[-1])
    skipped = np.round(steps / step)
    counts = np.where((skipped < 1) | (skipped > _LONGEST_REST) | np.roll(track.breaks, -1), 1, skipped).astype(int)
    if counts.sum() > MOST_ROWS:
        raise too_large(track.table.source, f"{counts.sum():,} rows at {step:g} s")
    rows = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) / counts[rows]
    filled = track.rows(rows)
    filled.time, filled.breaks = filled.time + share * steps[rows], filled.breaks & (share == 0)
    rises = np.diff(track.values[:, inputs:], axis=0, append=track.values[-1:, inputs:])[rows]
    filled.values[:, inputs:] += np.where(share[:, None] > 0, share[:, None] * np.clip(rises, -most_rise, most_rise), 0)
    return filled


def align(picks: list[Pick], tracks: list[Track], timing: Timing) -> Track:
    """One track for each pick, the inputs first."""
    table, runs = tracks[0].table, []
    for pick, track in zip(picks, tracks, strict=True):
        track.keep(~(unlogged(pick, track) | (np.isnan(track.time) & np.isnan(track.values[:, 0]))))
        track.order()
        runs.append(track.split(np.diff(track.time) < 0))
        if len(runs[-1]) != len(runs[0]):
            cause = f"the times of {picks[0].signal.label} and {pick.signal.label} start again at different places."
            raise table.refusal(None, f"{cause} Sort the rows by time, or give each run a file of its own.")
    parts = [_align_run(picks, list(run), timing) for run in zip(*runs, strict=True)]
    arrays = zip(*((part.values, part.time, part.lines, part.breaks) for part in parts), strict=True)
    values, time, lines, breaks = map(np.concatenate, arrays)
    return Track(parts[0].table, values, time, lines, breaks)


def _align_run(picks: list[Pick], tracks: list[Track], timing: Timing) -> Track:
    needed = [i for i, pick in enumerate(picks) if pick.request.needed]
    inputs = sum(pick.request.is_input for pick in picks)
    for i, track in enumerate(tracks):
        _spread_repeats(track)
        track.values[find_wild(np.nan_to_num(track.values[:, 0], nan=_middle(track)))] = np.nan
        if i >= inputs:
            tracks[i] = _readings(track, tracks[:inputs], picks[i])
        tracks[i].step = typical_step(tracks[i].time)
    grid = _grid([tracks[i] for i in needed], inputs, timing)
    columns = [(_held if i < inputs else _interpolated)(track, grid) for i, track in enumerate(tracks)]
    aligned = replace(grid, values=np.column_stack(columns))
    common = np.flatnonzero(np.isfinite(aligned.values[:, needed]).all(axis=1))
    spans = [float(np.ptp(tracks[i].time)) for i in needed if len(tracks[i].time) > _FEWEST_SMALLEST]
    if len(common) < 2 or max(spans, default=0) > _MOST_SPANS * min(spans, default=0):
        zero = min((tracks[i].time[0] for i in needed if len(tracks[i].time)), default=0)
        seen = [
            f"{picks[i].signal.label} from {t[0] - zero:g} to {t[-1] - zero:g} s"
            for i in needed
            if len(t := tracks[i].time)
        ]
        remedy = f"Log them together, or name one time for all with {timing.flag('time')}."
        raise grid.table.refusal(None, f"its signals' times hardly overlap: {', '.join(seen)}. {remedy}")
    for i, (pick, track) in enumerate(zip(picks, tracks, strict=True)):
        if len(track.time) and not np.array_equal(track.time, grid.time):
            how = f"{'held' if i < inputs else 'interpolated'} on a grid of {grid.step:g} s"
            own = f"every {track.step:g} s" if is_even(track.time, _REGULAR) else "at uneven times"
            track.table.note(f"{pick.signal.label} is logged {own} on a clock of its own, and is {how}")
    if spare := len(grid.time) - (common[-1] + 1 - common[0]):
        grid.table.note(f"left out {spare} row{'s' * int(spare != 1)} at the ends, where not every signal is logged")
    aligned.keep(slice(common[0], common[-1] + 1))
    aligned.breaks[0] = True
    return aligned


def _middle(track: Track) -> float:
    known = track.values[np.isfinite(track.values)]
    return float(np.median(known)) if len(known) else 0.0


def _spread_repeats(track: Track) -> None:
    """A clock coarser than its rows: those of one tick are spread over it."""
    _, firsts, which, counts = np.unique(track.time, return_index=True, return_inverse=True, return_counts=True)
    if len(firsts) < (1 - COARSE) * len(which):
        track.time = track.time + typical_step(track.time) * (np.arange(len(which)) - firsts[which]) / counts[which]


def _readings(track: Track, inputs: list[Track], one: Pick) -> Track:
    """Faults are found before interpolation smears them."""
    label = one.signal.label
    track.leave_out(np.isnan(track.values[:, 0]), "with a missing value")
    if not len(track.time):
        return track
    on_change = is_on_change(track, 0)
    if not on_change and (step := typical_step(track.time)):
        track.breaks = track.breaks | find_breaks(track.time, step)
    held = [np.interp(track.time, u.time, np.nan_to_num(u.values[:, 0])) for u in inputs if len(u.time)]
    track.values = np.column_stack([*held, track.values])
    track.drop_faults(len(held), len(held), label, one.request.dead_zone)
    track.values = track.values[:, -1:]
    if on_change:
        track.table.note(f"{label} is logged only when it changes, and is interpolated in between")
    return fill_unchanged(track, 0) if on_change else track


def _grid(tracks: list[Track], inputs: int, timing: Timing) -> Track:
    """The times of the fastest evenly logged signal, as far as the slowest output can follow."""
    slowest = max(tracks[inputs:], key=lambda track: track.step)
    if not slowest.step:
        raise slowest.table.refusal(None, "an output has under two readings. Log it throughout the run.")
    able = [
        t
        for t in tracks[inputs:] + [t for t in tracks[:inputs] if is_even(t.time, _REGULAR)]
        if t.step * _MOST_INTERPOLATED >= slowest.step
    ]
    step = min(track.step for track in able)
    if timing.expected and timing.expected * _MOST_INTERPOLATED >= slowest.step:
        if fitting := [track for track in able if alike(track.step, timing.expected)]:
            return fitting[0]
        if step > timing.expected >= min(shortest_step(track.time) or np.inf for track in tracks) * (1 - JITTER):
            return replace(_fill(slowest, 0, timing.expected), step=timing.expected)
    return next(track for track in able if alike(track.step, step))


def _snapped(track: Track, grid: Track) -> Array:
    """Its times, where those within a logger's jitter of the grid's become the grid's."""
    if shortest_step(track.time) < (1 - 2 * JITTER) * grid.step and len(track.time) > 1:
        return track.time
    nearest = grid.time[np.searchsorted((grid.time[1:] + grid.time[:-1]) / 2, track.time)]
    return np.maximum.accumulate(np.where(np.abs(track.time - nearest) <= JITTER * grid.step, nearest, track.time))


def _held(track: Track, grid: Track) -> Array:
    """The input's mean over each step, which keeps the volume pumped."""
    if not len(track.time):
        return np.full(len(grid.time), np.nan)
    time, values = _snapped(track, grid), track.values[:, 0]
    steps = np.diff(grid.time, append=np.inf)
    ends = np.where(steps < 2 * grid.step, np.append(grid.time[1:], 0), grid.time + grid.step)
    by_clock = np.count_nonzero(np.diff(values) == 0) > _REPEATING * len(values)
    if track.step and (by_clock or (is_even(track.time, _REGULAR) and track.step < _SKIP * grid.step)):
        # Logged by the clock, it is unknown in its gaps and after its end.
        gaps = np.flatnonzero(np.append(find_breaks(track.time, track.step)[1:], True))
        reach = np.minimum(
            time[gaps] + track.step + JITTER * min(grid.step, track.step), np.append(time, np.inf)[gaps + 1]
        )
        time, values = np.insert(time, gaps + 1, reach), np.insert(values, gaps + 1, np.nan)
    return held_means(time, values, grid.time, ends)


def _interpolated(track: Track, grid: Track) -> Array:
    if not len(track.time) or np.array_equal(track.time, grid.time):
        return track.values[:, 0] if len(track.time) else np.full(len(grid.time), np.nan)
    time, gaps = _snapped(track, grid), np.flatnonzero(track.breaks[1:]) + 1
    time, values = np.insert(time, gaps, (time[gaps - 1] + time[gaps]) / 2), np.insert(track.values[:, 0], gaps, np.nan)
    return np.asarray(np.interp(grid.time, time, values, left=np.nan, right=np.nan))
