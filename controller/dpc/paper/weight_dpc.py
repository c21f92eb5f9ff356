"""`controller.dpc.WeightDPC`: the published controller for Python programs, with checks of every argument."""

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.arguments import numbers, recording
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, check_excitation, hankel
from controller.dpc.paper.problem import Plan
from controller.dpc.paper.regularisers import PROBLEMS
from controller.dpc.paper.settings import PolytopeLimits, Settings, limits

_NOISE_MARGIN = 4.0  # An output may pass its limit by this many standard deviations of the data's noise.
_SPREAD_MARGIN = 0.01  # It may also pass it by this share of its spread in the data, in case the data has no noise.


class WeightDPC:
    """Weight-DPC as published, built from one recording. With Hankel matrices Up, Yp, Uf and Yf of it, a step solves

        minimise    Σ (‖y − r‖²_Q + ‖u‖²_R) + gᵀΛg + λσ·‖σ‖²      over g, σ, u and y
        subject to  Up·g = u_past,  Yp·g = y_past + σ,  Uf·g = u,  Yf·g = y,  and the limits on u and y

    where Λ = λg·I + λw·diag(w/‖w‖), and w holds each column's distance from [u_past; y_past].
    The settings `weighting` and `regulariser` replace that Λ and the term gᵀΛg.
    Time is the first axis of every array. A single channel may be a 1-D array, and then its plans are too.

    Args:
        u: (samples, inputs). The recorded inputs, without gaps. u[k] was applied after y[k] was read.
        y: (samples, outputs). The recorded outputs.
        settings: The windows, penalties and limits.

    Raises DataError if the recording cannot serve, and ValueError if the settings do not fit it.
    """

    def __init__(self, u: ArrayLike, y: ArrayLike, settings: Settings) -> None:
        inputs, outputs = recording(u, y)
        data = hankel(inputs, outputs, settings.past, settings.horizon)
        check_excitation(data)
        self._problem = PROBLEMS[settings.regulariser](data, settings, flat=(np.ndim(u) == 1, np.ndim(y) == 1))
        self._output_limits = _OutputLimitCheck(data, limits(settings, "y", outputs.shape[1]))
        self._shapes = {
            "u_past": (settings.past, inputs.shape[1]),
            "y_past": (settings.past, outputs.shape[1]),
            "reference": (settings.horizon, outputs.shape[1]),
        }

    def solve(self, u_past: ArrayLike, y_past: ArrayLike, reference: ArrayLike) -> Plan:
        """Plan from time k on. The result depends on these arguments alone.

        Args:
            u_past: (past, inputs). The inputs up to u(k−1).
            y_past: (past, outputs). The outputs up to y(k−1).
            reference: (horizon, outputs). The setpoints from r(k) on. Constant ones may be a number, or one per output.

        Returns:
            The plan. Apply its `u[0]`.

        Raises SolveError if there is none, as when the limits contradict each other, or if the newest output is
        already clearly beyond one of its limits.
        """
        parts = self._flat("u_past", u_past), self._flat("y_past", y_past), self._flat("reference", reference)
        known = np.concatenate(parts)
        if not np.isfinite(known).all():
            name = next(name for name, part in zip(self._shapes, parts, strict=True) if not np.isfinite(part).all())
            raise ValueError(f"{name} holds NaN or infinity; every value must be a finite number")
        self._output_limits.check(parts[1].reshape(self._shapes["y_past"])[-1])
        return self._problem.solve(known)

    def _flat(self, name: str, value: ArrayLike) -> Array:
        """Check the shape of one argument of `solve`, and return it as a vector."""
        array = numbers(name, value)
        steps, channels = shape = self._shapes[name]
        if array.shape == shape or (channels == 1 and array.shape == (steps,)):
            return array.ravel()
        if name == "reference" and array.shape in ((), (channels,)):
            return np.broadcast_to(array, shape).ravel()
        raise ValueError(
            f"{name} has shape {array.shape}, and must have {shape}: {steps} steps of {channels} channel(s)"
        )


class _OutputLimitCheck:
    """Refuses to plan from an output that is already beyond a hard limit, by more than its noise explains.

    The published predictor lets an output depend on later inputs. From above `y_max`, the cheapest plan within the
    limit therefore claims to lower the output at once by applying full power, which drives the real one further up.
    """

    def __init__(self, data: Hankel, limits: PolytopeLimits) -> None:
        outputs = len(limits.lower)
        # Every kind of limit is written as rows·y ≤ bounds.
        self._rows = np.vstack([np.eye(outputs), -np.eye(outputs), limits.a])
        self._names = [
            *(f"y_max = {bound:g} of output {i}" for i, bound in enumerate(limits.upper)),
            *(f"y_min = {bound:g} of output {i}" for i, bound in enumerate(limits.lower)),
            *(f"row {i} of a_y·y ≤ b_y" for i in range(len(limits.b))),
        ]
        # The noise is taken to be the part of an output that the samples before it do not explain.
        limited = (self._rows @ data.yf[:outputs]).T
        inputs_now = data.uf[: len(data.uf) // data.horizon]
        before = np.vstack([data.up, data.yp, inputs_now, np.ones(len(data.rows))]).T
        noise = (limited - before @ np.linalg.lstsq(before, limited)[0]).std(axis=0)
        self._bounds = np.concatenate([limits.upper, -limits.lower, limits.b])
        self._margins = _NOISE_MARGIN * noise + _SPREAD_MARGIN * limited.std(axis=0)

    def check(self, newest: Array) -> None:
        excess = self._rows.dot(newest) - self._bounds
        beyond = excess > self._margins
        if np.count_nonzero(beyond):
            first = beyond.argmax()
            raise SolveError(
                f"the newest output in y_past is already beyond {self._names[first]}, by {excess[first]:.3g}, and a "
                "plan from there can drive it further out. Bring it back by other means, or plan without that limit."
            )
