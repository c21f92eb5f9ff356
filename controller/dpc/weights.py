"""What both presets do at each step: Λ⁻¹ from the columns' distances, and the Gram matrix under those weights."""

import math

import numpy as np

from controller.arrays import Array, Flags

# Up to this many multiplications, OpenBLAS has a general routine that is quicker than its symmetric one.
_SMALL_PRODUCT = 1e6
# A step is budgeted this many multiplications a second. A modest PC does far more, which leaves room for a busy one.
_PRODUCTS_PER_SECOND = 5e8
# A Hankel matrix is thinned to this many entries, which bounds the memory that setting up takes.
_MOST_ENTRIES = 8e5
# Thinning leaves this many columns, and this many for each row. Fewer would harm control more than a late solve.
_LEAST_COLUMNS = 1000
_LEAST_PER_ROW = 10


def inverse_weights(distances: Array, lambda_g: float, lambda_w: float, keep: int | None = None) -> Array:
    """Return the diagonal of Λ⁻¹, where Λ = λg·I + λw·diag(w/‖w‖), and w holds the columns' `distances`.

    With `keep`, only so many of the nearest columns make up w, and the others get 0.
    """
    if keep is not None and keep < len(distances):
        kept = nearest(distances, keep)
        return np.where(kept, inverse_weights(distances * kept, lambda_g, lambda_w), 0.0)
    norm = math.sqrt(distances.dot(distances))
    diagonal = distances * (lambda_w / norm if norm else 0.0)
    diagonal += lambda_g
    inverse: Array = np.reciprocal(diagonal)
    return inverse


def nearest(distances: Array, keep: int | None) -> Flags:
    """Flag the `keep` columns with the least distances, or all if that is None. In a tie the earlier one is kept."""
    if keep is None or keep >= len(distances):
        return np.full(len(distances), True)
    edge = np.partition(distances, keep - 1)[keep - 1]
    kept: Flags = distances < edge
    kept[np.flatnonzero(distances == edge)[: keep - np.count_nonzero(kept)]] = True
    return kept


def affordable_columns(rows: int, deadline: float) -> int:
    """Return how many columns a step can weight within `deadline` seconds. No clock is read, so all machines agree."""
    affordable = min(deadline * _PRODUCTS_PER_SECOND / rows**2, _MOST_ENTRIES / rows)
    return max(int(affordable), _LEAST_PER_ROW * rows, _LEAST_COLUMNS)


def gram(matrix: Array, inverse: Array) -> Array:
    """Return matrix·diag(inverse)·matrixᵀ. This is the only work of a step that grows with the data."""
    rows, half = len(matrix), len(matrix) // 2
    if half * matrix.size > _SMALL_PRODUCT:
        # numpy sees that a product with its own transpose is symmetric, and computes half of it.
        scaled = matrix * np.sqrt(inverse)
        return np.asarray(scaled.dot(scaled.T))
    weighted = inverse[None].repeat(rows, 0)  # numpy is slow to broadcast over short rows.
    weighted *= matrix
    # The result is symmetric, so its lower left quarter is copied and not computed.
    total = np.empty((rows, rows))
    total[:half] = matrix[:half].dot(weighted.T)
    total[half:, half:] = matrix[half:].dot(weighted[half:].T)
    total[half:, :half] = total[:half, half:].T
    return total
