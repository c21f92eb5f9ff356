"""The PI controller that drives the warm-up, and takes over when there is no plan.

It has two degrees of freedom. A feed-forward steers the tank model along the setpoint, and the PI part acts only on the
model's lead over the reading. The model gets what was really written, less the PI part, in every mode. So no limit on
the pump winds it up, and it is ready to take over at any cycle.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.feedforward import FeedForward
from controller.tank import TankState

_ROBUST = 2.5  # delays in the closed loop's time constant: a gain margin of about five
_QUICKEST, _COUPLED = 0.25, 1.5  # open-loop time constants; coupled loops may answer the wrong way at first
_NOISE_SHARE = 0.03  # of an actuator's range: the most that one standard deviation of noise may move it
_DAMPING = 0.01  # the square of the gain, beside the strongest, below which a direction is not pursued


class PIState(NamedTuple):
    models: tuple[TankState, ...]  # empty without a feed-forward
    integral: Array
    correction: Array  # the whole PI part
    levels: Array  # the last good readings
    rises: Array  # their change in this cycle


class PIController:
    """Levels are those of the controlled sensors."""

    def __init__(self, config: Config, data: Dataset) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        response = data.plant.response.of(columns)
        spans = np.array([actuator.range[1] - actuator.range[0] for actuator in config.actuators.values()])
        # Skogestad's rules: half of the faster lag acts as delay, and so does half a sample.
        slow, delay = response.time_constant + response.lag / 2, response.delay + (response.lag + 1) / 2
        settling = (
            np.maximum(_ROBUST * delay, _QUICKEST * slow) if len(slow) == 1 else _ROBUST * delay + _COUPLED * slow
        )
        inverse = _inverse(response.gain, spans)
        self._proportional = inverse * slow / settling
        self._proportional /= max(
            1.0, float(np.max(np.abs(self._proportional) @ response.noise / spans)) / _NOISE_SHARE
        )
        self._integral = self._proportional / slow

        sensors = [config.sensors[name] for name in config.controlled]
        self._min = np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors])
        self._max = np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors])
        modelled = all(data.plant.models[i].tank for i in columns) and not response.has_inverse_response
        self._forward = FeedForward(config, data, columns) if modelled else None
        self.horizon = self._forward.horizon if self._forward else 0
        # Without a model, the first command comes from the straight line through the data.
        known = np.isfinite(data.u).all(axis=1) & np.isfinite(data.y).all(axis=1)
        self._line = data.u[known].mean(axis=0) - inverse @ data.y[known][:, columns].mean(axis=0), inverse
        self._most = data.u[known].max(axis=0)
        # A tank that is only guarded goes unseen here, so its `max` becomes a bound on the steady inflow.
        self._guarded = [
            (model.tank, most)
            for name, model in zip(data.outputs, data.plant.models, strict=True)
            if name not in config.controlled and (most := config.sensors[name].max) is not None and model.tank
        ]

    def observe(self, state: PIState | None, applied: Array, levels: Array) -> PIState | None:
        """Call it each cycle, with NaN for a bad reading. With no `state`, the rig is taken to be at rest."""
        seen, forward = np.isfinite(levels), self._forward
        if state is None:
            if not seen.all():
                return None
            return PIState(forward.start(levels) if forward else (), 0 * applied, 0 * applied, levels, 0 * levels)
        now = np.where(seen, levels, state.levels)
        if not forward:
            return state._replace(levels=now, rises=now - state.levels)
        models, lead = forward.follow(state.models, applied - state.correction, levels)
        integral = state.integral + self._integral.dot(lead)
        return PIState(models, integral, integral + self._proportional.dot(lead), now, now - state.levels)

    def command(self, state: PIState, last: Array | None, reference: Array) -> Array:
        """Before limits. `reference` is r(k … k+horizon), and `last` is None until something has driven the pump."""
        wanted = np.clip(reference, self._min, self._max)
        if self._forward:
            u = self._forward.command(state.models, wanted) + state.correction
        elif last is None:
            u = np.minimum(self._line[0] + self._line[1] @ wanted[0], self._most)
        else:
            # The velocity form. Its proportional part sees the readings alone, so that a new setpoint gives no kick.
            u = last - self._proportional @ state.rises + self._integral @ (wanted[0] - state.levels)
        for tank, most in self._guarded:
            if tank.steady_level(u.tolist()) > most:
                u = np.array(tank.steady_input(most, u.tolist()))
        return np.asarray(u)


def _inverse(gain: Array, spans: Array) -> Array:
    """Free of units, and damped in any direction that the actuators can hardly move."""
    reach = np.linalg.norm(gain * spans, axis=1)
    reach[reach == 0] = 1
    scaled = gain * spans / reach[:, None]
    damped = np.linalg.solve(scaled @ scaled.T + _DAMPING * np.eye(len(gain)), scaled).T
    return np.asarray(spans[:, None] * damped / reach)
