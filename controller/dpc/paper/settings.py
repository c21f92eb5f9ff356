"""The numbers that define the problem, and their checks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.arguments import box, check_count, check_penalties, numbers, weight_matrix
from controller.dpc.distances import NAMES, Distance


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the published ones for the two-tank system, and set no limits.

    `q` and `r` are a number, a number per channel or a matrix. A box limit is a number or a number per channel.
    `a_u`·u ≤ `b_u` and `a_y`·y ≤ `b_y` hold at every step of the plan, as the box limits do.
    """

    past: int = 5
    horizon: int = 15
    lambda_g: float = 0.9
    lambda_w: float = 1300.0  # 0 gives DeePC
    lambda_sigma: float = 1e4
    q: ArrayLike = 1.0
    r: ArrayLike = 1e-5
    keep: int | None = None  # only this many nearest columns are used: select-DPC
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    a_u: ArrayLike | None = None
    b_u: ArrayLike | None = None
    a_y: ArrayLike | None = None
    b_y: ArrayLike | None = None
    distance: Distance = "euclidean"  # or a function: distance(windows, present) -> one number per window

    def __post_init__(self) -> None:
        for name in ("past", "horizon") + (() if self.keep is None else ("keep",)):
            check_count(name, getattr(self, name))
        check_penalties(self.lambda_g, self.lambda_w, self.lambda_sigma)
        if not (callable(self.distance) or (isinstance(self.distance, str) and self.distance in NAMES)):
            raise ValueError(f"distance must be a function or one of {', '.join(NAMES)}, not {self.distance!r}")
        # What does not depend on the data is refused here, where the mistake was made.
        for name in ("q", "r"):
            weight = numbers(name, getattr(self, name))
            weight_matrix(name, weight, len(weight) if weight.ndim else 1)
        for signal in "uy":
            sizes = [np.shape(numbers(key, value))[-1:] for key, value in self._limits(signal) if key[0] != "b"]
            limits(self, signal, max(sizes, default=())[0] if any(sizes) else 1)

    def _limits(self, signal: str) -> list[tuple[str, ArrayLike]]:
        keys = (f"{signal}_min", f"{signal}_max", f"a_{signal}", f"b_{signal}")
        return [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]


@dataclass(frozen=True, eq=False)
class Limits:
    """lower ≤ x ≤ upper and a·x ≤ b."""

    lower: Array
    upper: Array
    a: Array
    b: Array

    def repeated(self, steps: int) -> "Limits":
        lower, upper, b = (np.tile(part, steps) for part in (self.lower, self.upper, self.b))
        return Limits(lower, upper, np.kron(np.eye(steps), self.a).astype(np.float64), b)


def limits(settings: Settings, signal: str, channels: int) -> Limits:
    """One step's limits on the signal "u" or "y"."""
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
    return Limits(lower, upper, a, b)
