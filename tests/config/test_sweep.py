"""The keys `sweep` and `disturbance`."""

from pathlib import Path

import pytest

from controller.config.load import parse_config
from controller.errors import UserError
from tests.daemon.bench import CONFIG


def parse(extra):
    return parse_config(CONFIG.format(port=5020) + extra, Path("rig.toml"))


def test_a_sweep_makes_a_controller_of_each_combination():
    config = parse(
        '[controller]\npreset = "paper"\n[campaign.a]\npast = 4\nsweep = { lambda_w = [0, 100], horizon = [9, 12] }'
    )
    found = {name: (each.preset, each.past, each.lambda_w, each.horizon) for name, each in config.campaign.items()}
    assert found == {f"a lambda_w={w} horizon={h}": ("paper", 4, w, h) for w in (0, 100) for h in (9, 12)}
    assert config.entering("a lambda_w=0 horizon=9").controller_table == "campaign.a"


def test_a_swept_option_keeps_the_plug_ins_other_options():
    config = parse('[controller]\nplugin = "m.py:M"\noptions = { a = 1 }\n[campaign.x]\nsweep = { options.b = [2] }')
    assert config.campaign["x options.b=2"].options == {"a": 1, "b": 2}


HUNDRED = list(range(1, 101))


def test_a_plug_ins_argument_that_is_swept_as_a_key_is_told_its_spelling():
    with pytest.raises(UserError, match=r"options\.gain"):
        parse('[campaign.a]\nplugin = "m.py:M"\nsweep = { gain = [1, 2] }')


@pytest.mark.parametrize(
    ("sweep", "key"),
    [
        ("5", "sweep"),
        ("{ lambda_w = 5 }", "sweep.lambda_w"),
        ("{ lambda_w = [] }", "sweep.lambda_w"),
        ("{ lambda_w = [1, -1] }", "sweep.lambda_w"),
        ("{ lamda_w = [1] }", "sweep.lamda_w"),
        ("{ sweep = [{}] }", "sweep.sweep"),
        ("{ options = [5] }", "sweep.options"),
        ("{ lambda_w = [1, 1] }", "lambda_w=1"),
        ("{ deadline = [0.1, 5] }", "campaign.a.deadline"),
        (f"{{ past = {HUNDRED}, horizon = {HUNDRED}, keep = {HUNDRED}, lambda_g = {HUNDRED} }}", "combinations"),
    ],
)
def test_a_bad_sweep_is_refused_by_its_key(sweep, key):
    with pytest.raises(UserError, match=key):
        parse(f"[campaign.a]\nsweep = {sweep}")


@pytest.mark.parametrize("points", ["[]", '"x"', "[[5, 0], [1, 2]]", "[[0, 1, 2]]", "[[0, nan]]", "[[0, 23]]"])
def test_a_bad_disturbance_is_refused_by_its_key(points):
    with pytest.raises(UserError, match=r"actuators\.pump.*disturbance"):
        parse(f"disturbance = {points}")
