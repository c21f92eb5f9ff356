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

# A user's penalty below this counts as 0, because the square of its inverse could overflow.
_LEAST_PENALTY = 1e-100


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
            return checked_result(
                "distance", self._distance(self._points.T.copy(), present.copy()), self._points.shape[1]
            )
        if self._distance == "manhattan":
            return np.asarray(cdist(present[None], self._points.T, "cityblock")[0])
        if self._distance == "cosine":
            # A window of zeros has no direction, and counts as perpendicular to every other.
            return np.asarray(np.nan_to_num(cdist(present[None], self._points.T, "cosine")[0], nan=1).clip(0))
        if self._distance == "mahalanobis":
            present = self._whitening.dot(present)
        return np.asarray(cdist(present[None], self._points.T)[0])


def checked_result(setting: str, result: ArrayLike, count: int) -> Array:
    """Check what a user's function has returned for `count` columns. The `setting` is "distance" or "weighting"."""
    values = numbers(f"{setting}'s result", result)
    if values.shape != (count,):
        raise ValueError(f"{setting} returned shape {values.shape}, and must return ({count},): a number per column")
    if setting == "distance":
        wanted, sound = "finite numbers of 0 or more", np.isfinite(values) & (values >= 0)
    else:
        # An infinite penalty, as an exponential soon gives, only leaves its column out.
        wanted, sound = "numbers above 0, and some finite ones", (values >= _LEAST_PENALTY) & np.isfinite(values).any()
    if not sound.all():
        raise ValueError(f"{setting} must return {wanted}, not {values[sound.argmin()]:g}")
    return values
