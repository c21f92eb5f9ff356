"""Whether data will do for control, and how well it predicts rows that it has not seen."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.data.load import Loaded, load_for
from controller.dpc.errors import DataError, SolveError
from controller.dpc.rig.forecast import forecast_errors
from controller.errors import UserError
from controller.files import make_folder
from controller.guards.review import cautions, misreadings, problems
from controller.study.check_control import Comparison, compare_with_pid
from controller.study.check_findings import EXCITE, Finding, Status, clipping, coverage, excitation, response
from controller.study.closed_loop import unmodelled
from controller.study.plant_cache import PlantCache

_PAST, HORIZON = 8, 15
_SPAN = _PAST + HORIZON + 1
_AMPLE = 400  # stretches
_FOLDS, _LONGEST_TRIAL = 5, 120
_LONG = 20_000  # rows, of which one fold holds out enough
_POOR, _USELESS = 0.35, 0.8  # a prediction's error, over the output's standard deviation
_TWO_BLOCKS, _LONG_BLOCKS = 600, 20  # rows from which a fold holds out two blocks; and the blocks of that one fold


@dataclass
class Verdict:
    loaded: Loaded
    outputs: tuple[str, ...]  # those that are judged
    findings: list[Finding] = field(default_factory=list)
    errors: dict[str, Array] = field(default_factory=dict)  # "weighted" and "uniform": [steps ahead, outputs]
    comparison: Comparison | None = None  # of the controller with the PID, if it was rehearsed

    @property
    def usable(self) -> bool:
        return all(finding.status != "problem" for finding in self.findings)

    def refuse_unless_usable(self) -> None:
        """Raises UserError with the first problem."""
        for finding in self.findings:
            if finding.status == "problem":
                # A controller that cannot be built has named the file at fault, which may not be the data.
                opening = "" if finding.topic == "settings" else f"{self.loaded.data.source} will not do."
                raise UserError(f"{opening} {finding.text} {finding.remedy}".strip())


def checked_data(config: Config, loaded: Loaded | None = None) -> Dataset:
    """The data for a command that runs the pumps. Raises UserError wherever `wdpc check` finds a problem."""
    loaded = loaded or load_for(config, config.data_paths)
    cache = PlantCache(loaded.data, config.state_dir)
    if not cache.accepts(config):
        judge(loaded, config=config).refuse_unless_usable()
        with contextlib.suppress(OSError):  # the run itself says what is wrong with its folder
            make_folder(config.state_dir)
        cache.accept(config)
    return loaded.data


def judge(loaded: Loaded, config: Config | None = None) -> Verdict:
    """All that can refuse the data. With a configuration, its controlled sensors are judged."""
    verdict = Verdict(loaded, (config and config.controlled) or loaded.data.outputs)
    data, findings = _only(loaded.data, verdict.outputs), verdict.findings
    findings.append(_length(data))
    if verdict.usable:
        findings += excitation(data)
        findings += clipping(data)
    if verdict.usable:
        findings += response(loaded.data, verdict.outputs)
    findings += _safety(loaded.data, config)
    if config:
        findings += coverage(data, config)
        findings += (Finding("limits", "warning", f"{text}.") for text in cautions(config, loaded.data))
    if verdict.usable and (not config or config.controller.name == "rig"):
        _rehearse(verdict, config)
    # Where no model follows the data, there is no closed loop to judge by, and the forecasts must decide.
    if verdict.usable and unmodelled(loaded.data, verdict.outputs):
        _predict(verdict, None, decisive=True)
    return verdict


def examine(loaded: Loaded, validation: Dataset | None = None, config: Config | None = None) -> Verdict:
    """The verdict, with what only `wdpc check` spends time on: the forecasts, and any other controller's rehearsal.

    Raises UserError if `validation` is too short.
    """
    if validation and not _stretches(validation):
        raise UserError(f"{validation.source}: no {_SPAN} unbroken samples to validate on. Use a longer recording.")
    cache = config and PlantCache(loaded.data, config.state_dir)
    verdict = judge(loaded, config)
    if config and cache and verdict.usable:
        cache.accept(config)
        if config.controller.name != "rig":
            _rehearse(verdict, config)
    if _length(loaded.data).status != "problem" and (validation or not verdict.errors):
        _predict(verdict, validation, decisive=bool(validation))
    return verdict


def _rehearse(verdict: Verdict, config: Config | None) -> None:
    if not config or config.controlled:
        verdict.comparison, findings = compare_with_pid(config, verdict.loaded.data)
        verdict.findings += findings


def _safety(data: Dataset, config: Config | None) -> Iterator[Finding]:
    if config and data.rehearsed and not config.rehearsal:
        text = "It was recorded in a rehearsal, so it says nothing of the real rig."
        yield Finding("safety", "problem", text, f"Record the rig's own with `wdpc collect {config.path}`.")
    if config:
        texts = list(problems(config, data))
    else:
        models = zip(data.outputs, data.plant.models, strict=True)
        texts = [text for name, model in models for text in misreadings(name, "", model)]
    yield from (Finding("safety", "problem", f"{text[0].upper()}{text[1:]}.") for text in texts)


def _only(data: Dataset, outputs: tuple[str, ...]) -> Dataset:
    return replace(data, y=data.y[:, [data.outputs.index(name) for name in outputs]], outputs=outputs)


def _stretches(data: Dataset) -> int:
    edges = np.flatnonzero(np.concatenate([[True], np.isnan(data.u[:, 0]), [True]]))
    return int(np.maximum(np.diff(edges) - _SPAN, 0).sum())


def _length(data: Dataset) -> Finding:
    # Twice what full rank needs, so that some can be held out.
    found, needed = _stretches(data), 2 * _SPAN * (len(data.inputs) + len(data.outputs))
    text = f"The data gives {found} unbroken stretches of {_SPAN} samples"
    remedy = f"Record {max(1000, 10 * needed)} samples or more, without gaps."
    if found < needed:
        return Finding("length", "problem", f"{text}: too short, since {needed} are needed.", remedy)
    if found < _AMPLE:
        return Finding("length", "warning", f"{text}, which is few.", remedy)
    return Finding("length", "ok", f"{text}.")


def _folds(data: Dataset) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Training and test rows, where no predicted row is among the training rows.

    Each fold holds out blocks from all over the data, because one block would be one operating level.
    """
    valid = np.flatnonzero(np.isfinite(data.u[:, 0]))
    folds = 1 if len(valid) > _LONG else _FOLDS
    blocks = np.array_split(valid, _FOLDS * (2 if len(valid) >= _TWO_BLOCKS else 1) if folds > 1 else _LONG_BLOCKS)
    for fold in range(folds):
        held, shown = np.zeros(len(data.u), bool), np.zeros(len(data.u), bool)
        for block in blocks[fold::folds]:
            rows = block[max(0, (len(block) - _LONGEST_TRIAL) // 2) :][:_LONGEST_TRIAL]
            held[rows] = True
            shown[max(0, rows[0] - _PAST - 1) : rows[-1] + 1] = True
        u_train, y_train = (np.where(held[:, None], np.nan, signal) for signal in (data.u, data.y))
        u_test, y_test = (np.where(shown[:, None], signal, np.nan) for signal in (data.u, data.y))
        yield u_train, y_train, u_test, y_test


def _predict(verdict: Verdict, validation: Dataset | None, *, decisive: bool) -> None:
    """Useless forecasts are a problem if they are `decisive`, and else a warning."""
    data, validation = _only(verdict.loaded.data, verdict.outputs), validation and _only(validation, verdict.outputs)
    useless: Status = "problem" if decisive else "warning"
    trials = [(data.u, data.y, validation.u, validation.y)] if validation else _folds(data)
    squares, failure = [], ""
    for trial in trials:
        try:
            pair = np.array([forecast_errors(*trial, horizon=HORIZON, weighted=weighted) for weighted in (True, False)])
        except (DataError, SolveError, np.linalg.LinAlgError) as error:
            failure = f": {error}"
            continue
        if np.isfinite(pair).all():
            squares.append(pair**2)
    if not squares:
        if verdict.usable:
            verdict.findings.append(Finding("prediction", useless, f"Nothing can be predicted{failure}", EXCITE))
        return
    weighted, uniform = np.sqrt(np.mean(squares, axis=0))
    verdict.errors = {"weighted": weighted, "uniform": uniform}
    spreads = np.maximum(np.nanstd(data.y, axis=0), np.nanstd((validation or data).y, axis=0))
    # One fold may hold the only transient of its kind, so the usual fold decides whether the data is of use at all.
    usuals = np.sqrt(np.median(squares, axis=0)[:, -1].min(axis=0))
    for name, near, flat, usual, spread in zip(data.outputs, weighted[-1], uniform[-1], usuals, spreads, strict=True):
        text = (
            f"{HORIZON} steps ahead on held-out data, {name} is off by {near:.3g} with distance weights and "
            f"{flat:.3g} with uniform ones; its standard deviation is {spread:.3g}."
        )
        remedy = "Record for longer, with larger moves of the input, over the whole range and with nothing else acting."
        if usual > _USELESS * spread:
            verdict.findings.append(Finding("prediction", useless, text, remedy))
        elif near > _POOR * spread:
            verdict.findings.append(Finding("prediction", "warning", text, remedy))
        else:
            verdict.findings.append(Finding("prediction", "ok", text))
