"""Puts the report together. The template escapes every text, and the file needs nothing but a browser."""

from datetime import datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from controller.controllers.learning.words import SUMMARY
from controller.errors import JobError, UserError
from controller.records.history import History, Run
from controller.report import run_scores as scores
from controller.report import tables
from controller.report.chart import plotly_script
from controller.report.fit import fit_figure
from controller.report.formatting import counted, duration
from controller.report.heat import heat_map
from controller.report.trend import run_figure, timing_figure


def render(history: History, run: Run) -> str:
    config, series, data = run.config(), history.series(run), history.data(run)
    if not len(series.time):
        raise JobError(f"run {run.id} has no recorded cycles, so there is nothing to report. `wdpc runs` lists others.")
    figures = {"run": run_figure(config, series), "timing": timing_figure(config, series)}
    heat_cycles, no_heat = 0, "No plan was made in this run, so there are no weights to show."
    try:
        if data and not config.controller.weighs_data:
            no_heat = f"The controller was {config.controller.name}, which gives the data no weights."
        elif data and (heat := heat_map(history, run, config, data, series)):
            figures["heat"], heat_cycles = heat
    except UserError as error:  # another release may refuse the data, and the rest is still worth having
        no_heat = f"The weights cannot be computed again: {error}"
    fit_notes: list[str] = []
    if data and (fit := fit_figure(config, data)):
        figures["fit"], fit_notes = fit
    # An experiment follows no setpoint.
    tracked = {name: scores.tracking(config, series, name) for name in config.controlled if data}
    length = series.time[-1] + run.sample_time
    pace = ", in lockstep" if run.speed is None else f", at {run.speed:g} times real speed" * (run.speed != 1)
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    return templates.get_template("report.html").render(
        run=run,
        rig=config.name,
        file=config.path.name,
        started=f"{datetime.fromtimestamp(run.started).astimezone():%Y-%m-%d %H:%M:%S %Z}",
        extent=f"{duration(length)} in {counted(len(series.time), 'cycle')} of {run.sample_time:g} s{pace}",
        modes=tables.modes(series),
        headlines=tables.headlines(config, series, tracked),
        channels=tables.channels(config, series, tracked),
        holds=tables.holds(config, series, tracked),
        timing=tables.timing(config, series),
        events=tables.events(history.events(run), length),
        settings=({} if config.controller.plugin else {"preset": config.controller.preset}) | run.settings
        if data
        else {},
        data=data,
        data_used=data and tables.data_used(config, data),
        heat_cycles=heat_cycles,
        no_heat=no_heat,
        fit_notes=fit_notes,
        learnt=[each.event.text for each in history.events(run, kind=SUMMARY)],
        scores=scores,
        figures=figures,
        plotly=plotly_script().read_text(encoding="utf-8"),
        written_by=version("weight-dpc"),
    )
