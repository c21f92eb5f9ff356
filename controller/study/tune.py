"""The rig preset's settings from the data alone, by blocked cross-validation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc import DataError, SolveError
from controller.dpc.rig.blocking import LONGEST, Blocking
from controller.dpc.rig.forecast import forecast_misses
from controller.dpc.rig.predictor import IN_CONTROL
from controller.dpc.rig.settings import DEFAULT_R, RigSettings
from controller.loop.build import build_planner
from controller.loop.rig_planner import RigPlanner
from controller.study.search import each, grid
from controller.study.tasks import vary

TIGHT_R, CALM_R = 3e-6, 1e-4  # a third of the default and ten times it: the ends of what controls well
_PAST_SHARES = (1, 0.7, 1.5)  # of the default
_SOFTER_WEIGHTS = (1e6, 1e3, 0.0)  # values of lambda_w, down to uniform weights
_FOLDS, _MOST_BLOCKS, _LONGEST_BLOCK = 5, 15, 1500  # rows beyond these blocks only cost time
_TRIALS = 60  # forecasts per fold
_SOON = 5  # strides beyond the delay: the part of a forecast that decides the next move
# A slightly better forecast often controls worse, so a default gives way only to a clear gain in every fold.
_CLEAR = 0.8
_SHORT_DELAY = 2  # strides; with more, cheaper moves only shake the pump
_TRUSTED = 0.04  # a forecast's error, over what a typical move does meanwhile


@dataclass(frozen=True)
class Tuned:
    settings: dict[str, Any]  # `[controller]` keys
    notes: list[str]  # why, in words for the user


def default_planner(config: Config, data: Dataset) -> RigPlanner:
    """With the keys that tuning chooses left to their defaults. Raises UserError."""
    planner = build_planner(vary(config, controller={"past": None, "lambda_w": None, "r": None}), data)
    assert isinstance(planner, RigPlanner)
    return planner


def pasts(default: int) -> list[int]:
    return list(dict.fromkeys(min(round(default * share), LONGEST) for share in _PAST_SHARES))


def tune(config: Config, data: Dataset, *, calm: bool = False, scheduler: str | None = None) -> Tuned:
    planner = default_planner(config, data)
    chosen, blocking = planner.control.settings, planner.control.blocking
    u, y = _sample(data.u, data.y[:, [data.outputs.index(name) for name in planner.outputs]])
    candidates = grid({"past": pasts(planner.past), "lambda_w": [chosen.weighting.lambda_w, *_SOFTER_WEIGHTS]})
    # One process is quicker than starting several.
    squares = np.array(
        each(partial(_fold_errors, u, y, chosen, blocking), candidates, "cross-validation", 1, scheduler)
    )
    squares = squares[:, np.isfinite(squares[0]).all(axis=1)]  # [candidate, fold, controlled output]
    best, trusted = 0, False
    if squares.shape[1] < 2:
        notes = ["The data is too short to hold parts of it out, so the windows and weights keep their defaults."]
    else:
        scores = (squares / (squares[0].mean(axis=0) + np.finfo(float).tiny)).mean(axis=2)
        clear = (scores < scores[0]).all(axis=1) & (scores.mean(axis=1) < _CLEAR)
        best = int(np.argmin(np.where(clear, scores.mean(axis=1), np.inf)))
        errors, before = np.sqrt(squares[best].mean(axis=0)), np.sqrt(squares[0].mean(axis=0))
        notes = [
            f"Held-out forecasts of {name} miss by {f'{error:.3g} {config.sensors[name].unit}'.strip()}"
            + (f", and by {old:.3g} with the defaults." if best else ".")
            for name, error, old in zip(config.controlled, errors, before, strict=True)
        ]
        if not best:
            notes.append("No other window or weighting forecasts clearly better than the defaults.")
        trusted = bool((errors < _TRUSTED * typical_effects(planner, data).sum(axis=1)).all())
    if calm:
        r, why = CALM_R, "A move costs ten times the default, for a calm pump."
    elif trusted and blocking.delay <= _SHORT_DELAY * blocking.stride:
        r, why = TIGHT_R, "The forecasts are good enough to make a move cheaper, for tight tracking."
    else:
        r, why = DEFAULT_R, "With this much delay or forecast error, a cheaper move would not track more tightly."
    return Tuned({"horizon": planner.horizon, **candidates[best], "r": r}, [*notes, why])


def typical_effects(planner: RigPlanner, data: Dataset) -> Array:
    """[controlled output, input]: what one standard deviation of an input does soon after the delay."""
    response = planner.control.response.of(planner.control.settings.controlled)
    arrived = response.arrived(_SOON * planner.control.blocking.stride)
    return np.asarray(np.abs(response.gain) * arrived[:, None] * np.nanstd(data.u, axis=0))


def _sample(u: Array, y: Array) -> tuple[Array, Array]:
    """Of long data, evenly spaced blocks with a gap between them."""
    if len(u) <= _MOST_BLOCKS * _LONGEST_BLOCK:
        return u, y
    whole = np.flatnonzero(np.isfinite(u).all(axis=1))
    rows = np.concatenate([part[:_LONGEST_BLOCK] for part in np.array_split(whole, _MOST_BLOCKS)])
    joins = np.flatnonzero(np.diff(rows) > 1) + 1
    return np.insert(u[rows], joins, np.nan, axis=0), np.insert(y[rows], joins, np.nan, axis=0)


def _fold_errors(u: Array, y: Array, chosen: RigSettings, usual: Blocking, candidate: dict[str, Any]) -> Array:
    """The mean square error [fold, controlled output]; infinite where the rest of the data gives no forecast.

    A fold holds out blocks from all over the data, since one block would be one operating level.
    """
    past = candidate["past"]
    blocking = Blocking.of(past, usual.horizon, usual.stride, usual.delay, usual.interval)
    weighting = replace(chosen.weighting, lambda_w=candidate["lambda_w"])
    soon = max(1, np.count_nonzero(np.cumsum(blocking.ahead) <= blocking.delay + _SOON * blocking.stride))
    blocks = _FOLDS * int(np.clip(len(u) // (2 * _FOLDS * (usual.past + usual.horizon)), 1, _MOST_BLOCKS // _FOLDS))
    errors = np.full((_FOLDS, len(chosen.controlled)), np.inf)
    for fold in range(_FOLDS):
        held = np.arange(len(u)) * blocks // len(u) % _FOLDS == fold
        # A past window may lie in the training rows; no predicted row does.
        shown = np.convolve(held, np.ones(past + 2))[past + 1 :] > 0
        train = np.where(held[:, None], np.nan, u), np.where(held[:, None], np.nan, y)
        test = np.where(shown[:, None], u, np.nan), np.where(shown[:, None], y, np.nan)
        try:
            misses = forecast_misses(train, test, blocking, weighting, IN_CONTROL, _TRIALS)
        except (DataError, SolveError):
            continue
        errors[fold] = np.mean(misses[:, :soon] ** 2, axis=(0, 1))[chosen.controlled]
    return errors
