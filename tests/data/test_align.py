import re

import numpy as np
import pytest

from controller.data.load import load_data
from controller.errors import UserError
from tests.data.files import assert_twin, clean, configured, excited, gapped, levels, read
from tests.data.saved import Run, rows
from tests.data.test_load import UPPER

U, Y = clean()
T = np.arange(len(U), dtype=float)


@pytest.fixture
def pairs(tmp_path):
    return lambda *columns: Run(tmp_path, U, Y).lines("time,pump,time,level", rows(*columns))


def test_a_slower_output_is_interpolated_and_says_so(pairs):
    data = read(pairs(T, U, T[::2], Y[::2]))
    assert_twin(data, U[:199], np.interp(T[:199], T[::2], Y[::2]))
    assert re.search("'level'.* 2 s", data.notices[0])


@pytest.mark.parametrize(("every", "expected"), [(10, None), (2, 2.0)])
def test_on_the_output_s_own_grid_the_input_keeps_its_volume(pairs, every, expected):
    data = read(pairs(T, U, T[::every], Y[::every]), expected=expected)
    assert_twin(data, U.reshape(-1, every).mean(axis=1), Y[::every], every)


def test_an_output_far_slower_than_the_rig_is_refused(pairs):
    with pytest.raises(UserError, match=r"10 s.* 1 s.*rig\.sample_time"):
        read(pairs(T, U, T[::10], Y[::10]), expected=1.0)


def test_a_signal_whose_own_clock_is_coarser_than_its_rows_is_refused(pairs):
    with pytest.raises(UserError, match=r"line 5.*--time"):
        read(pairs(T // 4, U, T[:50], Y[:50]))


def test_a_slower_input_is_held(pairs):
    assert_twin(read(pairs(T[::4], U[::4], T, Y)), np.repeat(U[::4], 4), Y)


@pytest.mark.parametrize("lost", ["pump", "level"])
def test_nothing_is_made_up_in_either_signal_s_gap(pairs, lost):
    kept = (T < 80) | (T >= 110)
    path = pairs(T[kept], U[kept], T, Y) if lost == "pump" else pairs(T, U, T[kept], Y[kept])
    assert_twin(read(path), gapped(U, (80, 110)), gapped(Y, (80, 110)))


def test_a_dropout_is_found_before_it_is_interpolated(pairs):
    data = read(pairs(T, U, T[::2], np.where(T == 100, 0, Y)[::2]))
    assert_twin(data, gapped(U[:199], (99, 102)), gapped(np.interp(T[:199], T[::2], Y[::2]), (99, 102)))


def test_runs_that_each_start_at_zero_are_aligned_apart(pairs):
    twice = [np.tile(column, 2) for column in (T, U, T[3:], Y[3:])]
    assert_twin(read(pairs(*twice)), [*U[3:], np.nan, *U[3:]], [*Y[3:], np.nan, *Y[3:]])


@pytest.mark.parametrize("level_time", [T + 5000, T / 1000])
def test_clocks_that_hardly_overlap_are_refused(pairs, level_time):
    with pytest.raises(UserError, match=r"'pump'.*199 s.*'level'.*--time"):
        read(pairs(T, U, level_time, Y))


@pytest.mark.parametrize("shape", ["own times", "empty cells", "whole rows"])
def test_readings_logged_on_change_stay_within_their_resolution(tmp_path, pairs, shape):
    u = excited(600, hold=10)
    y, t, run = np.round(levels(u), 1), np.arange(600), Run(tmp_path, u, u)
    moved = np.diff(y, prepend=0) != 0
    if shape == "own times":
        path = pairs(t[run.changes], u[run.changes], t[moved], y[moved])
    elif shape == "empty cells":
        path = run.lines("time,pump,level", rows(t, u, np.where(moved, y.astype(str), "")))
    else:
        path = run.lines("time,pump,level", rows(*(column[moved | run.changes] for column in (t, u, y))))
    data = read(path)
    assert (data.sample_time, data.u[:, 0].tolist()) == (1, u.tolist())
    assert np.abs(data.y[:, 0] - y).max() < 0.1
    assert data.notices


def test_rows_that_were_lost_are_not_taken_for_unchanged_ones(tmp_path):
    u = excited(600, hold=10)
    kept = np.arange(600) % 30 != 7
    path = Run(tmp_path, u, u).lines("time,pump,level", rows(np.arange(600)[kept], u[kept], levels(u).round(1)[kept]))
    assert np.isnan(read(path).u).sum() == 20


def test_a_sensor_that_control_does_not_need_does_not_set_the_grid(tmp_path):
    Run(tmp_path, U, Y).lines("time,pump,time,level,time,upper", rows(T, U, T, Y, T[:50], Y[:50]))
    data = load_data(configured(tmp_path, UPPER))
    assert data.outputs == ("level",)
    assert_twin(data, U, Y)


def test_an_appended_run_whose_columns_have_moved_is_refused(tmp_path):
    path = Run(tmp_path, U, Y).lines("time,pump,level", rows(T, U, Y), "Run 2", "time,level,pump", rows(T, Y, U))
    with pytest.raises(UserError, match="line 203"):
        read(path)


def test_a_variable_step_solver_s_rows_become_the_rig_s(tmp_path):
    t = np.unique(np.r_[T, np.random.default_rng(0).uniform(0, 199, 300)])
    path = Run(tmp_path, U, Y).lines("time,pump,level", rows(t, U[t.astype(int)], np.interp(t, T, Y)))
    assert_twin(read(path, expected=1.0), U[:199], Y[:199])
