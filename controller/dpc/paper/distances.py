"""The distances w of the paper's problem: how far each Hankel column's past window lies from the present one."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from controller.arrays import Array
from controller.dpc.arguments import numbers
from controller.dpc.hankel import whiten

Named = Literal["euclidean", "manhattan", "cosine", "mahalanobis"]
Distance = Named | Callable[[Array, Array], ArrayLike]
NAMES: tuple[Named, ...] = get_args(Named)


class Distances:
    """Measures distances to the columns of `points`, which is [Up; Yp], by a named metric or a user's function."""

    def __init__(self, distance: Distance, points: Array) -> None:
        self._distance, self._points = distance, np.asfortranarray(points)
        if distance == "mahalanobis":
            # Whitened coordinates need no inverse covariance, which noise-free data does not have.
            self._whitening = np.linalg.pinv(whiten(points - points.mean(axis=1, keepdims=True))[0])
            self._points = self._whitening @ points

    def __call__(self, present: Array) -> Array:
        """Return each column's distance from `present`, which is [u_past; y_past]."""
        if callable(self._distance):
            return _checked(self._distance(self._points.T.copy(), present.copy()), self._points.shape[1])
        if self._distance == "manhattan":
            return np.asarray(cdist(present[None], self._points.T, "cityblock")[0])
        if self._distance == "cosine":
            # A window of zeros has no direction, and counts as perpendicular to every other.
            return np.asarray(np.nan_to_num(cdist(present[None], self._points.T, "cosine")[0], nan=1).clip(0))
        if self._distance == "mahalanobis":
            present = self._whitening.dot(present)
        return np.asarray(cdist(present[None], self._points.T)[0])


def _checked(result: ArrayLike, count: int) -> Array:
    """Check what a user's distance function has returned."""
    distances = numbers("distance's result", result)
    if distances.shape != (count,):
        raise ValueError(f"distance returned shape {distances.shape}, and must return ({count},): a number per window")
    if not (np.isfinite(distances) & (distances >= 0)).all():
        raise ValueError("distance must return finite numbers of 0 or more")
    return distances
