"""Runs several controllers through the same setpoint schedule on one rig, for `wdpc campaign`.

Each run is an ordinary run of the daemon. It begins with a lead-in, in which the PI controller settles the rig at the
first setpoints, so that every controller starts from the same state. Each finished run is entered in the ledger,
campaign.json, so that the same command later makes only the runs that are missing. The ledger only points at the runs,
which are in the records. `report/campaign_scores.py` scores them.
"""

import hashlib
import json
import math
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from controller.arrays import Array, Values
from controller.config.model import Config
from controller.controllers.build import need_setpoint, open_planner
from controller.daemon.run import Outcome, run_rig
from controller.data.dataset import Dataset
from controller.errors import JobError, UserError
from controller.faults import Code, amount, code_of
from controller.files import ANOTHER_FOLDER, claim, replacing, writing
from controller.loop.cycle import CycleRecord, Request
from controller.loop.modes import Mode
from controller.loop.setpoints import Setpoints
from controller.progress import Progress
from controller.records.codec import Timing
from controller.records.export import export
from controller.records.history import open_history
from controller.report.campaign_report import campaign_files, file_stem
from controller.report.campaign_scores import CampaignRun, scores_csv

# A lead-in lasts this many of the rig's response times. A full tank drains in about two, and the PI controller then
# needs four to settle.
_LEAD_IN_RESPONSE_TIMES = 6
# However quick the rig, a lead-in lasts this many cycles, so that there are enough readings to judge it by.
_SHORTEST_LEAD_IN = 40
# The level must be at rest for this last fraction of the lead-in.
_JUDGED_FRACTION = 1 / 8
# A level counts as settled within this fraction of its range in the data, plus _NOISE_DEVIATIONS times its noise.
_SETTLING_TOLERANCE = 0.005
_NOISE_DEVIATIONS = 3
# A campaign tries again this many times in all when the rig has not settled. Each retry doubles the lead-in. It
# doubles the tolerance too, because a pump that sticks never lets the level come fully to rest.
_MOST_RETRIES = 3

_LEDGER_NAME = "campaign.json"
_LEDGER_VERSION = 1
_START_ANOTHER = "Choose another --out for a new campaign."

# Runs can be compared only while these keys of each sensor and actuator stay the same.
_CHANNEL_KEYS = {"setpoint", "min", "max", "rim", "range", "max_rate", "sustained"}

# The effect of these simulated faults depends on the time at which they began, even if they never end.
_CHANGING_FAULTS = ("drift", "draining-tube", "pump-dry", "jug")


class Turn(NamedTuple):
    """One run that a campaign has to make. Repeats count from 1."""

    controller: str
    repeat: int


def balanced_order(controllers: Sequence[str], repeats: int) -> list[Turn]:
    """Order the runs so that a steady drift of the rig favours no controller.

    Each controller runs once in each repeat, and those that have come latest so far go first. Every controller's mean
    place is then the same, or as nearly so as whole places allow.
    """
    order = []
    sum_of_places = dict.fromkeys(controllers, 0)
    for repeat in range(1, repeats + 1):
        names = sorted(controllers, key=lambda name: -sum_of_places[name])
        if repeat == 2 and repeats % 2 == 1:
            # That rule balances repeats in pairs, and would leave an odd one over. Rotating the second repeat by half
            # its length lets the first three balance each other.
            half = (len(controllers) + 1) // 2
            names = [*controllers[half:], *controllers[:half]]
        for place, name in enumerate(names):
            sum_of_places[name] += place
            order.append(Turn(name, repeat))
    return order


class LedgerEntry(BaseModel):
    """One finished run. The names of the fields are the keys in the file."""

    controller: str
    repeat: int
    run: int  # This is the run's number in the records.
    started: float  # This Unix time tells the run from one with the same number in other records.
    setup: str  # This is the `setup_digest` that the run was made with.
    trip: str = ""  # This says why the controller tripped the rig. The file has this key only if it did.


def setup_digest(config: Config, data: Dataset) -> str:
    """Return a digest of all that must stay the same for the runs of one controller to be compared.

    That is the sample time, the limits, setpoints and disturbances, the controller's settings, its data, and the
    user's code that it runs. The digest is stored, so a change to how it is computed would keep every unfinished
    campaign from going on.
    """
    channels = {
        name: channel.model_dump(include=_CHANNEL_KEYS) for name, channel in (config.sensors | config.actuators).items()
    }
    for name in config.disturbed:
        channels[name]["disturbance"] = config.actuators[name].disturbance
    settings = config.controller.model_dump(exclude_defaults=True, exclude={"data"})
    description = json.dumps([config.rig.sample_time, channels, settings], sort_keys=True, default=str)
    digest = hashlib.sha256(description.encode())
    digest.update(data.u.tobytes() + data.y.tobytes())
    for source in _source_files(config):
        digest.update((config.folder / source).read_bytes())
    return digest.hexdigest()[:16]


def _source_files(config: Config) -> list[str]:
    """Return the files that hold the controller's plug-in, weighting or distance."""
    named = [config.controller.plugin or "", *config.controller.functions.values()]
    return [source for name in named if (source := name.rpartition(":")[0]).endswith(".py")]


def read_ledger(folder: Path) -> list[LedgerEntry]:
    """Return the finished runs of the campaign in `folder`. There are none if it has no ledger yet."""
    path = folder / _LEDGER_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != _LEDGER_VERSION:
            raise UserError(f"{path}: its format is version {stored['version']}. Upgrade weight-dpc. {_START_ANOTHER}")
        return [LedgerEntry.model_validate(run) for run in stored["runs"]]
    except FileNotFoundError:
        return []
    except (ValueError, LookupError, TypeError, RecursionError):
        raise UserError(f"{path}: it is damaged, or was not written by `wdpc campaign`. {_START_ANOTHER}") from None


def write_ledger(folder: Path, entries: Sequence[LedgerEntry]) -> None:
    """Replace the ledger in one step, so that a crash leaves either the old one or the new one."""
    stored = {"version": _LEDGER_VERSION, "runs": [entry.model_dump(exclude_defaults=True) for entry in entries]}
    with replacing(folder / _LEDGER_NAME) as partial:
        partial.write_text(json.dumps(stored, indent=1))


def check_campaign_config(config: Config) -> None:
    """Raise UserError unless the configuration has controllers to compare, and a schedule that treats them alike."""
    need_setpoint(config)
    if not config.campaign:
        raise UserError(
            f"{config.path}: it names no controller to compare. "
            'Add a table for each, such as [campaign.ours] with preset = "rig".'
        )
    if config.schedule_cycles == 1:
        raise UserError(
            f"{config.path}: sensors.{config.controlled[0]}.setpoint: a campaign runs to the last point of a schedule, "
            "and this one has no point after 0 s. Give a schedule, such as [[0, 10], [60, 20], [120, 20]]."
        )
    # A real rig has no simulated faults, whatever its file says.
    for index, fault in enumerate(config.sim.faults if config.rehearsal else ()):
        if fault.at or fault.duration or fault.ramp or fault.kind in _CHANGING_FAULTS:
            raise UserError(
                f"{config.path}: sim.faults[{index}]: this {fault.kind} keeps to the simulator's clock, which goes on "
                "from run to run, so it would strike the runs unequally. Remove it, and restart the simulator. "
                f"To disturb every run alike, give [actuators.{next(iter(config.actuators))}] a disturbance, such as "
                "disturbance = [[0, 0], [100, 0], [101, -2]]."
            )


class Campaign:
    """The runs of one campaign, both finished and missing, and the folder that holds its results."""

    def __init__(self, config: Config, datasets: Mapping[str, Dataset], repeats: int, folder: Path) -> None:
        """Begin a campaign in `folder`, or take up the one that is there. This does not touch the rig.

        `datasets` holds each controller's data by its name. Raises UserError if a controller cannot be built, or if
        the folder holds the results of something else.
        """
        self.config, self.folder = config, folder
        self.order = balanced_order(list(config.campaign), repeats)
        self._datasets = datasets
        self._lead_in = max(_lead_in_cycles(config.entering(name), data) for name, data in datasets.items())
        self._setups = {name: setup_digest(config.entering(name), data) for name, data in datasets.items()}
        self._cycles_done = 0
        self._retries = 0
        self.latest_turn = self.order[0]  # Once `run` has been interrupted, this is the run that it was making.

        # A controller that tripped the rig and has been mended since gets another try.
        self._ledger = [
            entry
            for entry in read_ledger(folder)
            if not entry.trip or entry.setup == self._setups.get(entry.controller)
        ]
        self.finished = [self._read_run(entry) for entry in self._ledger]
        # Only a new campaign refuses to replace other files. One that has begun must be able to go on, so it puts a
        # result that the user has edited aside.
        if not self.finished:
            for name in ("report.html", "scores.csv", "table.tex", "overlay.svg", "costs.svg"):
                claim(folder / name, "campaign", ANOTHER_FOLDER)
        folder.mkdir(parents=True, exist_ok=True)
        # Writing the ledger now shows a folder that cannot be written to before any water is pumped.
        write_ledger(folder, self._ledger)

    @property
    def missing(self) -> list[Turn]:
        """The runs that are still to be made, in their order. A controller that has tripped the rig gets no more."""
        done = {Turn(run.controller, run.repeat) for run in self.finished}
        tripped = {run.controller for run in self.finished if run.trip}
        return [turn for turn in self.order if turn not in done and turn.controller not in tripped]

    @property
    def cycles_left(self) -> int:
        """The number of cycles that the missing runs will take, with their lead-ins."""
        return len(self.missing) * (self._lead_in + self.config.schedule_cycles)

    def run(self, speed: float) -> Outcome | None:
        """Make the missing runs, at `speed` times real time. The pump is at its safe value between two runs.

        Returns None if they all finished, and otherwise the outcome of the run that tripped, failed or was stopped.
        """
        with closing(Progress("campaign", "cycles")) as progress:
            for turn in self.missing:
                self.latest_turn = turn
                if interruption := self._run_turn(turn, speed, progress):
                    return interruption
        return None

    def write_results(self) -> None:
        """Write the tables, the figures and the report of the runs that have finished, and export each of them."""
        if not self.finished:
            return
        for name, text in campaign_files(self.config, self.finished, len(self.missing)):
            self._write(name, text)
        for run in self.finished:
            name = f"run-{run.record.id}-{file_stem(run.controller)}".rstrip("-")
            export(run.record, run.series, self.folder / f"{name}.csv", "campaign")

    def _run_turn(self, turn: Turn, speed: float, progress: Progress) -> Outcome | None:
        """Make one run, and try again if the rig does not settle. Return the outcome only if it ends the campaign."""
        config, data = self.config.entering(turn.controller), self._datasets[turn.controller]
        if setup_digest(config, data) != self._setups[turn.controller]:
            changed = " or ".join(dict.fromkeys(_source_files(config)))
            raise JobError(f"{changed} was changed during the campaign. Put it back, and go on.")
        title = f"run {self.order.index(turn) + 1} of {len(self.order)}, {turn.controller}"

        def show_progress(tick: int) -> None:
            done = self._cycles_done + self._lead_in + tick + 1
            total = max(self._cycles_done + self.cycles_left, done)
            progress.update(done, total, f"{title}, settling" if tick < 0 else title)

        while True:
            tolerance = _SETTLING_TOLERANCE * 2**self._retries
            sequencer = _RunSequencer(config, data, self._lead_in, tolerance, show_progress)
            outcome = run_rig(config, data, speed=speed, sequencer=sequencer, lead_in=self._lead_in)
            self._cycles_done += outcome.cycles
            if sequencer.complete and not outcome.trip:
                self._keep_run(turn, outcome)
                print(f"finished {title}: cost {self.finished[-1].scores['cost']:.4g}", file=sys.stderr)
            elif outcome.trip and sequencer.has_acted:
                with suppress(JobError, UserError):  # The trip must be reported, even if the records fail.
                    if self._is_to_blame(turn.controller, outcome.trip):
                        self._keep_run(turn, outcome)
            if outcome.exit_status or outcome.stopped_by:
                return outcome
            if sequencer.complete:
                return None
            self._lengthen_lead_in(sequencer.why_unsettled)

    def _is_to_blame(self, controller: str, trip: str) -> bool:
        """Say whether the trip that has just ended a run is its controller's. If not, the run is made again."""
        if code_of(trip) in (Code.HIGH_LEVEL, Code.INTERLOCK):  # An interlock may be a float switch.
            return True
        if code_of(trip) in (Code.READ_FAILED, Code.WRITE_FAILED):
            return False
        # Any other trip points to a fault of a sensor or a pump. But a controller may provoke one, as by running an
        # unmeasured tank over, and must not hold the campaign up for ever.
        with open_history(self.config.state_dir) as history:
            tries = (run for run in history.latest_first() if run.kind == _RunSequencer.kind)
            return [run.entrant for run in islice(tries, 2) if run.outcome.startswith("tripped")] == [controller] * 2

    def _lengthen_lead_in(self, why_unsettled: str) -> None:
        """Prepare to try again after the rig did not settle, or raise JobError if no retry is left."""
        problem = f"after {self._lead_in * self.config.rig.sample_time:g} s of settling, {why_unsettled}"
        if self._retries == _MOST_RETRIES:
            raise JobError(f"{problem}. Begin the schedule at a level that the rig can hold.")
        print(f"{problem}; trying again for twice as long", file=sys.stderr)
        self._retries += 1
        self._lead_in *= 2

    def _keep_run(self, turn: Turn, outcome: Outcome) -> None:
        """Enter the run that has just finished in the ledger and in the scores."""
        with open_history(self.config.state_dir) as history:
            record = next(history.latest_first())
        if record.lost or record.entrant != turn.controller or record.cycles != outcome.cycles:
            raise JobError(f"the run of {turn.controller} could not be recorded whole. Free some disk space.")
        setup = self._setups[turn.controller]
        entry = LedgerEntry(**turn._asdict(), run=record.id, started=record.started, setup=setup, trip=outcome.trip)
        self.finished.append(self._read_run(entry))
        self._ledger.append(entry)
        write_ledger(self.folder, self._ledger)
        self._write("scores.csv", scores_csv(self.config, self.finished))

    def _read_run(self, entry: LedgerEntry) -> CampaignRun:
        """Read a finished run from the records. Raises UserError if it cannot be compared with the runs to come."""
        found = f"{self.folder} holds runs of {entry.controller}"
        if entry.controller not in self._setups:
            raise UserError(f"{found}, which {self.config.path} does not name. {_START_ANOTHER}")
        if entry.setup != self._setups[entry.controller]:
            raise UserError(f"{found} with other settings, code, data, limits or schedules. {_START_ANOTHER}")
        with suppress(JobError, UserError), open_history(self.config.state_dir) as history:
            record = history.run(entry.run)
            if record.started == entry.started:
                series = history.series(record)
                return CampaignRun(entry.controller, entry.repeat, record, series, record.config(), entry.trip)
        raise UserError(f"{found} that are not in the records in {self.config.state_dir}. {_START_ANOTHER}")

    def _write(self, name: str, text: str) -> None:
        with writing(self.folder / name, "campaign") as partial:
            partial.write_text(text, encoding="utf-8")


def _lead_in_cycles(config: Config, data: Dataset) -> int:
    """Return the cycles that it takes to settle the rig from any level, and to fill the controller's window.

    This builds the controller, and so raises UserError for one that cannot be built.
    """
    models = [data.plant.models[data.outputs.index(name)] for name in config.controlled]
    response_time = max(model.time_constant + model.lag + model.delay for model in models)
    time_to_fill_hose = max(model.tank.prime if model.tank else 0 for model in models)
    settling = math.ceil(_LEAD_IN_RESPONSE_TIMES * response_time + time_to_fill_hose)
    with open_planner(config, data, lambda *_, **__: None) as planner:
        assert planner
        return max(settling, _SHORTEST_LEAD_IN, planner.past + 2)


class _RunSequencer:
    """Steers the daemon through one run: it asks for auto, and ends the run with the schedule's last point.

    The ticks of the lead-in are negative. If the rig has not settled by the last of them, the run ends there, and
    `why_unsettled` says what was wrong.
    """

    kind = "campaign"

    def __init__(
        self, config: Config, data: Dataset, lead_in: int, tolerance: float, show_progress: Callable[[int], None]
    ) -> None:
        """`lead_in` is in cycles, and `tolerance` is a fraction of each level's range in the data."""
        self.complete = False
        self.has_acted = False  # This says whether a reading has followed the controller's first command.
        self.why_unsettled = ""
        self._config, self._data, self._tolerance, self._show_progress = config, data, tolerance, show_progress
        self._in_lead_in = True
        self._recent_levels: deque[Values] = deque(maxlen=int(_JUDGED_FRACTION * lead_in))

    def advise(self, row: CycleRecord, timing: Timing) -> Sequence[Request] | None:
        """Take a finished cycle, and return the requests for the next one, or None to end the run."""
        tick = row.inputs.tick
        self._show_progress(tick)
        self.has_acted = tick > 0
        if self._in_lead_in:
            self._recent_levels.append(row.levels)
            if tick >= -1:
                self._in_lead_in = False
                self.why_unsettled = self._check_settled()
                if self.why_unsettled:
                    return None
        if tick >= self._config.schedule_cycles - 1:
            self.complete = True
            return None
        return [Request("mode", Mode.AUTO)] if row.cycle == 0 else []

    def finish(self) -> None:
        """The daemon calls this when the run is over. A campaign's run leaves nothing to tidy up."""

    def _check_settled(self) -> str:
        """Say which level is not at its first setpoint, or return an empty text if all of them are."""
        config = self._config
        recent = dict(zip(config.sensors, np.array(self._recent_levels).T, strict=True))
        for name, setpoint in zip(config.controlled, Setpoints(config).now(-1, {}), strict=True):
            # Each half is judged alone, so that a level that is only passing through its setpoint does not count.
            for readings in np.array_split(recent[name], 2):
                if problem := self._check_level(name, setpoint, readings[np.isfinite(readings)]):
                    return problem
        return ""

    def _check_level(self, name: str, setpoint: float, readings: Array) -> str:
        if not len(readings):
            return f"{name} gives no readings"
        sensor, column = self._config.sensors[name], self._data.outputs.index(name)
        model, recorded = self._data.plant.models[column], self._data.y[:, column]
        level = float(np.median(readings))
        # The PI controller keeps within the limits, even if the setpoint lies beyond one.
        target = np.clip(setpoint, -np.inf if sensor.min is None else sensor.min, sensor.max)
        # Averaging shrinks the noise that changes from reading to reading, but not the part that drifts slowly.
        drift_variance = max(model.noise**2 - model.sensor.jitter**2, 0)
        noise = math.sqrt(drift_variance + model.noise**2 / len(readings))
        span = np.nanmax(recorded) - np.nanmin(recorded)
        allowed = self._tolerance * span + _NOISE_DEVIATIONS * noise + model.sensor.quantum / 2
        # Both are compared as the sensor would show them, since it cannot tell two levels in its blind zone apart.
        if abs(model.sensor.reading_at(level) - model.sensor.reading_at(target)) > allowed:
            return f"{name} is at {amount(level, sensor.unit)}, and not at {amount(target, sensor.unit)}"
        return ""
