"""Fewer points for a plot, with every peak kept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array


def peaks(values: Array, buckets: int) -> NDArray[np.intp]:
    """The places of the ends, and of each bucket's least and greatest value. A bucket of NaN alone stays a gap."""
    count = len(values)
    if count <= 2 * buckets:
        return np.arange(count)
    size = -(-count // buckets)
    table = np.pad(values, (0, -count % size), constant_values=np.nan).reshape(-1, size)
    missing, starts = np.isnan(table), np.arange(0, count, size)
    least = np.where(missing, np.inf, table).argmin(axis=1)
    greatest = np.where(missing, -np.inf, table).argmax(axis=1)
    return np.unique(np.concatenate([[0, count - 1], starts + least, starts + greatest]))


def stretches(chosen: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """Where each unbroken run of True starts, and the place after its end."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], chosen, [False]]))).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def widened(chosen: NDArray[np.bool_], buckets: int) -> list[tuple[int, int]]:
    """The stretches in whole buckets, so that one cycle in a week can still be seen."""
    count = len(chosen)
    size = max(-(-count // buckets), 1)
    touched = np.pad(chosen, (0, -count % size)).reshape(-1, size).sum(axis=1) > 0
    return [(start * size, min(end * size, count)) for start, end in stretches(touched)]


def plain(values: Array | Sequence[float]) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [float(f"{value:.7g}") if abs(value) < np.inf else None for value in np.asarray(values).tolist()]
