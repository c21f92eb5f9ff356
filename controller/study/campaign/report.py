"""A campaign's report: one file that needs nothing but a browser."""

import math
from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from controller.config.model import Config
from controller.report.chart import plotly_script
from controller.report.formatting import amount, counted, duration
from controller.study.campaign import figures
from controller.study.campaign.scores import Scored, mean_and_spread


def grouped(config: Config, runs: Sequence[Scored]) -> dict[str, list[Scored]]:
    groups = {name: [run for run in runs if run.entry.controller == name] for name in config.campaign}
    return {name: group for name, group in groups.items() if group}


def summary(config: Config, runs: Sequence[Scored]) -> list[list[str]]:
    """A heading, and a row for each controller, the cheapest first."""
    level, pump = _units(config)
    rows = [[
        "controller", "runs", _named("cost", level, "²"), _named("effort", pump, "²"), _named("movement", pump),
        "violations", "fallback", "solve, median (ms)", "longest (ms)",
    ]]  # fmt: skip
    for name, group in sorted(grouped(config, runs).items(), key=lambda item: mean_and_spread(item[1], "cost")[0]):
        means = ("effort", "movement", "violations", "fallback_cycles", "solve_ms_median")
        rows.append([
            name, str(len(group)), _with_spread(*mean_and_spread(group, "cost")),
            *(amount(mean_and_spread(group, score)[0]) for score in means),
            amount(max(run.scores["solve_ms_max"] for run in group)),
        ])  # fmt: skip
    return rows


def cautions(config: Config, runs: Sequence[Scored]) -> list[str]:
    """What makes a controller's cost other than its own."""
    kinds = {
        "fallback_cycles": "was not in control in {}, so its cost is in part the fallback's",
        "held_back_cycles": "was held back by the guards in {}",
        "missing_cycles": "has no reading for {}, which add nothing to its cost",
    }
    return [
        f"{name} {text.format(f'{count:,} of {len(group) * config.schedule_cycles:,} cycles')}."
        for name, group in grouped(config, runs).items()
        for score, text in kinds.items()
        if (count := sum(run.scores[score] for run in group))
    ]


def render(config: Config, runs: Sequence[Scored], missing: int) -> str:
    groups, (level, _) = grouped(config, runs), _units(config)
    unit = level and f"{level}²"
    scores = ("cost", "effort", "movement", "violations", "worst_violation", "fallback_cycles", "solve_ms_median")
    each = [["run", "started", "controller", "repeat", "first reading", *(name.replace("_", " ") for name in scores)]]
    for run in runs:
        firsts = (run.series.levels[0, run.run.sensors.index(name)] for name in run.run.controlled)
        named = [str(run.entry.run), _clock(run.run.started), run.entry.controller, str(run.entry.repeat)]
        each.append([*named, ", ".join(map(amount, firsts)), *(amount(run.scores[name]) for name in scores)])
    speed, period = runs[0].run.speed, config.rig.sample_time
    pace = ", in lockstep" if speed is None else f", at {speed:g} times real speed" * (speed != 1)
    templates = Environment(loader=PackageLoader("controller", "."), autoescape=True, undefined=StrictUndefined)
    return templates.get_template("study/campaign/report.html").render(
        rig=config.name,
        config=runs[-1].config,
        extent=f"{counted(len(groups), 'controller')} in {counted(len(runs), 'run')} of "
        f"{duration((config.schedule_cycles - 1) * period)}, sampled every {period:g} s{pace}",
        missing=missing and counted(missing, "run"),
        summary=summary(config, runs),
        cautions=cautions(config, runs),
        each=each,
        settings={name: group[0].run.settings for name, group in groups.items()},
        figures={
            "overlay": figures.overlay(config, groups),
            "costs": figures.costs(groups, unit),
            "running-cost": figures.running_cost(config, groups, unit),
        },
        plotly=plotly_script().read_text(encoding="utf-8"),
        written_by=version("weight-dpc"),
    )


def _units(config: Config) -> tuple[str, str]:
    """Of the controlled sensors and of the actuators; empty where they differ."""
    levels, pumps = (
        {config.sensors[name].unit for name in config.controlled},
        {a.unit for a in config.actuators.values()},
    )
    return levels.pop() if len(levels) == 1 else "", pumps.pop() if len(pumps) == 1 else ""


def _with_spread(mean: float, spread: float) -> str:
    """Both to the mean's third digit."""
    if not (mean > 0 and math.isfinite(spread)):
        return amount(mean)
    decimals = max(2 - math.floor(math.log10(mean)), 0)
    return f"{mean:,.{decimals}f} ± {spread:,.{decimals}f}"


def _named(name: str, unit: str, power: str = "") -> str:
    return f"{name} ({unit}{power})" if unit else name


def _clock(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"
