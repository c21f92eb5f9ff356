"""The numbers that define the problem, and their checks."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array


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

    def __post_init__(self) -> None:
        for name in ("past", "horizon") + (() if self.keep is None else ("keep",)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number above 0, not {value!r}")
        for name, may_be_zero in (("lambda_g", False), ("lambda_w", True), ("lambda_sigma", False)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not (0 < float(value) < math.inf or (may_be_zero and value == 0)):
                bound = "of 0 or more" if may_be_zero else "above 0"
                raise ValueError(f"{name} must be a finite number {bound}, not {value!r}")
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


def numbers(name: str, value: ArrayLike) -> Array:
    try:
        if not np.iscomplexobj(value):
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold only real numbers, in rows of equal length")


def weight_matrix(name: str, value: ArrayLike, channels: int) -> Array:
    """`q` or `r` as a matrix."""
    weight = numbers(name, value)
    if weight.shape not in ((), (1,), (channels,), (channels, channels)) or not weight.size:
        raise ValueError(
            f"{name} has shape {weight.shape}; for {channels} channel(s) give one number, "
            f"a number per channel or a {channels}×{channels} matrix"
        )
    if not np.isfinite(weight).all():
        raise ValueError(f"{name} must hold only finite numbers")
    matrix = weight if weight.ndim == 2 else weight * np.eye(channels)
    rounding = 1e-12 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding:
        raise ValueError(f"{name} must be a symmetric matrix")
    if np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise ValueError(f"{name} must not be negative: as a matrix, it must be positive semidefinite")
    return (matrix + matrix.T) / 2


def limits(settings: Settings, signal: str, channels: int) -> Limits:
    """One step's limits on the signal "u" or "y"."""
    given = {key: numbers(key, value) for key, value in settings._limits(signal)}
    box = []
    for key, absent in ((f"{signal}_min", -math.inf), (f"{signal}_max", math.inf)):
        limit = given.get(key, np.array(absent))
        if limit.shape not in ((), (1,), (channels,)):
            raise ValueError(
                f"{key} has shape {limit.shape}; give one number, or one for each of {channels} channel(s)"
            )
        if np.isnan(limit).any() or (limit == -absent).any():
            raise ValueError(f"{key} must hold numbers, with {absent} for a channel that has no such limit")
        box.append(np.broadcast_to(limit, channels))
    lower, upper = box
    if (lower > upper).any():
        raise ValueError(f"{signal}_min = {lower.tolist()} must not be above {signal}_max = {upper.tolist()}")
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
