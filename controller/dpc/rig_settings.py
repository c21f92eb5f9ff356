"""The rig preset's settings, and windows that follow the rig's own pace."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.dpc.response import Response

DEFAULT_R = 1e-5
LONGEST = 200  # samples in either window
_PAST, _HORIZON = 10, 15  # in strides, beyond the delay
_FINE_PAST, _FINE_AHEAD = 4, 5  # blocks of one stride next to the present; those further off are wider
_QUICK = 45  # a time constant of this many samples suits a stride of one
_MOST_EXTRA = 6  # samples that noise can add to the past
_NOISY, _DROWNED = 0.08, 0.25  # the noisiness that lengthens the past, and that which widens the stride
_MOST_DELAY = 10  # strides
_LEAST_USE = 0.6  # of the data's rows, the share that must still begin a column


@dataclass(frozen=True)
class Pace:
    """The rig's time scale, in samples. Windows are averaged over blocks, so a slow rig costs no more to solve."""

    stride: int
    delay: int
    behind: tuple[int, ...]  # the blocks' widths, oldest first
    ahead: tuple[int, ...]

    @property
    def past(self) -> int:
        return sum(self.behind)

    @property
    def horizon(self) -> int:
        return sum(self.ahead)


@dataclass(frozen=True)
class Weighting:
    lambda_g: float = 1.0
    lambda_w: float = 1e7
    lambda_sigma: float = 1e6
    keep: int | None = None


@dataclass(frozen=True)
class Nearness:
    """The shares of the squared distance, beside the past outputs' 1."""

    past_inputs: float = 0.4
    outputs_ahead: float = 8.0
    inputs_ahead: float = 0.0  # they are unknown until there is a plan
    neighbours: int = 4  # columns per regressor that count as about equally near
    moves: int = 12  # of the inputs, which those columns' share of the data must hold
    excitation: float = 2e-3  # the variance, beside the inputs' own, to which their weakest direction is made up


@dataclass(frozen=True, eq=False)
class Limits:
    """One entry per channel; infinite where there is none."""

    u_min: Array
    u_max: Array
    u_move: Array  # per sample
    y_min: Array
    y_max: Array


@dataclass(frozen=True, eq=False)
class RigSettings:
    pace: Pace
    weighting: Weighting
    limits: Limits
    aimed: tuple[int, ...]  # the outputs that have a setpoint
    q: Array  # of the aimed outputs
    r: Array
    deadline: float


def make_pace(past: int, horizon: int, stride: int = 1, delay: int = 0) -> Pace:
    late = math.ceil(delay / stride)
    behind, ahead = _widths(past, stride, _FINE_PAST + late), _widths(horizon, stride, _FINE_AHEAD + late)
    return Pace(stride, delay, behind[::-1], ahead)


def choose_pace(
    response: Response, data: Array, past: int | None = None, horizon: int | None = None, *, sluggish: float = 0
) -> Pace:
    """`data` is the inputs beside the outputs. `sluggish` is a span of samples that the horizon should cover."""
    slow, delay = float(np.max(response.time_constant + response.lag)), int(response.dead_time.max())
    if response.contrary:
        sluggish = max(sluggish, 2.5 * slow)  # a shorter plan would chase the first answer until the pumps saturate
    # A slower rig leaves more samples to average, so its loop can be quicker in proportion: hence the root.
    stride = max(1, round(math.sqrt(slow / _QUICK)), math.ceil(delay / _MOST_DELAY), round(sluggish / _HORIZON))
    # A loop is no quicker than its sensor can show what a move did.
    stride = next((n for n in range(stride, 2 * stride) if _noisiness(response, data, n) < _DROWNED), 2 * stride)
    room = min(_longest_span(data), LONGEST * (_PAST + _HORIZON) // _HORIZON)
    stride = max(1, min(stride, (room - 2 * delay) // (_PAST + _HORIZON)))
    delay = max(0, min(delay, (room - (_PAST + _HORIZON) * stride) // 2))
    horizon = horizon or min(_HORIZON * stride + delay, LONGEST)
    least = _PAST * stride + delay
    # A noisier sensor needs more readings to tell where the level is, but a longer window blurs a change of regime.
    # Wide blocks have averaged the noise already.
    extra = round(_MOST_EXTRA * min(max(_noisiness(response, data, stride) / _NOISY - 0.25, 0), 1) / stride)
    past = past or min(least + extra, max(room - horizon, least), LONGEST)
    return make_pace(past, horizon, max(1, min(stride, past // 4, horizon // 4)), min(delay, horizon * 2 // 3))


def _noisiness(response: Response, data: Array, stride: int) -> float:
    """The noise of a stride's mean, over what a typical move does to the level in four strides."""
    inputs = data[np.isfinite(data).all(axis=1), : response.gain.shape[1]]
    effect = np.linalg.norm(response.gain * (inputs.std(axis=0) if len(inputs) else 0), axis=1)
    effect *= response.arrived(4 * stride) * math.sqrt(stride)
    return float(np.max(response.noise / np.where(effect > 0, effect, np.inf)))


def _widths(length: int, stride: int, fine: int) -> tuple[int, ...]:
    """From the present outwards, in strides: `fine` ones, then 2, 2, 3, 3 and so on."""
    widths: list[int] = []
    while (left := length - sum(widths)) > 0:
        widths.append(min(left, stride * ((len(widths) - fine) // 2 + 2 if len(widths) >= fine else 1)))
    return tuple(widths)


def _longest_span(data: Array) -> int:
    """The longest column that leaves most of the data usable, and more columns than a column has entries."""
    edges = np.flatnonzero(np.diff(np.isfinite(data).all(axis=1), prepend=False, append=False))
    stretches = edges[1::2] - edges[::2]
    for span in range(2 * LONGEST, 1, -1):
        if np.maximum(stretches - span, 0).sum() >= max(_LEAST_USE * stretches.sum(), span * data.shape[1]):
            return span
    return 1
