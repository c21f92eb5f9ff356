"""A table from raw to value, joined by straight lines."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator

from drivers.table import is_pair

# Of the table's raw span: room for noise at its ends, and less than a 4-20 mA loop's own margin of 0.2 mA.
_MARGIN = 0.01

Points = tuple[tuple[float, float], ...]


def _monotonic(points: Any) -> Any:
    if not (isinstance(points, list | tuple) and points[1:] and all(map(is_pair, points))):
        raise ValueError("must be two or more [raw, value] points, such as [[0, -1], [400, 12.5], [1023, 31]]")
    for column, what in enumerate(("raw numbers", "values")):
        rising = points[1][column] > points[0][column]
        for earlier, later in pairwise(points):
            if later[column] == earlier[column] or (later[column] > earlier[column]) != rising:
                raise ValueError(
                    f"is not monotonic at {list(later)}: its {what} must all rise or all fall. Mend or drop that point"
                )
    return tuple(sorted(map(tuple, points)))


Calibration = Annotated[Points, BeforeValidator(_monotonic)]


def interpolate(points: Sequence[tuple[float, float]], x: float) -> float:
    """`points` are sorted. The first and last lines go on beyond the ends, so nothing is ever clamped."""
    index = bisect_left(points, x, 1, len(points) - 1, key=lambda point: point[0])
    (x0, y0), (x1, y1) = points[index - 1 : index + 1]
    return y1 if x == x1 else y0 + (x - x0) * (y1 - y0) / (x1 - x0)


def covers(points: Points, raw: float) -> bool:
    first, last = points[0][0], points[-1][0]
    return first - _MARGIN * (last - first) <= raw <= last + _MARGIN * (last - first)
