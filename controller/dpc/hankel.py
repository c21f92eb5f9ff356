"""Cuts a recording into Hankel matrices, and checks that they can serve as a predictor.

Each column is one stretch of past + horizon samples. Up and Yp hold its past, and Uf and Yf its future.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.dpc.errors import DataError

# A singular value below this share of the largest is rounding error.
_ROUNDING = 1e-12
# One below this share does not count for the rank. Real excitation is far above it, and a seven-digit file's rounding
# is below it.
_UNEXCITED = 1e-6
# Thinning cuts the operating range into about this many cells, and keeps the same number of columns from each.
_CELLS = 24
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Hankel:
    """The four blocks. Their rows are ordered by time and then by channel, as `window.ravel()` is.

    Attributes:
        up: (past × inputs, columns). The past inputs. `yp` holds the past outputs in the same way.
        uf: (horizon × inputs, columns). The future inputs. `yf` holds the future outputs in the same way.
        rows: (columns,). Each column's present, which is the data row of its first future input.
        available: How many columns the data had before it was thinned.
    """

    up: Array
    yp: Array
    uf: Array
    yf: Array
    rows: Indices
    past: int
    horizon: int
    available: int


def hankel(
    u: Array, y: Array, past: int, horizon: int, *, lead: int = 0, most: int | None = None, among: Flags | None = None
) -> Hankel:
    """Cut a recording into columns. Raises DataError if it has no unbroken stretch that is long enough for one.

    Args:
        u: (samples, inputs). The recorded inputs. No column spans a row that is not finite.
        y: (samples, outputs). The recorded outputs.
        past: The samples in a column's past.
        horizon: The samples in its future.
        lead: With 1, the outputs run one sample ahead of the inputs, so that `yp` ends with the present reading.
        most: Beyond this many columns, the crowded parts of the operating range are thinned.
        among: (samples,). If given, only these rows may be a column's present.
    """
    span = past + horizon + lead
    whole = np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1)
    gaps_before = np.concatenate([[0], np.cumsum(~whole)])
    rows = np.flatnonzero(gaps_before[span:] == gaps_before[:-span]) + past
    rows = rows if among is None else rows[among[rows]]
    available = len(rows)
    if not available:
        raise DataError(
            f"the data has no unbroken stretch of {span} samples, which past = {past} and horizon = {horizon} need. "
            "Record for longer and without gaps, or shorten past and horizon."
        )
    if most is not None and available > most:
        rows = rows[thin(y[rows], most)]

    def block(signal: Array, first: int, count: int) -> Array:
        return np.concatenate([signal[rows + shift].T for shift in range(first, first + count)], dtype=np.float64)

    return Hankel(
        up=np.ascontiguousarray(block(u, -past, past)),
        yp=np.ascontiguousarray(block(y, lead - past, past)),
        uf=np.ascontiguousarray(block(u, 0, horizon)),
        yf=np.ascontiguousarray(block(y, lead, horizon)),
        rows=rows,
        past=past,
        horizon=horizon,
        available=available,
    )


def thin(points: Array, count: int) -> Indices:
    """Choose `count` of the (points, channels), equally many from every part of their range. Return sorted indices."""
    cuts = max(2, round(_CELLS ** (1 / points.shape[1])))
    spread = np.ptp(points, axis=0)
    grid = np.minimum((points - points.min(axis=0)) / np.where(spread > 0, spread, 1) * cuts, cuts - 1).astype(int)
    cell = np.unique(grid, axis=0, return_inverse=True)[1].ravel()
    # Steps of the golden ratio cover time evenly at any count, and never lock on to a periodic excitation.
    order = np.lexsort((np.arange(len(points)) * _GOLDEN_RATIO % 1, cell))
    place_in_cell = np.arange(len(points)) - np.searchsorted(cell[order], cell[order])
    return np.sort(order[np.argsort(place_in_cell, kind="stable")[:count]])


def check_usable(data: Hankel, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> None:
    """Raise DataError unless there are enough columns, and every channel moves. The names are for messages."""
    depth = data.past + data.horizon
    u, y = np.vstack([data.up, data.uf]), np.vstack([data.yp, data.yf])
    inputs = inputs or [f"input {i}" for i in range(len(u) // depth)]
    outputs = outputs or [f"output {i}" for i in range(len(y) // depth)]
    needed = len(u) + len(y)
    # Noise-free data spans all that the system can do with fewer columns, which shows as columns that add no rank.
    if len(data.rows) < needed and not len(u) <= _rank(np.vstack([u, y])) < len(data.rows):
        raise DataError(
            f"the data is too short: it gives {len(data.rows)} stretches of {depth} samples, and past = {data.past} "
            f"with horizon = {data.horizon} needs {needed} for full rank. Record at least "
            f"{needed - len(data.rows)} more samples (many more for good control), or shorten past and horizon."
        )
    for names, signal, remedy in (
        (inputs, u, "so it is not persistently exciting. Record again with a random signal added to it."),
        (outputs, y, "so the data shows no response. Check the sensor, and record again."),
    ):
        for i, name in enumerate(names):
            if np.ptp(signal[i :: len(names)]) == 0:
                raise DataError(f"{name} stays at {signal[i, 0]:g} throughout the data, {remedy}")


def check_excitation(data: Hankel, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> None:
    """Raise DataError unless the data is usable and its inputs are persistently exciting: [Up; Uf] has full rank."""
    check_usable(data, inputs, outputs)
    depth, u = data.past + data.horizon, np.vstack([data.up, data.uf])
    inputs = inputs or [f"input {i}" for i in range(len(u) // depth)]
    if _rank(u) == len(u):
        return
    for i, name in enumerate(inputs):
        if (rank := _rank(u[i :: len(inputs)])) < depth:
            raise DataError(
                f"{name} is not persistently exciting: its Hankel matrix has rank {rank}, and past + horizon needs "
                f"{depth}. Record again with a random signal added to it, or shorten past and horizon."
            )
    raise DataError(
        f"{' and '.join(inputs)} move together, so they are not persistently exciting: their Hankel matrix has rank "
        f"{_rank(u)} of {len(u)}. Record again with a random signal of its own on each."
    )


def whiten(matrix: Array) -> tuple[Array, Array]:
    """Return `basis` and `white`, where matrix = basis @ white, and the rows of `white` are orthonormal.

    A weighted Gram matrix of `white` is then as well conditioned as the weights are. If the matrix lacks rank, as that
    of noise-free data does, `white` has fewer rows.
    """
    size = _row_sizes(matrix)
    right, singular_values, left = np.linalg.svd((matrix / size).T, full_matrices=False)
    significant = singular_values > _ROUNDING * singular_values[0]
    return size * left[significant].T * singular_values[significant], np.ascontiguousarray(right[:, significant].T)


def _row_sizes(matrix: Array) -> Array:
    size: Array = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.where(size > 0, size, 1.0)


def _rank(matrix: Array) -> int:
    singular_values = np.linalg.svd((matrix / _row_sizes(matrix)).T, compute_uv=False)
    return int(np.count_nonzero(singular_values > _UNEXCITED * singular_values[0]))
