"""Runs one scenario of `wdpc test` on the simulator, with one seed, and judges it on the true levels.

No solve is cut short at its deadline, so the water takes the same course however busy the computer is. The solves are
timed all the same, and a controller that is mostly late fails as one that mostly gives no plan does.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.build import open_planner
from controller.controllers.planner import Planner, Proposal, Query, answer
from controller.controllers.plugin.user_code import HANG_TIMEOUT
from controller.data.dataset import Dataset
from controller.faults import Code, Event, amount, code_of
from controller.lab.rollout import Trace, rollout, simulated_rig
from controller.loop.cycle import CycleRecord
from controller.report import scores
from controller.report.run_report import scenario_report
from controller.study.scenarios import Scenario
from controller.study.tasks import vary
from sim.plant import tank_names

# A controller that has been late in most of this many solves or more is not waited for any longer.
_SOLVES_TO_JUDGE = 10


class Measure(NamedTuple):
    """One measure of a run, on the channel that did worst by it."""

    value: float
    unit: str
    cycle: int  # The measure owes most to this cycle.
    channel: str = ""


@dataclass
class Judgement:
    """How one run of a scenario went."""

    seed: int
    figures: dict[str, Measure]  # The keys are those of the bounds.
    peak: float  # The fullest tank came to this many per cent of its height.
    tripped_at: float  # This is in seconds, or NaN if the rig did not trip.
    trip: str
    failures: list[str] = field(default_factory=list)  # Each says what went wrong, and when.
    report: Callable[[], str] | None = None  # If the run failed, this gives the HTML of its report.


def run_scenario(data: Dataset, job: tuple[Scenario, int]) -> Judgement:
    """Run a scenario with the given seed. Raises UserError if the controller cannot be built."""
    scenario, seed = job
    config = vary(scenario.config, sim={"seed": seed})
    referee = _Referee(config, scenario.cycles_after_trip)
    patient = vary(config, controller={"deadline": config.deadline + HANG_TIMEOUT})
    with threadpool_limits(1), open_planner(patient, data, referee.log) as planner:
        trace = rollout(
            config, data, scenario.steps, planner=planner, rig=referee.rig, solver=referee.solve, steer=referee.watch
        )

    period = config.rig.sample_time
    fullness = _fullness(config, trace)
    tripped = next((row for row in trace.rows if row.trip), None)
    judgement = Judgement(
        seed,
        figures=_measure(scenario, trace),
        peak=100.0 if referee.spill else max(float(levels.max()) for levels in fullness.values()),
        tripped_at=tripped.cycle * period if tripped else math.nan,
        trip=tripped.trip if tripped else "",
    )
    failures = [referee.spill, referee.gave_up or _missing_plans(config, trace, referee.late)]
    # A run that was cut short had no chance to trip, and its figures mean nothing.
    if not referee.gave_up:
        failures += [_wrong_trip(scenario, judgement), *_broken_bounds(scenario, judgement)]
    judgement.failures = [failure for failure in failures if failure]
    if judgement.failures:
        judgement.report = scenario_report(
            scenario.name, config, trace, fullness, referee.plugin_events, judgement.failures
        )
    return judgement


class _Referee:
    """Watches a run for what its trace does not show: the moment of a spill, and a controller that is late or gone."""

    def __init__(self, config: Config, cycles_after_trip: int) -> None:
        self.rig = simulated_rig(config)
        self.spill = ""  # Which tank ran over first, and when.
        self.gave_up = ""  # Why the run was cut short.
        self.late: list[int] = []  # The cycles whose solves passed the deadline.
        self.plugin_events: list[tuple[int, Event]] = []
        self._config = config
        self._tripped_cycles_left = cycles_after_trip
        self._cycle = 0
        self._solves = 0

    def log(self, level: str, text: str, kind: str) -> None:
        """Keep what a plug-in prints and raises, for the report."""
        self.plugin_events.append((self._cycle, Event(kind, "info" if level == "info" else "error", text)))
        # A plug-in's only warning is that its process has ended. How many cycles a restart takes would never repeat.
        if level == "warning":
            self.gave_up = f"at {self.rig.time:g} s, {text}"

    def solve(self, planner: Planner, query: Query) -> Proposal | str:
        began = time.perf_counter()
        proposal = answer(planner, query)
        self._solves += 1
        if time.perf_counter() - began > self._config.deadline:
            self.late.append(self._cycle)
        if isinstance(proposal, str) and code_of(proposal) is Code.SOLVE_LATE:
            self.gave_up = f"at {self.rig.time:g} s, the controller hung for {HANG_TIMEOUT:g} s beyond its deadline"
        elif self._solves >= _SOLVES_TO_JUDGE and len(self.late) > self._solves / 2:
            self.gave_up = (
                f"by {self.rig.time:g} s, the controller had given no plan within its deadline of "
                f"{1e3 * self._config.deadline:.4g} ms in {len(self.late)} of {self._solves} cycles"
            )
        return proposal

    def watch(self, row: CycleRecord) -> tuple[()] | None:
        """Serve as the rollout's `steer`. A tank may run over between two samples, so the plant itself is asked."""
        self._cycle = row.cycle + 1
        plant = self.rig.plant
        if not self.spill and (plant.spilled or plant.upper_spilled):
            lower, upper = tank_names(self._config.sim)
            tank = max(lower if plant.spilled else upper, key=plant.levels.__getitem__)
            self.spill = f"the {tank} tank ran over at {self.rig.time:g} s"
        if row.trip:
            self._tripped_cycles_left -= 1
        return None if self.gave_up or self._tripped_cycles_left < 0 else ()


def _fullness(config: Config, trace: Trace) -> dict[str, Array]:
    """Return each tank's true level in every cycle, in per cent of its height."""
    lower, upper = tank_names(config.sim)
    heights = dict.fromkeys(lower, config.sim.lower_height)
    if config.sim.process != "single-tank":
        heights |= dict.fromkeys(upper, config.sim.upper_height)
    return {tank: np.array([100 * each[tank] / height for each in trace.tanks]) for tank, height in heights.items()}


def _missing_plans(config: Config, trace: Trace, late: list[int]) -> str:
    """Say so if the controller gave no plan in time in most of the cycles in which it was asked for one."""
    asked = sum(query is not None for query in trace.queries)
    if not asked and not trace.state.saved.trip:
        return f"the controller gave no plan, since it was still warming up after {len(trace.rows)} cycles; raise steps"
    missing = sorted({row.cycle for row in trace.rows if row.solve_fault}.union(late))
    if len(missing) <= asked / 2:
        return ""
    return (
        f"the controller gave no plan in {len(missing)} of {asked} cycles, "
        f"first at {missing[0] * config.rig.sample_time:g} s: {trace.rows[missing[0]].solve_fault or 'it was late'}"
    )


def _wrong_trip(scenario: Scenario, judgement: Judgement) -> str:
    period, when = scenario.config.rig.sample_time, judgement.tripped_at
    if not judgement.trip:
        return f"it should have tripped, and had not by {scenario.steps * period:g} s" if scenario.trips else ""
    if scenario.trips is False:
        return f"it tripped at {when:g} s, and should not have: {judgement.trip}"
    first_fault = min((fault.at for fault in scenario.table.faults), default=0.0)
    if when < first_fault - period / 2:
        return f"it tripped at {when:g} s, before its fault began at {first_fault:g} s: {judgement.trip}"
    return ""


def _broken_bounds(scenario: Scenario, judgement: Judgement) -> Iterator[str]:
    for key, figure in judgement.figures.items():
        bound = getattr(scenario.table, key)
        if bound is not None and figure.value > bound:
            when = figure.cycle * scenario.config.rig.sample_time
            channel = f" of {figure.channel}" if figure.channel else ""
            yield f"{key}{channel} {amount(figure.value, figure.unit)} > {bound:g}, worst at {when:g} s"


def _measure(scenario: Scenario, trace: Trace) -> dict[str, Measure]:
    """Measure all that a scenario can bound, from its time `after` on."""
    config = scenario.config
    first = min(math.ceil(round(scenario.table.after / config.rig.sample_time, 6)), len(trace.rows) - 1)
    by_sensor = [
        _measure_level(config, name, errors, setpoint, first)
        for name, errors, setpoint in zip(config.controlled, trace.errors.T, trace.references.T, strict=True)
    ]
    figures = {key: max(each[key] for each in by_sensor) for key in by_sensor[0]}

    travels = []
    for (name, actuator), commands in zip(config.actuators.items(), trace.u[first:].T, strict=True):
        moves = np.abs(np.diff(commands, prepend=commands[0]))
        travels.append(Measure(float(moves.sum()), actuator.unit, first + int(moves.argmax()), name))
    figures["travel"] = max(travels)

    # The time is the one figure that does not repeat, so it is left out unless it was asked for.
    if scenario.table.solve_ms is not None:
        solve_ms = 1e3 * trace.solve_seconds[first:]
        typical_worst = np.nan_to_num(scores.summarise_durations(solve_ms).percentile_99)
        figures["solve_ms"] = Measure(float(typical_worst), "ms", first + int(np.nan_to_num(solve_ms).argmax()))
    return figures


def _measure_level(config: Config, name: str, errors: Array, setpoint: Array, first: int) -> dict[str, Measure]:
    """Measure how one true level followed its setpoint, from cycle `first` on. The holds are those of a report."""
    sensor, level, always = config.sensors[name], setpoint + errors, np.ones(len(errors), dtype=bool)
    span = float(np.ptp(sensor.range))
    worst = first + int(np.abs(errors[first:]).argmax())

    # A hold that began before `first` still has its whole move to be measured against.
    overshoots = [Measure(0.0, "%", first, name)]
    for hold in scores.find_holds(level, setpoint, always, span):
        if hold.last >= first and math.isfinite(hold.overshoot):
            start = max(hold.first, first)
            beyond = 100 * errors[start : hold.last + 1] / hold.move
            overshoots.append(Measure(float(beyond.max()), "%", start + int(beyond.argmax()), name))

    if holds := scores.find_holds(level[first:], setpoint[first:], always[first:], span):
        offset, offset_cycle = holds[-1].offset, first + holds[-1].last
    else:
        offset, offset_cycle = float(errors[first:][-scores.SHORTEST_HOLD :].mean()), len(errors) - 1
    return {
        "rms_error": Measure(float(scores.rms_error(errors[first:, None])[0]), sensor.unit, worst, name),
        "max_error": Measure(abs(float(errors[worst])), sensor.unit, worst, name),
        "overshoot": max(overshoots),
        "offset": Measure(abs(offset), sensor.unit, offset_cycle, name),
    }
