"""The guards' tank, against the simulated plant's own numbers."""

from dataclasses import replace

import numpy as np
import pytest

from controller.guards import Guards
from controller.tank.guard_parameters import guard_parameters
from tests.guards.bench import STOOD_STILL, levels, noisy, play
from tests.guards.rigs import rig


def fitted(name, data=None):
    return guard_parameters(rig(name).config, "level", (data or rig(name).data).plant.models[0], online=False).tank


@pytest.mark.parametrize(("name", "delay", "slowdown"), [("paper", 0, 1), ("delay", 4, 1), ("slow", 0, 10)])
def test_the_fit_finds_the_plants_coefficients(name, delay, slowdown):
    tank = fitted(name)
    assert tank.delay == pytest.approx(delay, abs=slowdown / 3)
    assert (tank.gains[0], tank.outflow) == pytest.approx((0.258 / slowdown, 0.508 / slowdown), rel=0.05)


def test_the_fit_finds_a_rim_and_a_cone():
    assert (tank := fitted("spilling")).spill / tank.gains[0] == pytest.approx(14.4, abs=0.6)
    assert tank.spill_share < 1
    assert (1 + 50 * fitted("conical").flare) ** 2 == pytest.approx(2.25, rel=0.1)


@pytest.mark.sweep(0)
def test_gaps_and_a_long_idle_start_do_not_spoil_the_fit():
    data = rig("paper").data
    u, y = np.r_[np.full((15_000, 1), 5), data.u], np.r_[np.c_[noisy(6.45, 15_000)], data.y]
    u[::37] = y[::37] = np.nan
    assert fitted("paper", replace(data, u=u, y=y)).steady_level((16,)) == pytest.approx(66, rel=0.02)


USELESS = {
    "three rows": lambda u, y: (u[:3], y[:3]),
    "a constant level": lambda u, y: (u, 0 * y + 3),
    "a constant pump": lambda u, y: (0 * u + 5, y),
    "below the range": lambda u, y: (u, y - 100),
    "upside down": lambda u, y: (u, 70 - y),
    "all gaps": lambda u, y: (u * np.nan, y * np.nan),
}


@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", USELESS)
def test_useless_data_leaves_the_checks_that_need_none(kind):
    paper, pumps = rig("paper"), [10] * 40 + [20] * 40
    u, y = USELESS[kind](paper.data.u, paper.data.y)
    guards = Guards(paper.config, replace(paper.data, u=u, y=y))
    assert play(guards, levels(pumps), pumps).reason == ""
    assert play(guards, noisy(25.8, 200), pumps + [20] * 120, filtered=True).reason.code in STOOD_STILL


@pytest.mark.parametrize("floor", [-1, 0.8], ids=["true zero", "reads 0.8 when empty"])
def test_dry_stretches_and_rows_below_a_dead_band_do_not_spoil_the_fit(floor):
    u = np.repeat([7.0, 6.0, 8.0], 300) + np.random.default_rng(0).choice([-0.4, 0.4], 900)
    u[:80], u[200:204], u[400:500] = 0, 0, 2
    y = np.maximum(levels(u.tolist(), dead_band=4.0), floor)
    tank = fitted("paper", replace(rig("paper").data, u=np.c_[u[1:]], y=np.c_[y[:-1]]))
    assert tank.dead_bands[0] == pytest.approx(4, abs=1)
    assert tank.outflow == pytest.approx(0.508, rel=0.25)


def test_doubt_about_what_a_spill_loses_does_not_widen_the_filters_margin():
    config, model = rig("spilling").config, rig("spilling").data.plant.models[0]
    unsure = model._replace(
        neighbours=(*model.neighbours, model.tank._replace(spill_share=model.tank.spill_share + 0.001))
    )
    margins = [guard_parameters(config, "level", each, online=False).flow_margin for each in (model, unsure)]
    assert margins[1] == pytest.approx(margins[0])
