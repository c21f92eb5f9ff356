"""How hard the rig preset may work the pump at this step: hard on the move, little at rest, less when it swings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.dpc.rig_settings import Pace

_CALM = 300.0  # how many times dearer a move is at rest
_REST = 2.5  # standard deviations of the noise within which a level is at its setpoint
_APPROACH = 4.5  # strides: the time constant with which a large error is closed
_LARGE = 0.04  # an error is large beyond what this share of the inputs' spread moves the level
_SWING = 3.0  # standard deviations beyond which an error has a side
_PUMP_SWING = 0.4  # of the inputs' spread: a pump that moves less than this is not the cause of a swing
_WILD = 2.5  # of the inputs' spread: a pump that keeps moving this far under a still setpoint is out of hand
_STEP, _MOST_CAUTION = 5.0, 3000.0
_FIRST_GRUDGE, _LONGEST_GRUDGE = 15.0, 5000.0  # strides in which caution fades; each step of it doubles them


class Swings(NamedTuple):
    side: int = 0  # of the setpoint, on which the level was last seen
    since: int = 0  # samples since it crossed to there
    crossings: int = 0  # in quick succession
    stir: float = 0.0  # error that the setpoint's own movement excuses


@dataclass(frozen=True, slots=True)
class Mood:
    swings: tuple[Swings, ...]
    caution: float = 1.0  # grows while the loop oscillates, as it does when the rig is not as its data says
    grudge: float = _FIRST_GRUDGE
    wild: int = 0  # samples for which the pump has been out of hand
    calm: float = 1.0  # multiplies the price of a move
    damping: float = 0.0  # the price of the error's slope, in samples squared


class Temper:
    """Works on the aimed outputs, free of units. `reach` is each one's steady gain."""

    def __init__(self, pace: Pace, noise: Array, reach: Array) -> None:
        self.start = Mood((Swings(),) * len(noise))
        self._noise: list[float] = noise.tolist()
        self._large: list[float] = (_LARGE * reach + _SWING * noise).tolist()
        self._stride, self._past, self._quick = pace.stride, pace.past, 1.5 * (pace.past + pace.delay)
        self._soon = min(pace.delay + 4 * pace.stride, pace.horizon)

    def feel(self, last: Mood, u: Array, y: Array, reference: Array, active: bool) -> Mood:
        """`u` and `y` are the past windows, and `reference` starts at the present."""
        stride = self._stride
        caution = last.caution ** (1 - 1 / (last.grudge * stride))
        grudge = max(last.grudge * (1 - 1 / (_LONGEST_GRUDGE * stride)), _FIRST_GRUDGE)
        swings, busy, off, still, alarmed = [], 0.0, 0.0, True, False
        # Plain floats: numpy is slow on so few numbers.
        for levels, wanted, noise, large, before in zip(
            y[-3 * stride :].T.tolist(), reference.T.tolist(), self._noise, self._large, last.swings, strict=True
        ):
            level, newest = sum(levels) / len(levels), levels[-stride:]
            error = sum(newest) / len(newest) - wanted[0]
            busy = max(busy, (max(wanted) - level) / noise, (level - min(wanted)) / noise)
            off = max(off, abs(error) / large)
            side, since, count = before.side, before.since + 1, before.crossings
            stir = max(before.stir * (1 - 1 / self._past), abs(wanted[self._soon] - wanted[0]) / 2)
            if abs(error) > _SWING * noise + stir and error * side <= 0:
                driven = active and side and since < self._quick and np.ptp(u, axis=0).max() > _PUMP_SWING
                side, since, count = 1 if error > 0 else -1, 0, count + 1 if driven else 0
                alarmed |= count > 1
            still &= stir < _SWING * noise
            swings.append(Swings(side, since, count, stir))
        # A poor predictor can throw the pump to and fro while the level stays on one side of its setpoint.
        wild = last.wild + 1 if active and still and busy > _REST and np.ptp(u, axis=0).max() > _WILD else 0
        if wild > 2 * self._quick:
            alarmed, wild = True, round(1.5 * self._quick)
        if alarmed:
            caution, grudge = min(caution * _STEP, _MOST_CAUTION), min(2 * grudge, _LONGEST_GRUDGE)
        resting = 1 / (1 + min(busy / _REST, 1e3) ** 4)
        calm = caution * max(_CALM / caution, 1) ** resting
        return Mood(tuple(swings), caution, grudge, wild, calm, (_APPROACH * stride) ** 2 * (1 - 1 / (1 + off * off)))
