"""Runs what is still missing of a campaign, and keeps each run as it finishes."""

import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from controller.config.model import Config
from controller.controllers.build import need_setpoint, open_planner
from controller.daemon.run import Outcome, run_rig
from controller.data.dataset import Dataset
from controller.data.load import LoadedData, load_for
from controller.errors import JobError, UserError
from controller.outputs import ANOTHER_FOLDER, claim, writing
from controller.progress import Progress
from controller.records.history import open_history
from controller.study.campaign import ledger
from controller.study.campaign.order import balanced
from controller.study.campaign.report import render
from controller.study.campaign.scores import Scored, write_scores
from controller.study.campaign.trial import Trial, lead_in
from controller.study.check import checked_data

# In a whole campaign. Each doubles the lead-in, and also the tolerance, since a pump that sticks never comes to rest.
_MOST_RETRIES = 3


class Campaign:
    """Raises UserError, before the rig is touched, for any controller that could not run."""

    def __init__(self, config: Config, repeats: int, folder: Path) -> None:
        _check(config)
        self.config, self.folder, self.order = config, folder, balanced(list(config.campaign), repeats)
        self._data = dict(_each_ones_data(config))
        self._setups: dict[str, str] = {}
        self._lead_in = self._done = self._retries = 0
        for name, data in self._data.items():
            with open_planner(config.entering(name), data, lambda *_, **__: None) as planner:
                assert planner
                self._lead_in = max(self._lead_in, lead_in(config, data), planner.past + 2)
            self._setups[name] = ledger.setup(config.entering(name), data)
        self.runs = [self._scored(entry) for entry in ledger.read(folder)]
        self.report_path, self.scores_path = folder / "report.html", folder / "scores.csv"
        # A campaign that has begun must be able to go on, so it puts changed results aside instead of refusing.
        if not self.runs:
            claim(self.report_path, "campaign", ANOTHER_FOLDER)
            claim(self.scores_path, "campaign", ANOTHER_FOLDER)
        folder.mkdir(parents=True, exist_ok=True)
        ledger.write(folder, [run.entry for run in self.runs])  # a folder that cannot be written shows now

    @property
    def missing(self) -> list[tuple[str, int]]:
        done = {(run.entry.controller, run.entry.repeat) for run in self.runs}
        return [turn for turn in self.order if turn not in done]

    @property
    def cycles_left(self) -> int:
        return len(self.missing) * (self._lead_in + self.config.schedule_cycles)

    def run(self, speed: float) -> Outcome | None:
        """How the run ended that did not finish, if one did not. The pump is safe between runs."""
        with closing(Progress("campaign", "cycles")) as progress:
            for name, repeat in self.missing:
                if outcome := self._run_one(name, repeat, speed, progress):
                    return outcome
        return None

    def write_report(self) -> None:
        if self.runs:
            with writing(self.report_path, "campaign") as partial:
                partial.write_text(render(self.config, self.runs, len(self.missing)), encoding="utf-8")
            write_scores(self.runs, self.scores_path)

    def _run_one(self, name: str, repeat: int, speed: float, progress: Progress) -> Outcome | None:
        config, data = self.config.entering(name), self._data[name]
        place = f"run {self.order.index((name, repeat)) + 1} of {len(self.order)}, {name}"
        if ledger.setup(config, data) != self._setups[name]:
            raise JobError(f"{config.controller.plugin} was changed during the campaign. Put it back, and go on.")

        def show(tick: int) -> None:
            done = self._done + self._lead_in + tick + 1
            progress.update(done, max(self._done + self.cycles_left, done), place + ", settling" * (tick < 0))

        while True:
            trial = Trial(config, data, self._lead_in, 2**self._retries, show)
            outcome = run_rig(config, data, speed=speed, sequencer=trial, lead_in=self._lead_in)
            self._done += outcome.cycles
            if trial.complete and not outcome.trip:
                self._keep(name, repeat, outcome)
                print(f"finished {place}: cost {self.runs[-1].scores['cost']:.4g}", file=sys.stderr)
            if outcome.exit_status or outcome.stopped_by:
                return outcome
            if trial.complete:
                return None
            settling = f"after {self._lead_in * config.rig.sample_time:g} s of settling, {trial.unsettled}"
            if self._retries == _MOST_RETRIES:
                raise JobError(f"{settling}. Begin the schedule at a level that the rig can hold.")
            print(f"{settling}; trying again for twice as long", file=sys.stderr)
            self._retries, self._lead_in = self._retries + 1, 2 * self._lead_in

    def _keep(self, name: str, repeat: int, outcome: Outcome) -> None:
        with open_history(self.config.state_dir) as history:
            run = next(history.latest_first())
        if run.lost or run.entrant != name or run.cycles != outcome.cycles:
            raise JobError(f"the run of {name} could not be recorded whole. Free some disk space.")
        self.runs.append(self._scored(ledger.Finished(name, repeat, run.id, run.started, self._setups[name])))
        ledger.write(self.folder, [run.entry for run in self.runs])
        write_scores(self.runs, self.scores_path)

    def _scored(self, entry: ledger.Finished) -> Scored:
        held = f"{self.folder} holds runs of {entry.controller}"
        if entry.controller not in self._setups:
            raise UserError(f"{held}, which {self.config.path} does not name. {ledger.ANOTHER}")
        if entry.setup != self._setups[entry.controller]:
            raise UserError(f"{held} with other settings, code, data, limits or setpoints. {ledger.ANOTHER}")
        try:
            with open_history(self.config.state_dir) as history:
                if (run := history.run(entry.run)).started == entry.started:
                    return Scored(entry, run, history.series(run), run.config())
        except (JobError, UserError):
            pass
        raise UserError(f"{held} that are not in the records in {self.config.state_dir}. {ledger.ANOTHER}")


def _check(config: Config) -> None:
    need_setpoint(config)
    if not config.campaign:
        raise UserError(
            f"{config.path}: it names no controller to compare. "
            'Add a table for each, such as [campaign.ours] with preset = "rig".'
        )
    if config.schedule_cycles == 1:
        raise UserError(
            f"{config.path}: sensors.{config.controlled[0]}.setpoint: a campaign runs to the last point, and this has "
            "none after 0 s. Give a schedule, such as [[0, 10], [60, 20], [120, 20]]."
        )


def _each_ones_data(config: Config) -> Iterator[tuple[str, Dataset]]:
    """Controllers that name the same data share it, and its fit. Each gets a verdict of its own."""
    loaded: dict[str, LoadedData] = {}
    for name, table in config.campaign.items():
        key, entering = repr([value for key, value in table if key.startswith("data")]), config.entering(name)
        if key not in loaded:
            loaded[key] = load_for(entering, entering.data_paths)
        yield name, checked_data(entering, loaded[key])
