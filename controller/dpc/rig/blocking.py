"""Move blocking: both windows are averaged over blocks, so that a slow rig costs no more to solve than a quick one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.tank import LinearResponse

LONGEST = 200  # samples in either window, as in the configuration
SOON = 4  # strides after the delay, by which a move's first effect is judged
PAST, _HORIZON = 7, 15  # in strides, beyond the delay: the paper's horizon, and a little more than its past
_NOISY_PAST = 13  # a long past averages noise, and a short one keeps the predictor local
_PAST_OF_SEVERAL = 11  # the least that tells several inputs apart; a longer one answers a leak later
_QUIET, _NOISY = 0.035, 0.09  # the noise, over what a move of the data soon does, between which the past grows to that
_FADING = 12.0  # An error counts less, by a factor of e, for each so many strides that it lies ahead.
_FINE_PAST, _FINE_AHEAD = 4, 5  # blocks of one stride next to the present, where detail decides the next move
_QUICK = 32  # samples: the time constant that suits a stride of one, as on the paper's plant
_MOST_DELAY = 10  # strides, each of which costs a variable
_INVERSE_RESPONSE = 2.5  # time constants: a shorter plan would chase the first, wrong answer until the pumps saturate
_TURN = 3.0  # standard deviations of an input, through which its rate limit must let it pass within the horizon
_LEAST_USE = 0.6  # of the data's rows, the share that must still begin a column
_LEAST_ANSWER = 1 / 3  # of the horizon, the share that lies beyond the delay


@dataclass(frozen=True)
class Blocking:
    """In samples. The stride is the narrowest block, and the loop's unit of time."""

    stride: int
    delay: int
    behind: tuple[int, ...]  # the blocks' widths, oldest first
    ahead: tuple[int, ...]
    interval: int = 1  # from one new reading to the next

    @classmethod
    def of(cls, past: int, horizon: int, stride: int = 1, delay: int = 0, interval: int = 1) -> "Blocking":
        stride = max(1, min(stride, min(past, horizon) // _FINE_PAST))
        late = math.ceil(delay / stride)
        behind, ahead = _widths(past, stride, _FINE_PAST + late), _widths(horizon, stride, _FINE_AHEAD + late)
        return cls(stride, delay, behind[::-1], ahead, interval)

    @property
    def past(self) -> int:
        return sum(self.behind)

    @property
    def horizon(self) -> int:
        return sum(self.ahead)

    @property
    def worth(self) -> Array:
        """The samples that each block ahead counts for. Far ones count less, since a local fit is worse there."""
        beyond_delay = np.maximum(np.cumsum(self.ahead) - self.delay, 0) / self.stride
        return np.asarray(self.ahead * np.exp(-beyond_delay / _FADING))

    def unheld(self) -> Array:
        """Takes the readings ahead to levels: held readings average to the line between the new ones."""
        window = np.tri(self.horizon, k=self.interval - 1) - np.tri(self.horizon, k=-1)
        return np.asarray(window / window.sum(axis=1, keepdims=True))


def averaging(widths: Sequence[int]) -> Array:
    """The matrix that takes samples to the means of their blocks."""
    return np.repeat(np.diag(1 / np.array(widths)), widths, axis=1)


def choose_blocking(
    response: LinearResponse,
    data: Array,
    past: int | None = None,
    horizon: int | None = None,
    u_move: Array | float = np.inf,
) -> Blocking:
    """`data` is the inputs beside the outputs, and `u_move` their rate limits."""
    slow, delay = float(np.max(response.time_constant + response.lag)), int(response.dead_time.max())
    inputs = data[np.isfinite(data).all(axis=1), : response.gain.shape[1]]
    spread = inputs.std(axis=0) if len(inputs) else np.zeros(inputs.shape[1])
    covered = max(_TURN * float(np.max(spread / u_move)), _INVERSE_RESPONSE * slow * response.has_inverse_response)
    # A slower rig leaves more samples to average, so its loop can be quicker in proportion: hence the root.
    # Each further input must be told from the others, which takes as much averaging again.
    averaged = round(math.sqrt(slow * len(spread) / _QUICK))
    stride = max(1, averaged, math.ceil(delay / _MOST_DELAY), round(covered / _HORIZON))
    room = min(_longest_span(data), LONGEST * (PAST + _HORIZON) // _HORIZON)
    stride = max(1, min(stride, (room - 2 * delay) // (PAST + _HORIZON)))
    delay = max(0, min(delay, (room - (PAST + _HORIZON) * stride) // 2))
    horizon = horizon or min(_HORIZON * stride + delay, LONGEST)
    moves = np.sqrt(np.sum(np.diff(inputs, axis=0) ** 2, axis=0) / max(len(inputs), 1))
    effect = np.linalg.norm(response.gain * moves, axis=1) * response.share_arrived(SOON * stride) * math.sqrt(stride)
    noise = np.max(response.noise / np.where(effect > 0, effect, np.inf))
    strides = np.interp(noise, (_QUIET, _NOISY), (PAST if len(spread) == 1 else _PAST_OF_SEVERAL, _NOISY_PAST))
    wanted = round(strides * stride) + delay
    past = past or min(wanted, max(room - horizon, PAST * stride + delay), LONGEST)
    delay = min(delay, horizon - math.ceil(_LEAST_ANSWER * horizon))
    return Blocking.of(past, horizon, stride, delay, int(response.interval.max()))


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
