"""The PI controller's feed-forward: the inputs that take the tank models along the setpoint.

It counts water. Each tank gets what drains from it, and a share of what it still lacks beyond the water on its way.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.tank import NEVER, Tank, TankState

_QUICKEST = 1.5  # samples in which a lack is made up; with fewer, the model's own loop would ring
_LAG_SHARE = 0.15  # of the upper tank's lag: quicker than this, the level gains nothing and the pump only jumps
_PREVIEW = 0.7  # of that lag: a ramp's slope is taken over this time, since the flow cannot turn a corner at once
_MOSTLY = 0.5  # of a pump's water: with more passing the upper tank by, it feeds the lower one directly
_WEAKEST = 0.05  # of the strongest direction of those feeds: a weaker one is not pursued
_IN_TRANSIT = 0.8  # the share of the water on its way that counts; the damping ratio is at least its root


class FeedForward:
    def __init__(self, config: Config, data: Dataset, columns: list[int]) -> None:
        self._plant, self._columns = data.plant, columns
        models = [data.plant.models[i] for i in columns]
        # Losses are left to the PI part, so that a model comes to rest exactly at its setpoint.
        self._tanks = [model.tank._replace(spill=NEVER, fade=0.0) for model in models if model.tank]
        self._sensors = [model.sensor for model in models]
        self._highest: list[float] = np.nanmax(data.y[:, columns], axis=0).tolist()
        moves = [(actuator.max_rate or NEVER) * config.rig.sample_time for actuator in config.actuators.values()]
        self._slews = [float(np.abs(tank.gains) @ moves) for tank in self._tanks]
        # Where each tank has a pump that feeds it directly, the water that crosses over is too slow to steer by.
        direct = np.array([np.multiply(tank.gains, tank.direct) for tank in self._tanks])
        fed = len(direct) > 1 and all(max(tank.direct) > _MOSTLY for tank in self._tanks)
        self._direct = np.linalg.pinv(direct, rcond=_WEAKEST) if fed else None
        tops = [(tank, tank.steady_state_at(top)) for tank, top in zip(self._tanks, self._highest, strict=True)]
        self.horizon = math.ceil(max(tank.delay + 2 * _QUICKEST + _lag(tank, top) for tank, top in tops))

    def start(self, levels: Array) -> tuple[TankState, ...]:
        return tuple(tank.steady_state_at(level) for tank, level in zip(self._tanks, levels.tolist(), strict=True))

    def follow(self, states: tuple[TankState, ...], u: Array, levels: Array) -> tuple[tuple[TankState, ...], Array]:
        """The models a sample later, and each one's lead over its reading."""
        inputs, after, leads = u.tolist(), [], []
        for tank, sensor, state, level in zip(self._tanks, self._sensors, states, levels.tolist(), strict=True):
            state = tank.step(state, inputs)
            lead = 0.0 if math.isnan(level) else sensor.reading_at(state.sensed_level) - sensor.reading_at(level)
            if lead > 0 and not any(state.delayed_flows[0]):
                # Less input cannot lower a model that gets none, and the PI part would wind up.
                state, lead = state.with_level(max(state.level - lead, tank.bottom)), 0.0
            after.append(state)
            leads.append(lead)
        return tuple(after), np.array(leads)

    def command(self, states: tuple[TankState, ...], reference: Array) -> Array:
        arrivals, goals, holdings = [], [], []
        for tank, state, wanted in zip(self._tanks, states, reference.T, strict=True):
            for _ in range(int(tank.delay)):  # what is written now arrives after these
                state = tank.step(state, tank.dead_bands)
            span = max(2 * _QUICKEST, _PREVIEW * _lag(tank, state))
            times = tank.delay + np.array([0, _time(tank, state), span])
            now, goal, later = np.interp(times, range(len(wanted)), wanted).tolist()
            arrivals.append(state)
            goals.append(goal)
            holdings.append(max(tank.drain(goal) + _width(tank, goal) ** 2 * (later - now) / span, 0.0))
        holding, flows = self._inputs(holdings).tolist(), []
        for i, (tank, state, level) in enumerate(zip(self._tanks, arrivals, goals, strict=True)):
            goal, time = tank.rest(holding).with_level(level), _time(tank, state)
            if self._direct is not None:
                ease = max(_QUICKEST + 2 * tank.pump_lag, math.sqrt(abs(level - state.level) / self._slews[i]))
                flows.append(_width(tank, level) ** 2 * (level - state.level) / ease + goal.upper - state.upper)
                continue
            lack = _water(tank, goal) - _water(tank, state)
            # A pump with a rate limit needs time to come back.
            flow = tank.drain(state.level) + lack / max(time, math.sqrt(abs(lack) / self._slews[i]))
            # Nothing says how tall an unmeasured upper tank is, or whether a hose is as empty as the model thinks.
            room = self._highest[i] - tank.bottom - tank.storage * state.upper**2
            most = 0.0 if states[i].air > 0 else state.upper + room / time if tank.storage else NEVER
            flows.append(min(max(flow, 0.0), max(most, holdings[i])))
        return self._inputs(flows) if self._direct is None else np.asarray(holding + self._direct.dot(flows))

    def _inputs(self, flows: list[float]) -> Array:
        levels = [tank.bottom + (flow / tank.outflow) ** 2 for tank, flow in zip(self._tanks, flows, strict=True)]
        u = self._plant.steady_input(levels, self._columns)
        assert u is not None
        return u


def _time(tank: Tank, state: TankState) -> float:
    return max(_QUICKEST, _LAG_SHARE * _lag(tank, state))


def _lag(tank: Tank, state: TankState) -> float:
    return tank.pump_lag + 2 * tank.storage * state.upper


def _width(tank: Tank, level: float) -> float:
    return 1 + tank.flare * max(level - tank.bottom, 0.0)


def _water(tank: Tank, state: TankState) -> float:
    height, width = max(state.level - tank.bottom, 0.0), _width(tank, state.level)
    in_transit = tank.pump_lag * state.speed + tank.storage * state.upper**2
    return height * (1 + width + width**2) / 3 + _IN_TRANSIT * in_transit
