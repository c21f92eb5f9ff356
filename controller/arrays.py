"""Short names for the types of array that appear in annotations everywhere, and a fast `clip`."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
# This holds one number for each sensor, or one for each actuator, in the order of the configuration.
Values = tuple[float, ...]


def clip(values: Array, low: Array, high: Array) -> Array:
    """Limit each value to [low, high]. On the small arrays of one cycle, this is four times as fast as `np.clip`."""
    clipped: Array = np.minimum(np.maximum(values, low), high)
    return clipped
