"""Decides whether a recording will do for control. `wdpc check` prints the verdict, and a run obeys it.

The recording is first tested by itself (`findings.py`) and for safety. If it passes, the controller is rehearsed in
closed loop on the model that was fitted to it (`closed_loop.py`), and compared with the `pid` preset on the same tour.
"""

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import osqp
import scipy

import controller
from controller.arrays import Array
from controller.config.model import Actuator, Config, Sensor
from controller.config.tables import ControlTable
from controller.controllers.build import build_planner, open_planner
from controller.data.dataset import Dataset
from controller.data.load import LoadedData, load_for
from controller.errors import UserError
from controller.files import make_folder, replacing
from controller.study import findings
from controller.study.closed_loop import Tour, TourScore, design_tour, rehearse, unmodelled_outputs
from controller.study.findings import Finding, Status
from controller.study.tasks import paper_rig, vary
from controller.tank import RigModel, TankModel
from controller.tank.review import cautions, misreadings, problems

# A controller is clearly worse than the PID if it has this many times the error. On what `wdpc collect` records, the
# default preset usually has under half the PID's error, and on the worst of 300 random rigs it had 1.6 times as much.
_WORSE_ERROR_RATIO = 3.0
# It is also clearly worse if it has more error and this many times the travel.
_WORSE_TRAVEL_RATIO = 4.0
# An error below this fraction of the level's range in the data does no harm, however it compares with the PID's.
_HARMLESS_ERROR = 0.02
# Nor does a mean move per cycle below this fraction of the pump's range.
_HARMLESS_MOVE = 0.2
# If the PID's own error exceeds this fraction of the level's range in the data, it is no standard to compare with.
_PID_FAILED_ERROR = 0.25
# The rehearsal of any controller but the default preset is cut short after this many seconds of computing. It is only
# reported, and a plug-in may use its whole deadline in every cycle.
_REHEARSAL_TIME_LIMIT = 15.0
# This is the version of the format of plant.json.
_CACHE_VERSION = 1


@dataclass(frozen=True, eq=False)
class PidComparison:
    """How the configured controller and the `pid` preset did on the same tour."""

    tour: Tour
    controller: TourScore
    pid: TourScore


@dataclass
class DataVerdict:
    """All that was found out about a recording."""

    loaded: LoadedData
    outputs: tuple[str, ...]  # The sensors that were judged.
    findings: list[Finding] = field(default_factory=list)  # The result of each test, in the order of the tests.
    forecast_errors: dict[str, Array] = field(default_factory=dict)  # The RMS errors from `findings.check_prediction`.
    comparison: PidComparison | None = None  # The result of the rehearsal, if there was one.

    @property
    def usable(self) -> bool:
        return all(finding.status != "problem" for finding in self.findings)

    def refuse_unless_usable(self) -> None:
        """Raise UserError with the first problem, if there is one."""
        for finding in self.findings:
            if finding.status == "problem":
                # A controller that cannot be built has already named the file at fault, which may not be the data.
                opening = "" if finding.topic == "settings" else f"{self.loaded.data.source} will not do."
                raise UserError(f"{opening} {finding.text} {finding.remedy}".strip())


def checked_data(config: Config, loaded: LoadedData | None = None) -> Dataset:
    """Load the data for a command that runs the pumps. Raises UserError wherever `wdpc check` finds a problem."""
    loaded = loaded or load_for(config, config.data_paths)
    cache = PlantCache(loaded.data, config.state_dir)
    if not cache.accepts(config):
        judge(loaded, config=config).refuse_unless_usable()
        # If the folder cannot be made, the run itself will say what is wrong with it.
        with contextlib.suppress(OSError):
            make_folder(config.state_dir)
        cache.accept(config)
    return loaded.data


def judge(loaded: LoadedData, config: Config | None = None) -> DataVerdict:
    """Make every test that can refuse the data. A test is skipped if an earlier problem would make it meaningless.

    With a configuration its controlled sensors are judged, and without one every output is.
    """
    data = loaded.data
    verdict = DataVerdict(loaded, config.controlled if config and config.controlled else data.outputs)
    judged = _with_outputs(data, verdict.outputs)
    verdict.findings.append(findings.check_length(judged))
    if verdict.usable:
        verdict.findings += findings.check_excitation(judged)
        verdict.findings += findings.check_clipping(judged)
    if verdict.usable:
        verdict.findings += findings.check_response(data, verdict.outputs)
    verdict.findings += _check_safety(data, config)
    if config:
        verdict.findings += findings.check_coverage(judged, config)
        verdict.findings += (Finding("limits", "warning", f"{text}.") for text in cautions(config, data))
    if verdict.usable and (not config or config.controller.name == "rig"):
        _add_rehearsal(verdict, config)
    # Where no model follows the data there is no closed loop to judge by, so the forecasts must decide.
    if verdict.usable and unmodelled_outputs(data, verdict.outputs):
        _add_prediction(verdict, None, if_useless="problem")
    return verdict


def examine(loaded: LoadedData, validation: Dataset | None = None, config: Config | None = None) -> DataVerdict:
    """Judge the data, and add what only `wdpc check` spends time on: the forecasts, and any other preset's rehearsal.

    Raises UserError if `validation` is too short.
    """
    if validation and not findings.count_stretches(validation):
        raise UserError(
            f"{validation.source}: no {findings.STRETCH} unbroken samples to validate on. Use a longer recording."
        )
    # The cache is opened first, because it may spare the verdict its fit.
    cache = PlantCache(loaded.data, config.state_dir) if config else None
    verdict = judge(loaded, config)
    if config and cache and verdict.usable:
        cache.accept(config)
        if config.controller.name != "rig":
            _add_rehearsal(verdict, config)
    if findings.check_length(loaded.data).status != "problem":
        if validation:
            _add_prediction(verdict, validation, if_useless="problem")
        elif not verdict.forecast_errors:
            _add_prediction(verdict, None, if_useless="warning")
    return verdict


def _with_outputs(data: Dataset, outputs: tuple[str, ...]) -> Dataset:
    return replace(data, y=data.y[:, [data.outputs.index(name) for name in outputs]], outputs=outputs)


def _check_safety(data: Dataset, config: Config | None) -> Iterator[Finding]:
    """Refuse data on which the guards could not rely."""
    if config and data.rehearsed and not config.rehearsal:
        text = "It was recorded in a rehearsal, so it says nothing of the real rig."
        yield Finding("safety", "problem", text, f"Record the rig's own with `wdpc collect {config.path}`.")
    if config:
        texts = list(problems(config, data))
    else:
        models = zip(data.outputs, data.plant.models, strict=True)
        texts = [text for name, model in models for text in misreadings(name, "", model)]
    for text in texts:
        yield Finding("safety", "problem", f"{text[0].upper()}{text[1:]}.")


def _add_prediction(verdict: DataVerdict, validation: Dataset | None, if_useless: Status) -> None:
    data = _with_outputs(verdict.loaded.data, verdict.outputs)
    validation = _with_outputs(validation, verdict.outputs) if validation else None
    errors, found = findings.check_prediction(data, validation, if_useless)
    verdict.forecast_errors = errors or verdict.forecast_errors
    # If the data is refused already, it adds nothing to say that no forecast could be made from it.
    if errors or verdict.usable:
        verdict.findings += found


def _add_rehearsal(verdict: DataVerdict, config: Config | None) -> None:
    """Rehearse the controller and the PID, and add the result to the verdict, or a finding that says why not."""
    data = verdict.loaded.data
    if config is None:
        if len(data.outputs) > len(data.inputs):
            verdict.findings.append(_why_not_rehearsed(data, data.outputs))
            return
        config = _config_from_data(data)
    if not config.controlled:
        return
    try:
        with open_planner(config, data, log=lambda *_, **__: None) as planner:
            assert planner
            verdict.findings += (Finding("settings", "warning", f"{notice}.") for notice in planner.notices)
            if unmodelled_outputs(data, config.controlled):
                verdict.findings.append(_why_not_rehearsed(data, config.controlled))
                return
            tour = design_tour(config, data)
            time_limit = math.inf if config.controller.name == "rig" else _REHEARSAL_TIME_LIMIT
            score = rehearse(tour, data, planner, time_limit)
    except UserError as error:
        # A run builds the controller too, and would be refused with the same words.
        verdict.findings.append(Finding("settings", "problem", str(error)))
        return
    if faults := score.solve_faults:
        text = f"In {len(faults)} of the rehearsal's {score.cycles} cycles the controller gave no plan: {faults[0]}."
        verdict.findings.append(Finding("settings", "warning", text, "The PI controller stands in, so mend the cause."))
    if not score.failure:
        # If the time limit cut the tour short, the PID must run the same shorter tour.
        tour = replace(tour, cycles=score.cycles)
    pid_score = score if config.controller.name == "pid" else _rehearse_with_defaults("pid", tour, data)
    verdict.comparison = PidComparison(tour, score, pid_score)
    status, remedy = _conclusion(verdict.comparison, data)
    verdict.findings.append(Finding("rehearsal", status, _describe(verdict.comparison), remedy))


def _why_not_rehearsed(data: Dataset, outputs: tuple[str, ...]) -> Finding:
    if names := unmodelled_outputs(data, outputs):
        cause = f"no tank model follows {' or '.join(names)}"
        remedy = "Watch the first run, or record new data with `wdpc collect`."
    else:
        cause = "there are more outputs than inputs"
        remedy = "Name only the outputs that will have a setpoint."
    return Finding("rehearsal", "warning", f"Control was not rehearsed, because {cause}.", remedy)


def _rehearse_with_defaults(preset: str, tour: Tour, data: Dataset) -> TourScore:
    table = ControlTable.model_validate({"preset": preset, "deadline": tour.config.controller.deadline})
    return rehearse(tour, data, build_planner(replace(tour.config, controller=table), data))


def _is_clearly_worse(score: TourScore, pid: TourScore) -> bool:
    if score.failure:
        return True
    tracks_badly = score.relative_error > max(_WORSE_ERROR_RATIO * pid.relative_error, _HARMLESS_ERROR)
    hunts = score.relative_travel > max(_WORSE_TRAVEL_RATIO * pid.relative_travel, _HARMLESS_MOVE)
    return tracks_badly or (hunts and score.relative_error > pid.relative_error)


def _conclusion(comparison: PidComparison, data: Dataset) -> tuple[Status, str]:
    """Return the rehearsal's status and remedy.

    The data is to blame only if the default preset does badly with its default settings. Any other controller or
    setting is the user's own choice, and gets no more than a warning.
    """
    pid, config = comparison.pid, comparison.tour.config
    if pid.failure or pid.relative_error > _PID_FAILED_ERROR:
        return "warning", "The PID fails, so the model may be untrue. Record new data with `wdpc collect`."
    if not _is_clearly_worse(comparison.controller, pid):
        return "ok", ""
    if config.controller.name != "rig":
        return "warning", "That is clearly worse than the PID."
    if _is_clearly_worse(_rehearse_with_defaults("rig", comparison.tour, data), pid):
        remedy = 'Record better data with `wdpc collect`, or use preset = "pid" in [controller].'
        return "problem", f"That is clearly worse than the PID. {remedy}"
    remedy = f"Take your settings out of [{config.controller_table}], or let `wdpc tune` choose them."
    return "warning", f"That is clearly worse than the PID, and the defaults are not. {remedy}"


def _describe(comparison: PidComparison) -> str:
    config = comparison.tour.config
    name = config.controller.name
    title = name if config.controller.plugin else f"the {name} preset"
    sensor = config.sensors[config.controlled[0]]
    levels = [level for _, level in sensor.setpoint or ()]
    route = f"{comparison.tour.seconds:g} s between {min(levels):.4g} and {max(levels):.4g} {sensor.unit}".rstrip()
    text = f"On the fitted model, in a tour of {route}, {title} {comparison.controller.describe(config)}."
    return text if name == "pid" else f"{text} The pid preset {comparison.pid.describe(config)}."


def _config_from_data(data: Dataset) -> Config:
    """Make up a configuration for a recording that comes without one. Every output is controlled.

    An actuator's range runs from where the water stops to the most that the data shows. A tank is taken to be twice as
    high as its highest reading.
    """
    tanks = [model.tank for model in data.plant.models if model.tank]
    actuators, sensors = {}, {}
    for i, (name, commands) in enumerate(zip(data.inputs, data.u.T, strict=True)):
        most_affected = max(tanks, key=lambda tank: abs(tank.gains[i]), default=None)
        low, high = _extremes(np.append(commands, most_affected.dead_bands[i]) if most_affected else commands)
        works_in_reverse = most_affected and most_affected.gains[i] < 0
        actuators[name] = Actuator(range=(low, high), safe=high if works_in_reverse else low)
    for name, readings, model in zip(data.outputs, data.y.T, data.plant.models, strict=True):
        low, high = _extremes(np.append(readings, model.tank.bottom) if model.tank else readings)
        sensors[name] = Sensor(range=(low - (high - low) / 10, 2 * high - low), setpoint=((0.0, high),))
    return replace(vary(paper_rig(), rig={"sample_time": data.sample_time}), sensors=sensors, actuators=actuators)


def _extremes(values: Array) -> tuple[float, float]:
    return float(np.nanmin(values)), float(np.nanmax(values))


class PlantCache:
    """Keeps a recording's fitted model in the state folder, with the configurations for which the data was accepted.

    A restart then need not fit and judge the data again. Both would give exactly the same result, so the file is only
    ever a short cut. If it is missing, stale or damaged it is ignored, and a refusal is always worked out afresh.
    Opening the cache fills in `data.plant`, if the file holds the fit of this very data.
    """

    def __init__(self, data: Dataset, state_dir: Path) -> None:
        self._data = data
        self._path = state_dir / "plant.json"
        self._fit_key = _fit_key(data)
        self._accepted: list[str] = []
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            stored = json.loads(self._path.read_bytes()) if self._path.is_file() else {}
            if stored["version"] == _CACHE_VERSION and stored["digest"] == self._digest(
                stored["models"], stored["accepted"]
            ):
                # `plant` is a cached property, and this is where it keeps its value.
                vars(data)["plant"] = RigModel(tuple(map(TankModel.from_json, stored["models"])))
                self._accepted = stored["accepted"]

    def accepts(self, config: Config) -> bool:
        """Say whether the data has already been accepted for this configuration."""
        return self._verdict_key(config) in self._accepted

    def accept(self, config: Config) -> None:
        """Note that the data was accepted. Nothing is written if the folder is missing or cannot be written to."""
        if self.accepts(config):
            return
        models = self._data.plant.models
        accepted = [self._verdict_key(config), *self._accepted][:200]  # A campaign has one for each of its controllers.
        stored = {
            "version": _CACHE_VERSION,
            "digest": self._digest(models, accepted),
            "models": models,
            "accepted": accepted,
        }
        with contextlib.suppress(OSError, UserError), replacing(self._path) as partial:
            partial.write_text(json.dumps(stored))

    def _verdict_key(self, config: Config) -> str:
        """Hash everything that the verdict depends on."""
        tables = (config.controller, config.sensors, config.actuators, config.interlocks, config.guards)
        simulated_data_for_real_rig = self._data.rehearsed and not config.rehearsal
        return self._digest(repr((config.rig.sample_time, tables, self._data.outputs, simulated_data_for_real_rig)))

    def _digest(self, *content: Any) -> str:
        """Hash the content together with the fit's key, so that it matches only for the same data and code."""
        return hashlib.sha256(self._fit_key + json.dumps(content).encode()).hexdigest()


def _fit_key(data: Dataset) -> bytes:
    """Hash the data, the source code that fits and judges it, and the versions of the numerical libraries."""
    code = [path.read_bytes() for path in sorted(Path(controller.__file__).parent.rglob("*.py"))]
    about = repr((data.u.shape, data.y.shape, data.ends, np.__version__, scipy.__version__, osqp.__version__))
    return hashlib.sha256(b"".join([about.encode(), data.u.tobytes(), data.y.tobytes(), *code])).digest()
