"""`controller.dpc.RigDPC`: the default preset for users' own Python programs, with checks of every argument."""

import math

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.arguments import box, check_count, check_penalties, limit, numbers, recording, weight_matrix
from controller.dpc.limits import ChannelLimits
from controller.dpc.rig.control import DEFAULT_R, ControlMemory, RigControl, RigSettings
from controller.dpc.rig.predictor import Weighting
from controller.tank import identify


class RigDPC:
    """The daemon's default preset, built from one recording. It has none of the daemon's guards.

    At each step it fits a predictor ŷ to the recorded windows that resemble the present, and solves

        minimise    Σ ‖ŷ − r‖²_Q + a²·‖Δ(ŷ − r)‖²_Q + c·‖Δu‖²_R + ‖u − u(k−1)‖²_V
        subject to  u_min ≤ u ≤ u_max,  |Δu| ≤ max_rate,  and softly y_min ≤ ŷ ≤ y_max

    where V is the variance that a move adds to the forecast. docs/method.md defines a, c and V.
    Time is the first axis of every array, and a single channel may be a 1-D array.

    Args:
        u: (samples, inputs). The recorded inputs. u[k] was applied after y[k] was read. A row with NaN is a gap.
        y: (samples, outputs). The recorded outputs.
        u_min: A number, or one for each channel, as `u_max`, `y_min` and `y_max` are. None means no limit.
        max_rate: The most by which an input may change in one sample: a number, or one for each input.
        past: The samples in the past window. It is chosen from the data unless given, and so is `horizon`.
        lambda_g: The penalty on every column of the data. Only its ratio to `lambda_w` matters.
        lambda_w: The penalty on distant columns. 0 gives uniform weights.
        lambda_sigma: The trust in past outputs. Less makes the predictor smoother.
        q: The price of an error: a number, one for each output, or a matrix.
        r: The price of a move: a number, one for each input, or a matrix.
        keep: Use only this many of the nearest columns.

    Attributes:
        past: How many samples `step` needs in each past window.
        horizon: For how many samples after the present `step` uses the reference.

    Raises DataError if the recording cannot serve, and ValueError for a wrong setting.
    """

    past: int
    horizon: int

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        max_rate: ArrayLike | None = None,
        past: int | None = None,
        horizon: int | None = None,
        lambda_g: float = Weighting.lambda_g,
        lambda_w: float = Weighting.lambda_w,
        lambda_sigma: float = Weighting.lambda_sigma,
        q: ArrayLike = 1.0,
        r: ArrayLike = DEFAULT_R,
        keep: int | None = None,
    ) -> None:
        u, y = recording(u, y, gaps=True)
        self._inputs, self._outputs = inputs, outputs = u.shape[1], y.shape[1]
        for name, count in (("past", past), ("horizon", horizon), ("keep", keep)):
            if count is not None:
                check_count(name, count)
        check_penalties(lambda_g, lambda_w, lambda_sigma)
        moves = limit("max_rate", max_rate, math.inf, inputs)
        if (moves <= 0).any():
            raise ValueError(f"max_rate must be above 0, not {max_rate!r}")
        settings = RigSettings(
            Weighting(lambda_g, lambda_w, lambda_sigma, keep),
            ChannelLimits(*box("u", u_min, u_max, inputs), moves, *box("y", y_min, y_max, outputs)),
            list(range(outputs)),
            weight_matrix("q", q, outputs),
            weight_matrix("r", r, inputs),
            past,
            horizon,
        )
        names = [f"input {i}" for i in range(inputs)], [f"output {i}" for i in range(outputs)]
        self._control = RigControl(u, y, identify(u, y).response, settings, names)
        self.past, self.horizon = self._control.windows.past, self._control.windows.horizon
        self._memory: ControlMemory | None = None

    def step(self, u_past: ArrayLike, y_past: ArrayLike, reference: ArrayLike) -> float | Array:
        """Return the next input. Call this once in each sample, because it estimates offsets as it goes.

        Args:
            u_past: (at least past, inputs). The inputs up to u(k−1).
            y_past: (at least past, outputs). The outputs up to y(k).
            reference: (samples, outputs). The setpoints from r(k) on, or constant ones. The last row is held.

        Returns:
            u(k), as a number for a single input, and otherwise as an array. Raises SolveError if there is no plan.
        """
        u, y = self._window("u_past", u_past, self._inputs), self._window("y_past", y_past, self._outputs)
        wanted = numbers("reference", reference)
        if wanted.shape in ((), (self._outputs,)):
            wanted = np.broadcast_to(wanted, (1, self._outputs))
        wanted = _rows("reference", wanted, self._outputs, 1, slice(self.horizon + 1))
        wanted = wanted.take(np.arange(self.horizon + 1), axis=0, mode="clip")
        plan = self._control.solve(u, y, wanted, self._memory, active=True)
        self._memory = plan.memory
        return float(plan.u[0, 0]) if self._inputs == 1 else np.array(plan.u[0])

    def _window(self, name: str, value: ArrayLike, channels: int) -> Array:
        # A list may hold a whole run, which would take longer to convert at every step.
        newest = value[-self.past :] if isinstance(value, list | tuple) else value
        return _rows(name, numbers(name, newest), channels, self.past, slice(-self.past, None))


def _rows(name: str, array: Array, channels: int, least: int, used: slice) -> Array:
    """Check that the argument `name` has at least `least` rows, and return the `used` ones as (samples, channels)."""
    if not (array.shape[1:] == (channels,) or (array.ndim == 1 and channels == 1)):
        raise ValueError(f"{name} has shape {array.shape}, and must have (samples, {channels}): time comes first")
    if len(array) < least:
        raise ValueError(f"{name} has {len(array)} sample(s), and needs at least {least}")
    if not np.isfinite(array[used]).all():
        raise ValueError(f"{name} holds NaN or infinity; every value must be a finite number")
    return array[used].reshape(-1, channels)
