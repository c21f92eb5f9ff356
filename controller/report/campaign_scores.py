"""The scores of a campaign's runs, the ranking of its controllers, and the tables that show them.

`experiment/campaign.py` makes the runs, and `campaign_report.py` draws them. The scores rest on the readings, because
the records do not hold the true level.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.config.model import Config
from controller.config.tables import value_text
from controller.records.export import cell
from controller.records.history import RecordedRun, RunSeries
from controller.report import scores
from controller.report.plots import with_unit
from controller.report.render import format_number
from controller.report.run_figures import controlled_levels, tracking_errors

# A level that rides on a limit is read a little beyond it now and then. So a limit counts as broken only if a reading
# passes it by more than this fraction of the sensor's range, and by more than the noise explains.
_LIMIT_TOLERANCE = 0.01
# A run that a trip has cut short gets only these scores. Its sums would be small merely because it was short.
_SCORES_OF_A_TRIPPED_RUN = ("violations", "worst_violation", "solve_ms_median", "solve_ms_max")

_GREEK_NAMES = "alpha beta gamma delta epsilon lambda mu rho sigma tau omega Delta Lambda Sigma Omega"
# This writes each character that LaTeX would act on, would print as another, or does not know as text.
_LATEX_TEXT = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {"±": r"$\pm$", "²": "$^2$", "−": "-"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδελμρστωΔΛΣΩ", _GREEK_NAMES.split(), strict=True)}
)


@dataclass(frozen=True, eq=False)
class CampaignRun:
    """One run of one controller, which either went through the whole schedule or tripped the rig."""

    controller: str
    repeat: int  # Repeats count from 1.
    record: RecordedRun
    series: RunSeries  # These are the cycles of the schedule, without the lead-in.
    config: Config
    trip: str = ""  # This says why the rig tripped, if it did.

    @property
    def outcome(self) -> str:
        return f"tripped: {self.trip}" if self.trip else "done"

    @cached_property
    def scores(self) -> dict[str, float]:
        """The run's scores, by their columns in scores.csv and in the order of those."""
        series, sensors = self.series, self.config.sensors.values()
        lower, upper = np.array([(sensor.min, sensor.max) for sensor in sensors], dtype=float).T
        violations = scores.limit_violations(series.levels, lower, upper)
        cycles_with_readings = int(np.isfinite(series.levels).all(axis=1).sum())
        solves = scores.summarise_durations(series.solve_ms)
        errors = tracking_errors(self.config, series)
        found = {
            "cost": scores.cost(errors),
            "effort": scores.effort(series.written),
            "movement": float(scores.travel(series.written).sum()),
            "violations": int(np.count_nonzero(violations)),
            "worst_violation": float(violations.max()),
            "fallback_cycles": sum(mode != "auto" for mode in series.mode),
            "held_back_cycles": int(series.held_back.sum()),
            "missing_cycles": max(self.config.schedule_cycles - cycles_with_readings, 0),
            "solve_ms_median": solves.median,
            "solve_ms_max": solves.longest,
            "rmse": math.sqrt(scores.mean_of_known(errors**2)),
            "iae": float(np.nansum(np.abs(errors))) * self.config.rig.sample_time,
            "settling_time": self._settling_time(),
        }
        if self.trip:
            return {key: value if key in _SCORES_OF_A_TRIPPED_RUN else math.nan for key, value in found.items()}
        return found

    @cached_property
    def broken_limits(self) -> dict[str, float]:
        """How far the readings went beyond `min` or `max`, for each sensor whose limits count as broken."""
        broken = {}
        for (name, sensor), level in zip(self.config.sensors.items(), self.series.levels.T, strict=True):
            lower, upper = np.array([[sensor.min], [sensor.max]], dtype=float)
            worst = float(scores.limit_violations(level[:, None], lower, upper).max())
            if worst > max(_LIMIT_TOLERANCE * (sensor.range[1] - sensor.range[0]), scores.noise_band(level)):
                broken[name] = worst
        return broken

    def _settling_time(self) -> float:
        """Return the seconds that the slowest move took to settle. It is NaN if one never did, or if none was made."""
        config, series = self.config, self.series
        times = []
        for name, level, setpoint in zip(
            config.controlled, controlled_levels(config, series).T, series.references.T, strict=True
        ):
            low, high = config.sensors[name].range
            times += scores.settling_times(series.time, level, setpoint, high - low)
        return float(np.max(times)) if times else math.nan


RunsByController = dict[str, list[CampaignRun]]


def by_controller(config: Config, runs: Sequence[CampaignRun]) -> RunsByController:
    """Group the runs in the order of the configuration. A controller that has not run yet is left out."""
    groups = {name: [run for run in runs if run.controller == name] for name in config.campaign}
    return {name: group for name, group in groups.items() if group}


def ranked(config: Config, runs: Sequence[CampaignRun]) -> RunsByController:
    """Group the runs, with the lowest mean cost first.

    Breaking a limit can lower the cost, so controllers that did come after those that did not. Those that tripped the
    rig come last.
    """

    def rank(item: tuple[str, list[CampaignRun]]) -> tuple[int, float]:
        _, group = item
        if any(run.trip for run in group):
            return 2, 0.0
        return (1 if any(run.broken_limits for run in group) else 0), mean_score(group, "cost")

    return dict(sorted(by_controller(config, runs).items(), key=rank))


def swept_keys(config: Config) -> list[str]:
    """Return every key that some `sweep` of the campaign varies."""
    return list(dict.fromkeys(key for point in config.swept.values() for key in point.values))


def mean_score(runs: Sequence[CampaignRun], score: str) -> float:
    """Return the mean of a score over the runs. It is NaN if any of them lacks that score."""
    return float(np.mean([run.scores[score] for run in runs]))


def scores_csv(config: Config, runs: Sequence[CampaignRun]) -> str:
    """Return the text of scores.csv, which has a row for each run. There must be at least one."""
    text, keys = io.StringIO(), swept_keys(config)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["controller", "repeat", "run", *runs[0].scores, "outcome", *keys])
    for run in runs:
        numbers = ["" if math.isnan(value) else f"{value:.10g}" for value in run.scores.values()]
        swept = config.swept[run.controller].values if run.controller in config.swept else {}
        values = [swept.get(key, "") for key in keys]
        settings = [cell(value) if isinstance(value, str) else value_text(value) for value in values]
        writer.writerow([cell(run.controller), run.repeat, run.record.id, *numbers, run.outcome, *settings])
    return text.getvalue()


def summary_table(config: Config, runs: Sequence[CampaignRun]) -> list[list[str]]:
    """Compare the controllers by the means of their runs' scores, in the order of `ranked`. Row 0 holds headings."""
    command_units = [actuator.unit for actuator in config.actuators.values()]
    rows = [
        [
            "controller",
            "runs",
            cost_title(config),
            _with_shared_unit("effort", command_units, "²"),
            _with_shared_unit("travel", command_units),
            "violations",
            _violation_title(config),
            "fallback",
            "solve, median (ms)",
            "longest (ms)",
        ]
    ]
    for name, group in ranked(config, runs).items():
        numbers = [
            *(mean_score(group, score) for score in ("effort", "movement", "violations")),
            _worst(group, "worst_violation"),
            *(mean_score(group, score) for score in ("fallback_cycles", "solve_ms_median")),
            _worst(group, "solve_ms_max"),
        ]
        cost = "tripped" if any(run.trip for run in group) else _mean_and_spread(group, "cost")
        rows.append([name, str(len(group)), cost, *map(format_number, numbers)])
    return rows


def latex_table(config: Config, runs: Sequence[CampaignRun]) -> str:
    """Return the text of table.tex, which is a `tabular` with a row for each controller. It needs no package."""
    level_units = [config.sensors[name].unit for name in config.controlled]
    titles = {
        "cost": cost_title(config),
        "rmse": _with_shared_unit("RMSE", level_units),
        "iae": _with_shared_unit("IAE", level_units, " s"),
        "settling_time": "settling time (s)",
        "movement": _with_shared_unit("travel", [actuator.unit for actuator in config.actuators.values()]),
    }
    has_violations = any(run.scores["violations"] for run in runs)
    headings = ["controller", *titles.values(), *([_violation_title(config)] if has_violations else [])]
    rows = []
    for name, group in ranked(config, runs).items():
        cells = [_mean_and_spread(group, score) for score in titles]
        if any(run.trip for run in group):
            cells[0] = "tripped"
        worst = [format_number(_worst(group, "worst_violation"))] if has_violations else []
        rows.append([name, *cells, *worst])
    begin = r"\begin{tabular}{l" + "r" * (len(headings) - 1) + "}"
    lines = [begin, r"\hline", _latex_row(headings), r"\hline", *map(_latex_row, rows), r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def cautions(config: Config, runs: Sequence[CampaignRun]) -> list[str]:
    """Explain each place in the ranking that the cost does not, and warn of a cost that is not a controller's own."""
    sentences = {
        "fallback_cycles": "{name} was not in control in {cycles}, so its cost is in part the fallback's.",
        "held_back_cycles": "{name} was held back by the guards in {cycles}.",
        "missing_cycles": "{name} has no reading for {cycles}, which add nothing to its cost.",
    }
    found = []
    for name, group in by_controller(config, runs).items():
        found += [
            f"{name} tripped the rig in run {run.record.id}: {run.trip.rstrip('.')}." for run in group if run.trip
        ]
        for sensor_name, sensor in config.sensors.items():
            if worst := max(run.broken_limits.get(sensor_name, 0) for run in group):
                found.append(
                    f"{name} broke a limit of {sensor_name} by up to {format_number(worst, sensor.unit)}, "
                    "so it ranks below any controller that kept the limits."
                )
        whole_runs = [run for run in group if not run.trip]
        for score, sentence in sentences.items():
            if count := sum(run.scores[score] for run in whole_runs):
                cycles = f"{count:,} of {len(whole_runs) * config.schedule_cycles:,} cycles"
                found.append(sentence.format(name=name, cycles=cycles))
    return found


def cost_title(config: Config, title: str = "cost") -> str:
    """Add the unit of the cost to a title."""
    return _with_shared_unit(title, [config.sensors[name].unit for name in config.controlled], "²")


def _violation_title(config: Config) -> str:
    limited = [sensor for sensor in config.sensors.values() if sensor.min is not None or sensor.max is not None]
    return _with_shared_unit("worst violation", [sensor.unit for sensor in limited])


def _with_shared_unit(title: str, units: Sequence[str], ending: str = "") -> str:
    """Add the unit to the title of a score of several channels. It has none if their units differ."""
    return with_unit(title, units[0] + ending) if len(set(units)) == 1 and units[0] else title


def _worst(runs: Sequence[CampaignRun], score: str) -> float:
    return max(run.scores[score] for run in runs)


def _mean_and_spread(runs: Sequence[CampaignRun], score: str) -> str:
    mean = mean_score(runs, score)
    if len(runs) == 1 or math.isnan(mean):
        return format_number(mean)
    deviation = float(np.std([run.scores[score] for run in runs], ddof=1))
    return f"{format_number(mean)} ± {format_number(float(f'{deviation:.2g}'))}"


def _latex_row(cells: Sequence[str]) -> str:
    text = " & ".join(each.translate(_LATEX_TEXT) for each in cells)
    # A user's two hyphens must not join into a dash, whereas the dash of a missing score is written as two.
    return re.sub("-(?=-)", "-{}", text).replace("–", "--") + r" \\"
