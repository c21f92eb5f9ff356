"""The PI controller that drives the warm-up, and takes over when there is no plan."""

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc.response import estimate_response
from controller.loop.resting import RestingInput

_NOISE_SHARE = 0.03  # of an actuator's range: the most that one standard deviation of noise may move it
_PUSH = 0.5  # a nearly empty tank is quicker than the data says, and needs less


class Fallback:
    """A PI controller in velocity form: it has no state, so it can neither bump nor wind up.

    The proportional part sees the readings alone, so that a new setpoint is approached without a kick.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        whole = estimate_response(data.u, data.y)
        self.response = response = whole.of(columns)
        spans = np.array([actuator.range[1] - actuator.range[0] for actuator in config.actuators.values()])
        # Skogestad's rules: half of the faster lag acts as delay, and so does half a sample.
        slow = response.time_constant + response.lag / 2
        delay = response.delay + response.lag / 2 + 0.5
        # Coupled loops may answer the wrong way at first, so they are asked for no more than their own pace.
        settling = np.maximum(2.5 * delay, slow / 4) if len(columns) == 1 else 2.5 * delay + 1.5 * slow
        self._proportional = _inverse(response.gain, spans) * slow / settling
        jitter = np.abs(self._proportional) @ response.noise / spans
        self._proportional /= max(1.0, float(jitter.max()) / _NOISE_SHARE)
        self._integral = self._proportional / slow
        self._push = _PUSH * self._proportional * np.maximum(1 - settling / slow, 0)

        sensors = [config.sensors[name] for name in data.outputs]
        self._min = np.array([-np.inf if sensors[i].min is None else sensors[i].min for i in columns])
        self._max = np.array([np.inf if sensors[i].max is None else sensors[i].max for i in columns])
        # A tank that is only guarded goes unseen here, so its `max` becomes a bound on the steady inflow.
        known = np.isfinite(data.u).all(axis=1) & np.isfinite(data.y).all(axis=1)
        self._guarded = [
            (gain, sensor.max - data.y[known, i].mean() + gain @ data.u[known].mean(axis=0))
            for i, (sensor, gain) in enumerate(zip(sensors, whole.gain, strict=True))
            if i not in columns and sensor.max is not None and gain.any()
        ]

    def command(self, u_last: Array, y_last: Array, y_now: Array, reference: Array) -> Array:
        """Before limits. A reading that is missing moves nothing."""
        wanted = np.clip(reference, self._min, self._max)
        rise, error = np.nan_to_num([y_now - y_last, wanted - y_now], posinf=0, neginf=0)
        u = u_last - self._proportional @ rise + self._integral @ error
        return self._guard(u, u_last)

    def start(self, resting: RestingInput, y_now: Array, reference: Array) -> Array | None:
        """Stands for the last command at the first cycle: what holds the setpoint, and a push towards it.

        The push is what the proportional part takes back on the way, less what the integral adds.
        """
        wanted = np.clip(reference, self._min, self._max)
        here, there = resting.at(np.minimum(y_now, wanted)), resting.at(wanted)
        if here is None or there is None:
            return None
        pushed = there + self._push @ np.maximum(wanted - y_now, 0)
        return self._guard(np.minimum(pushed, resting.most), here)

    def _guard(self, u: Array, u_last: Array) -> Array:
        for gain, most in self._guarded:
            u -= gain * max(0.0, gain @ u - max(most, gain @ u_last)) / (gain @ gain)
        return np.asarray(u)


def _inverse(gain: Array, spans: Array) -> Array:
    """Free of units, and damped in any direction that the actuators can hardly move."""
    reach = np.linalg.norm(gain * spans, axis=1)
    reach[reach == 0] = 1
    scaled = gain * spans / reach[:, None]
    damped = np.linalg.solve(scaled @ scaled.T + 0.01 * np.eye(len(gain)), scaled).T
    return np.asarray(spans[:, None] * damped / reach)
