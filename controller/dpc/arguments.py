"""Checks the arguments that users pass to `WeightDPC` and `RigDPC`. Each error names the argument that is wrong."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.dpc.errors import DataError

# A matrix may miss being symmetric or positive semidefinite by this share of its largest entry.
_ROUNDING = 1e-12


def numbers(name: str, value: ArrayLike) -> Array:
    """Return the argument as an array of floats."""
    try:
        if not np.iscomplexobj(value):
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold only real numbers, in rows of equal length")


def check_count(name: str, value: object) -> None:
    """Raise ValueError unless the argument is a whole number above 0."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number above 0, not {value!r}")


def check_penalties(lambda_g: object, lambda_w: object, lambda_sigma: object) -> None:
    """Raise ValueError unless all three are finite and positive. `lambda_w` may also be 0, which gives DeePC."""
    for name, value in (("lambda_g", lambda_g), ("lambda_w", lambda_w), ("lambda_sigma", lambda_sigma)):
        may_be_zero = name == "lambda_w"
        if not isinstance(value, Real) or not (0 < float(value) < math.inf or (may_be_zero and value == 0)):
            bound = "of 0 or more" if may_be_zero else "above 0"
            raise ValueError(f"{name} must be a finite number {bound}, not {value!r}")


def weight_matrix(name: str, value: ArrayLike, channels: int) -> Array:
    """Return `q` or `r` as a (channels, channels) matrix, from one number, a number per channel, or a matrix."""
    weight = numbers(name, value)
    if weight.shape not in ((), (1,), (channels,), (channels, channels)) or not weight.size:
        raise ValueError(
            f"{name} has shape {weight.shape}; for {channels} channel(s) give one number, "
            f"a number per channel or a {channels}×{channels} matrix"
        )
    if not np.isfinite(weight).all():
        raise ValueError(f"{name} must hold only finite numbers")
    matrix = weight if weight.ndim == 2 else weight * np.eye(channels)
    rounding = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding:
        raise ValueError(f"{name} must be a symmetric matrix")
    if np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise ValueError(f"{name} must not be negative: as a matrix, it must be positive semidefinite")
    return (matrix + matrix.T) / 2


def limit(name: str, value: ArrayLike | None, absent: float, channels: int) -> Array:
    """Return a limit with one number per channel. `absent` is the infinity, of either sign, that means no limit."""
    given = numbers(name, absent if value is None else value)
    if given.shape not in ((), (1,), (channels,)):
        raise ValueError(f"{name} has shape {given.shape}; give one number, or one for each of {channels} channel(s)")
    if np.isnan(given).any() or (given == -absent).any():
        raise ValueError(f"{name} must hold numbers, with {absent} for a channel that has no such limit")
    return np.broadcast_to(given, channels)


def box(signal: str, low: ArrayLike | None, high: ArrayLike | None, channels: int) -> tuple[Array, Array]:
    """Return the lower and upper limits of the signal "u" or "y", each with one number per channel."""
    lower, upper = limit(f"{signal}_min", low, -math.inf, channels), limit(f"{signal}_max", high, math.inf, channels)
    if (lower > upper).any():
        raise ValueError(f"{signal}_min = {lower.tolist()} must not be above {signal}_max = {upper.tolist()}")
    return lower, upper


def recording(u: ArrayLike, y: ArrayLike, *, gaps: bool = False) -> tuple[Array, Array]:
    """Return `u` and `y` as (samples, channels) arrays. With `gaps`, NaN is allowed, and marks a missing row."""
    inputs, outputs = _signal("u", u, gaps), _signal("y", y, gaps)
    if len(inputs) != len(outputs):
        raise DataError(
            f"u has {len(inputs)} samples and y has {len(outputs)}; they must be equally long, "
            "with time as the first axis"
        )
    return inputs, outputs


def _signal(name: str, value: ArrayLike, gaps: bool) -> Array:
    array = numbers(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise DataError(f"{name} has shape {array.shape}, and must have (samples,) or (samples, channels)")
    array = array.reshape(len(array), -1)
    if array.shape[1] > len(array):
        raise DataError(f"{name} has shape {array.shape}, more channels than samples; time must be the first axis")
    forbidden = np.isinf(array) if gaps else ~np.isfinite(array)
    bad = np.flatnonzero(forbidden.any(axis=1))
    if len(bad):
        what = "infinity" if gaps else "NaN or infinity"
        raise DataError(f"{name} holds {what} in {len(bad)} row(s), first in row {bad[0]}; mend or cut them")
    return array
