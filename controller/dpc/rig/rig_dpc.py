"""The rig preset as users call it: arrays in, checked; the next input out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.arguments import box, check_count, check_penalties, limit, numbers, recording, weight_matrix
from controller.dpc.rig.control import Memory, RigControl
from controller.dpc.rig.settings import DEFAULT_R, Limits, RigSettings, Weighting
from controller.tank import identify


class RigDPC:
    """The daemon's default preset, on one recording: row k of `u` and of `y` belong to the same sample.

    Time is the first axis of every array, one channel may come as a 1-D array, and a recorded row with NaN is a gap.
    `max_rate` is per sample. Raises DataError if the recording cannot serve, and ValueError for a wrong setting.
    """

    past: int  # samples that `step` needs in either past window
    horizon: int  # samples after the present for which it uses the reference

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
        if ((moves := limit("max_rate", max_rate, math.inf, inputs)) <= 0).any():
            raise ValueError(f"max_rate must be above 0, not {max_rate!r}")
        settings = RigSettings(
            Weighting(lambda_g, lambda_w, lambda_sigma, keep),
            Limits(*box("u", u_min, u_max, inputs), moves, *box("y", y_min, y_max, outputs)),
            list(range(outputs)),
            weight_matrix("q", q, outputs),
            weight_matrix("r", r, inputs),
            past,
            horizon,
        )
        names = [f"input {i}" for i in range(inputs)], [f"output {i}" for i in range(outputs)]
        self._control = RigControl(u, y, identify(u, y).response, settings, names)
        self.past, self.horizon = self._control.blocking.past, self._control.blocking.horizon
        self._memory: Memory | None = None

    def step(self, u_past: ArrayLike, y_past: ArrayLike, reference: ArrayLike) -> float | Array:
        """u(k): a number for one input, else an array. Call it once a sample, since it estimates offsets as it goes.

        `u_past` ends at k−1, `y_past` ends at k, and `reference` starts at k. Any may be longer than needed, and a
        short reference is held. Raises SolveError if there is no plan.
        """
        u, y = self._window("u_past", u_past, self._inputs), self._window("y_past", y_past, self._outputs)
        wanted = numbers("reference", reference)
        if wanted.shape in ((), (self._outputs,)):
            wanted = np.broadcast_to(wanted, (1, self._outputs))
        wanted = _rows("reference", wanted, self._outputs, 1, slice(self.horizon + 1))
        wanted = wanted.take(np.arange(self.horizon + 1), axis=0, mode="clip")
        step = self._control.solve(u, y, wanted, self._memory, active=True)
        self._memory = step.memory
        return float(step.u[0, 0]) if self._inputs == 1 else np.array(step.u[0])

    def _window(self, name: str, value: ArrayLike, channels: int) -> Array:
        # A list may hold a whole run, which would take longer to convert at every step.
        newest = value[-self.past :] if isinstance(value, list | tuple) else value
        return _rows(name, numbers(name, newest), channels, self.past, slice(-self.past, None))


def _rows(name: str, array: Array, channels: int, least: int, used: slice) -> Array:
    if not (array.shape[1:] == (channels,) or (array.ndim == 1 and channels == 1)):
        raise ValueError(f"{name} has shape {array.shape}, and must have (samples, {channels}): time comes first")
    if len(array) < least:
        raise ValueError(f"{name} has {len(array)} sample(s), and needs at least {least}")
    if not np.isfinite(array[used]).all():
        raise ValueError(f"{name} holds NaN or infinity; every value must be a finite number")
    return array[used].reshape(-1, channels)
