"""The experiment on simulated rigs, through the daemon's step and so under its guards."""

from dataclasses import replace

import numpy as np
import pytest

from controller.errors import UserError
from controller.experiment.excitation import Excitation, Prbs, plateaus
from controller.faults import Code
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import CRAMPED, PAPER, SHIPPED, experiment, tracking, without_table

WELL = 0.03  # the RMS error of a rig under control, as a share of its highest setpoint


def limits(config):
    return np.array([sensor.max or sensor.trip for sensor in config.sensors.values()])


def backed_off(excitation):
    return any("backing off" in remark for remark in excitation.remarks)


def test_with_room_it_is_the_papers_experiment_every_time():
    excitation, data, _, trip = experiment(PAPER)
    base = np.interp(np.arange(1000), [0, 300, 350, 650, 700, 1000], [5, 5, 10, 10, 15, 15])
    assert np.abs(data.u[:, 0] - base) == pytest.approx(2)
    assert (trip, excitation.remarks, excitation.findings()) == ("", [], [])
    assert np.array_equal(data.u, experiment(vary(PAPER, sim={"seed": 1}))[1].u)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", [name for name in SHIPPED if name != "spilling"])
def test_a_shipped_rig_has_room_for_its_levels(name):
    excitation, data, _, trip = experiment(SHIPPED[name])
    assert (trip, excitation.remarks, len(data.u)) == ("", [], SHIPPED[name].collect.samples)


@pytest.mark.sweep(0)
def test_it_backs_off_from_a_level_at_which_the_upper_tank_spills():
    excitation, data, _, trip = experiment(SHIPPED["spilling"])
    assert (trip, len(data.u)) == ("", 1000)
    assert "the tank above level may be nearing its rim" in excitation.remarks[0]


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CRAMPED)
def test_it_backs_off_keeps_exciting_and_ends_with_data_that_control_the_rig(name):
    config = CRAMPED[name]
    excitation, data, levels, trip = experiment(config)
    assert (trip, len(data.u)) == ("", 1000)
    assert sum("backing off" in remark for remark in excitation.remarks) == 1
    assert np.all(levels <= np.maximum(1.01 * limits(config), levels[0]))
    assert excitation.stops < 50
    assert np.diff(data.u.reshape(10, 100, -1), axis=1).std(axis=1).min() > 0.02
    # Where most water crosses over, the levels first move the wrong way, whatever the data.
    assert tracking(config, data) < (0.15 if name == "crossed quadruple" else WELL)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "config",
    [pytest.param(SHIPPED[name], id=name) for name in ("dead-band", "other-units", "quadruple-tank")]
    + [
        pytest.param(CRAMPED[name], id=name)
        for name in ("strong and late", "strong with a dead band", "quick", "noisy", "guarded upper", "nearly full")
    ],
)
def test_with_no_table_it_finds_levels_that_cover_the_setpoints(config):
    excitation, data, levels, trip = experiment(without_table(config))
    assert trip == ""
    assert np.all(levels <= np.maximum(1.01 * limits(config), levels[0]))
    assert len(excitation.findings()) == len(config.actuators)
    for column, name in enumerate(config.controlled):
        setpoints = [value for _, value in config.sensors[name].setpoint]
        assert data.y[200:, column].min() < min(setpoints)
        assert levels[:, column].max() > max(setpoints) or np.any(levels > 0.85 * limits(config))
    assert tracking(config, data) < WELL


@pytest.mark.sweep(0)
def test_a_slow_rig_gets_a_slower_sequence_and_more_samples_unless_they_are_given():
    def switches(data):
        return np.mean(np.abs(np.diff(data.u[500:, 0])) > 0.5)

    config = without_table(CRAMPED["slow"])
    excitation, data, _, _ = experiment(config)
    assert len(data.u) == excitation.samples > 2000
    assert "slow" in excitation.remarks[0]
    assert switches(data) < switches(experiment(without_table(CRAMPED["30 cm"]))[1]) / 5
    assert len(experiment(vary(config, collect={"samples": 400}))[1].u) == 400


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("splits", "sign"), [([0.7, 0.6], 1), ([0.43, 0.34], -1)])
def test_the_data_shows_which_pump_fills_which_tank(splits, sign):
    config = vary(SHIPPED["quadruple-tank"], sim={"splits": splits})
    for chosen in (config, vary(without_table(config), collect={"samples": 1000})):
        data = experiment(chosen)[1]
        assert np.sign(np.linalg.det(data.plant.response.gain)) == sign


def test_with_no_limits_it_stays_near_the_setpoints():
    config = vary(without_table(PAPER), sensors={"level": {"max": None, "trip": None, "setpoint": ((0, 25),)}})
    assert 25 < experiment(config)[2].max() < 40


def test_a_weak_pump_still_gives_several_levels():
    excitation, data, levels, trip = experiment(vary(without_table(PAPER), sim={"pump_gain": 0.1}))
    assert (trip, backed_off(excitation), data.u.max()) == ("", False, 22)
    assert levels[200:].min() < levels.max() / 4


def test_levels_without_an_amplitude_get_the_papers_share_and_stay_in_range():
    config = vary(PAPER, collect={"levels": [0, 7.5], "amplitude": None, "samples": 100})
    u = experiment(config)[1].u[:, 0].round(9)
    # The first model of the tank may hold a command back.
    assert (set(u[:45]), u[55:].min(), u[55:].max()) == ({0, 1}, 6.5, 8.5)


def test_a_level_outside_any_actuators_range_is_refused():
    config = vary(SHIPPED["quadruple-tank"], actuators={"pump2": {"range": (0, 3)}})
    with pytest.raises(UserError, match=r"collect.levels: 3.5 is outside the range \[0, 3\] of pump2"):
        Excitation(config)


def test_water_from_elsewhere_stops_the_pump_in_time():
    config = vary(PAPER, sim={"faults": [ScheduledFault(kind="inflow", at=800, duration=60, size=1.5)]})
    excitation, _, levels, trip = experiment(config)
    assert (trip, backed_off(excitation)) == ("", True)
    assert levels.max() < 72


def test_a_tank_that_never_drains_is_not_called_good_data():
    config = vary(CRAMPED["30 cm"], sim={"faults": [ScheduledFault(kind="inflow", at=0, size=2.62)]})
    excitation, data, *_ = experiment(config)
    assert excitation.doubt(data).code is Code.NOT_DRAINING


@pytest.mark.parametrize("level", [0, 8, 13, 20])
def test_an_outlet_that_was_left_closed_ends_it_early_and_is_named(level):
    config = vary(without_table(CRAMPED["30 cm"]), sim={"lower_outflow": 1e-9, "start_level": level})
    excitation, data, levels, trip = experiment(config)
    assert "outlet" in (trip or excitation.doubt(data))
    assert len(data.u) < 400
    assert levels.max() < 25


def test_a_slow_tank_that_starts_high_is_waited_for():
    config = vary(without_table(CRAMPED["30 cm"]), sim={"slowdown": 60, "start_level": 20}, collect={"samples": 300})
    excitation, data, *_ = experiment(config)
    assert (len(data.u), "outlet" in excitation.doubt(data)) == (300, False)


def test_a_sensor_that_no_pump_moves_does_not_hold_the_experiment_back():
    still = PAPER.sensors["level"].model_copy(update={"setpoint": None, "max": 1.2, "trip": None, "range": (-1, 2)})
    config = replace(without_table(PAPER), sensors={**PAPER.sensors, "other": still})
    config = vary(config, sim={"upper_height": 0.5, "spill_share": 1.0})
    _, _, levels, trip = experiment(config)
    assert trip == ""
    assert levels[:, 0].max() > 50


@pytest.mark.parametrize(
    ("progress", "value"), [(0, 5), (0.3, 5), (0.325, 7.5), (0.35, 10), (0.65, 10), (0.675, 12.5), (0.7, 15), (1, 15)]
)
def test_three_levels_ramp_where_the_paper_does(progress, value):
    assert plateaus([5, 10, 15], progress) == pytest.approx(value)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_every_level_is_held_however_many(count):
    values = [plateaus(range(count), k / 2000) for k in range(2000)]
    assert values == sorted(values)
    assert min(values.count(level) for level in range(count)) >= 1000 / count - 1


@pytest.mark.parametrize("hold", [1, 6])
def test_bits_are_balanced_independent_and_as_slow_as_asked(hold):
    bits = Prbs(2)
    signs = np.array([bits.next(hold) for _ in range(5000)])
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(signs.mean(axis=0)).max() < 0.1
    assert abs(np.corrcoef(signs.T)[0, 1]) < 0.1
    assert np.mean(signs[1:] != signs[:-1]) == pytest.approx(0.5 / hold, rel=0.1)
