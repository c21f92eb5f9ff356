"""The paper's plant with default settings, as means of two seeds. benchmarks/control.py has more."""

import numpy as np
import pytest

from controller.study import tasks
from controller.study.rigs import collected_on_paper_plant
from controller.study.tasks import WEAK_PUMP, final_mean_move, offset, overshoot
from tests.rigs import recorded

SEEDS = range(2)


@pytest.mark.parametrize(("noise", "max_cost"), [(0.05, 6), (0.2, 25)])
def test_the_tour_costs_little_at_either_noise(noise, max_cost):
    assert np.mean([tasks.tour(*recorded(noise, seed)).cost for seed in SEEDS]) < max_cost


@pytest.mark.parametrize("fault", [None, WEAK_PUMP], ids=["leak", "weak pump"])
def test_a_fault_leaves_no_offset_and_a_quiet_pump(fault):
    traces = [tasks.leak(*recorded(0.05, seed), fault=fault) for seed in SEEDS]
    assert np.mean([offset(trace) for trace in traces]) < 0.02
    assert np.mean([final_mean_move(trace) for trace in traces]) < 0.25


def test_an_unannounced_step_hardly_overshoots():
    assert np.mean([overshoot(tasks.steps(*recorded(0.05, seed))) for seed in SEEDS]) < 3


def test_distance_weights_beat_uniform_ones():
    config, data = recorded()
    assert tasks.tour(config, data).cost < tasks.tour(tasks.vary(config, controller={"lambda_w": 0}), data).cost / 2


def test_the_tour_costs_little_on_the_data_of_collect():
    assert np.mean([tasks.tour(*collected_on_paper_plant(seed)).cost for seed in SEEDS]) < 3.5
