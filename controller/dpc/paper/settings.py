"""The settings of the paper's problem, as users give them, and the limits that they describe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.arguments import box, check_count, check_penalties, numbers, weight_matrix
from controller.dpc.paper.distances import NAMES, Distance

Regulariser = Literal["l2", "l1", "spc"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of `WeightDPC`. The defaults are those published for the two-tank system, without any limits.

    Attributes:
        past: The samples in the past window.
        horizon: The samples in a plan.
        lambda_g: λg, the penalty on every column of the data.
        lambda_w: λw, the penalty on distant columns. 0 gives DeePC.
        lambda_sigma: λσ, the penalty on missing the past outputs.
        q: Q, the price of an error: a number, one for each output, or an (outputs, outputs) matrix.
        r: R, the price of an input: a number, one for each input, or an (inputs, inputs) matrix.
        keep: Use only this many of the nearest columns. With `lambda_w=0` that gives select-DPC.
        u_min: A number, or one for each channel, as `u_max`, `y_min` and `y_max` are. They may be infinite.
        a_u: (limits, inputs). With `b_u`, (limits,), it requires a_u·u ≤ b_u at every step of the plan.
        a_y: (limits, outputs). With `b_y`, it requires a_y·y ≤ b_y in the same way.
        distance: "euclidean", "manhattan", "cosine", "mahalanobis", or a function `distance(windows, present)` that
            returns a number of 0 or more for each row of `windows`.
        weighting: A function that takes the columns' distances w, (columns,), and returns the diagonal of Λ, whose
            entries must be above 0. `lambda_g` and `lambda_w` then play no part. It gets only the columns in `keep`.
        regulariser: "l2" prices g by gᵀΛg, and "l1" by Σ Λ_vv·|g_v|. With "spc", g is free of cost, and is the least
            ‖g‖_Λ that gives [u_past; y_past; u] exactly, so `lambda_sigma` plays no part.

    Raises ValueError, which names the setting, if one is wrong.
    """

    past: int = 5
    horizon: int = 15
    lambda_g: float = 0.9
    lambda_w: float = 1300.0
    lambda_sigma: float = 1e4
    q: ArrayLike = 1.0
    r: ArrayLike = 1e-5
    keep: int | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    a_u: ArrayLike | None = None
    b_u: ArrayLike | None = None
    a_y: ArrayLike | None = None
    b_y: ArrayLike | None = None
    distance: Distance = "euclidean"
    weighting: Callable[[Array], ArrayLike] | None = None
    regulariser: Regulariser = "l2"

    def __post_init__(self) -> None:
        for name in ("past", "horizon") + (() if self.keep is None else ("keep",)):
            check_count(name, getattr(self, name))
        check_penalties(self.lambda_g, self.lambda_w, self.lambda_sigma)
        if not (callable(self.distance) or (isinstance(self.distance, str) and self.distance in NAMES)):
            raise ValueError(f"distance must be a function or one of {', '.join(NAMES)}, not {self.distance!r}")
        if not (self.weighting is None or callable(self.weighting)):
            raise ValueError(f"weighting must be a function of the distances, or None, not {self.weighting!r}")
        if not (isinstance(self.regulariser, str) and self.regulariser in get_args(Regulariser)):
            raise ValueError(f"regulariser must be one of {', '.join(get_args(Regulariser))}, not {self.regulariser!r}")
        # What does not depend on the data is refused here, where the mistake was made.
        for name in ("q", "r"):
            weight = numbers(name, getattr(self, name))
            weight_matrix(name, weight, len(weight) if weight.ndim else 1)
        for signal in "uy":
            # The number of channels is not known yet, so it is taken from the limits' own last axes.
            arrays = [numbers(key, value) for key, value in self._limits(signal) if not key.startswith("b_")]
            limits(self, signal, channels=max((array.shape[-1] for array in arrays if array.ndim), default=1))

    def _limits(self, signal: str) -> list[tuple[str, ArrayLike]]:
        """Return the name and value of each limit that is given for the signal "u" or "y"."""
        keys = (f"{signal}_min", f"{signal}_max", f"a_{signal}", f"b_{signal}")
        return [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]


@dataclass(frozen=True, eq=False)
class PolytopeLimits:
    """The limits lower ≤ x ≤ upper and a·x ≤ b on a vector x."""

    lower: Array
    upper: Array
    a: Array
    b: Array

    def repeated(self, steps: int) -> "PolytopeLimits":
        """Return the same limits on each of `steps` such vectors, stacked."""
        lower, upper, b = (np.tile(part, steps) for part in (self.lower, self.upper, self.b))
        return PolytopeLimits(lower, upper, np.kron(np.eye(steps), self.a).astype(np.float64), b)


def limits(settings: Settings, signal: str, channels: int) -> PolytopeLimits:
    """Return the limits on one sample of the signal "u" or "y"."""
    given = {key: numbers(key, value) for key, value in settings._limits(signal)}
    lower, upper = box(signal, given.get(f"{signal}_min"), given.get(f"{signal}_max"), channels)
    a_key, b_key = f"a_{signal}", f"b_{signal}"
    if (a_key in given) != (b_key in given):
        raise ValueError(f"{a_key} and {b_key} must be given together, for {a_key}·{signal} ≤ {b_key}")
    a, b = np.atleast_2d(given.get(a_key, np.empty((0, channels)))), np.atleast_1d(given.get(b_key, np.empty(0)))
    if b.ndim != 1 or a.shape != (len(b), channels):
        raise ValueError(
            f"{a_key} has shape {a.shape} and {b_key} {b.shape}; {a_key} needs a row for each entry of {b_key}, "
            f"and a column for each of {channels} channel(s)"
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError(f"{a_key} and {b_key} must hold only finite numbers")
    return PolytopeLimits(lower, upper, a, b)
