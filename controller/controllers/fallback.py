"""The fallback controller, which drives the pumps during the warm-up and whenever the main controller has no plan.

It is a PI controller with two degrees of freedom. A feed-forward steers the fitted tank models along the setpoint, and
the PI part acts only on the difference between each model and its sensor's reading:

    u(k) = u_ff(k) + Kp·e(k) + Ki·Σ e,    where e = modelled reading − real reading

In every mode the models are driven by the command that was really written, less the PI part. The PI part is thus an
estimate of what the pumps lack beside the model. No limit on a pump can wind it up, and the controller can take over
in any cycle without a bump.

Where no tank model follows the data, a plain PI controller in velocity form acts on the setpoint instead.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.tank import NEVER, LinearResponse, Tank, TankState
from controller.tank.observer import correct_level

# The closed loop's time constant is at least this many dead times, which gives a gain margin of about five.
_CLOSED_LOOP_DEAD_TIMES = 2.5
# A single loop's time constant is also at least this fraction of the open loop's.
_SINGLE_LOOP_TIME_FRACTION = 0.25
# Coupled loops may answer the wrong way at first, so they are slower by this many open-loop time constants.
_COUPLED_LOOP_EXTRA_TIME = 1.5
# One standard deviation of sensor noise may move an actuator by at most this fraction of its range.
_MAX_NOISE_MOVE = 0.03
# The inverse of the gain matrix is damped by this amount. It leaves alone any combination of levels on which the
# actuators have less than a tenth of their usual effect.
_INVERSE_DAMPING = 0.01

# The feed-forward takes at least this many samples to make up missing water. With fewer, its model would oscillate.
_MIN_CATCH_UP_SAMPLES = 1.5
# It also takes at least this fraction of the inflow's lag. Any quicker, the pump jumps and the level gains nothing.
_CATCH_UP_LAG_FRACTION = 0.15
# The setpoint's slope is taken over this fraction of the inflow's lag, since the flow cannot follow a corner at once.
_SLOPE_LAG_FRACTION = 0.7
# This fraction of the water on its way counts as already delivered. The damping ratio is at least its square root.
_IN_TRANSIT_FRACTION = 0.8


class PIState(NamedTuple):
    """What the fallback controller carries from one cycle to the next."""

    models: tuple[TankState, ...]  # The state of each controlled tank's model. It is empty without a feed-forward.
    integral: Array  # The integral term, for each actuator.
    correction: Array  # The sum of the proportional and the integral term, for each actuator.
    levels: Array  # The last good reading of each controlled sensor.
    rises: Array  # How much each of those readings rose in the last cycle.


class PIController:
    """The fallback controller, tuned from the data. Call `observe` in every cycle, and `command` when it is needed.

    Attributes:
        horizon: For how many samples ahead `command` needs the setpoints.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        response = data.plant.response.of(columns)
        spans = np.array([actuator.range[1] - actuator.range[0] for actuator in config.actuators.values()])
        self._inverse_gain = _damped_inverse(response.gain, spans)
        self._kp, self._ki = _pi_gains(response, self._inverse_gain, spans)

        sensors = [config.sensors[name] for name in config.controlled]
        self._min = np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors])
        self._max = np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors])
        has_models = all(data.plant.models[i].tank for i in columns) and not response.has_inverse_response
        self._feed_forward = FeedForward(config, data, columns) if has_models else None
        self.horizon = self._feed_forward.horizon if self._feed_forward else 0

        # Without a model, the first command is read off a straight line through the mean of the data.
        complete = np.isfinite(data.u).all(axis=1) & np.isfinite(data.y).all(axis=1)
        mean_levels = data.y[complete][:, columns].mean(axis=0)
        self._command_at_zero_level = data.u[complete].mean(axis=0) - self._inverse_gain @ mean_levels
        self._highest_recorded_command = data.u[complete].max(axis=0)

        # This controller does not read a sensor without a setpoint. It keeps that sensor's `max` by its model alone.
        self._limited_tanks = [
            (model.tank, limit)
            for name, model in zip(data.outputs, data.plant.models, strict=True)
            if name not in config.controlled and (limit := config.sensors[name].max) is not None and model.tank
        ]

    def observe(self, state: PIState | None, applied: Array, levels: Array) -> PIState | None:
        """Advance the controller's state by one cycle.

        Args:
            state: The last cycle's result. With None, the rig is taken to be at rest at `levels`.
            applied: (actuators,). The commands that were really written in the last cycle.
            levels: (controlled sensors,). The present readings, with NaN for a bad one.

        Returns:
            The new state, or None until there has been a cycle in which every reading was good.
        """
        is_good = np.isfinite(levels)
        if state is None:
            if not is_good.all():
                return None
            tanks = self._feed_forward.tanks if self._feed_forward else []
            models = tuple(map(Tank.steady_state_at, tanks, levels.tolist()))
            return PIState(models, 0 * applied, 0 * applied, levels, 0 * levels)
        good_levels = np.where(is_good, levels, state.levels)
        rises = good_levels - state.levels
        if not self._feed_forward:
            return state._replace(levels=good_levels, rises=rises)
        models, errors = self._feed_forward.step_models(state.models, applied - state.correction, levels)
        integral = state.integral + self._ki.dot(errors)
        return PIState(models, integral, integral + self._kp.dot(errors), good_levels, rises)

    def command(self, state: PIState, last: Array | None, reference: Array) -> Array:
        """Compute this cycle's commands.

        Args:
            state: The result of `observe` in this cycle.
            last: (actuators,). The last commands, or None if nothing has driven the pumps yet.
            reference: (horizon + 1, controlled sensors). The setpoints r(k … k+horizon).

        Returns:
            The commands, with shape (actuators,). The caller must still apply the actuators' limits.
        """
        setpoints = np.clip(reference, self._min, self._max)
        if self._feed_forward:
            u = self._feed_forward.command(state.models, setpoints) + state.correction
        elif last is None:
            on_the_line = self._command_at_zero_level + self._inverse_gain @ setpoints[0]
            u = np.minimum(on_the_line, self._highest_recorded_command)
        else:
            # The proportional term sees the readings alone, so that a new setpoint gives the pump no kick.
            u = last - self._kp @ state.rises + self._ki @ (setpoints[0] - state.levels)
        for tank, limit in self._limited_tanks:
            if tank.steady_level(u.tolist()) > limit:
                u = np.array(tank.steady_input(limit, u.tolist()))
        return np.asarray(u)


def _pi_gains(response: LinearResponse, inverse_gain: Array, spans: Array) -> tuple[Array, Array]:
    """Return Kp and Ki, each of shape (actuators, sensors), by Skogestad's rules.

    His half rule counts half of the faster lag as dead time, and so does half a sample.
    """
    time_constant = response.time_constant + response.lag / 2
    dead_time = response.delay + (response.lag + 1) / 2
    if len(time_constant) == 1:
        closed_loop_time = np.maximum(_CLOSED_LOOP_DEAD_TIMES * dead_time, _SINGLE_LOOP_TIME_FRACTION * time_constant)
    else:
        closed_loop_time = _CLOSED_LOOP_DEAD_TIMES * dead_time + _COUPLED_LOOP_EXTRA_TIME * time_constant
    kp = inverse_gain * time_constant / closed_loop_time
    noise_move = float(np.max(np.abs(kp) @ response.noise / spans))
    kp /= max(1.0, noise_move / _MAX_NOISE_MOVE)
    return kp, kp / time_constant


def _damped_inverse(gain: Array, spans: Array) -> Array:
    """Invert the steady gain matrix by damped least squares, after scaling it so that units do not matter."""
    level_scales = np.linalg.norm(gain * spans, axis=1)
    level_scales[level_scales == 0] = 1
    scaled = gain * spans / level_scales[:, None]
    inverse = np.linalg.solve(scaled @ scaled.T + _INVERSE_DAMPING * np.eye(len(gain)), scaled).T
    return np.asarray(spans[:, None] * inverse / level_scales)


class _Target(NamedTuple):
    """What the feed-forward aims at for one tank, at the time when a command that is written now takes effect."""

    state: TankState  # The model's state at that time.
    level: float  # The setpoint, a catch-up time later.
    flow: float  # The inflow that would keep the tank on its setpoint, if it were there already.


class FeedForward:
    """Computes the commands that take the tank models along the setpoint, by a balance of water.

    Each tank gets what drains from it, plus a share of the water that it lacks beyond what is already on its way.
    A flow is measured by the rise per sample that it would give the lower tank.
    """

    def __init__(self, config: Config, data: Dataset, columns: list[int]) -> None:
        self._plant, self._columns = data.plant, columns
        models = [data.plant.models[i] for i in columns]
        # Spills and a fading pump are left to the PI part, so that a model comes to rest exactly at its setpoint.
        self.tanks = [model.tank._replace(spill=NEVER, fade=0.0) for model in models if model.tank]
        self._sensors = [model.sensor for model in models]
        self._highest_levels: list[float] = np.nanmax(data.y[:, columns], axis=0).tolist()
        max_moves = [(actuator.max_rate or NEVER) * config.rig.sample_time for actuator in config.actuators.values()]
        self._max_flow_changes = [float(np.abs(tank.gains) @ max_moves) for tank in self.tanks]

        # In a quadruple tank each level has a pump that sends it most of its water directly. What crosses over through
        # the upper tanks is then too slow to steer by, so errors are corrected with the direct feeds alone. A
        # combination of those that has less than a twentieth of the strongest one's effect is not used.
        self._direct_feed_inverse = None
        if len(self.tanks) > 1 and all(max(tank.direct) > 0.5 for tank in self.tanks):
            direct_gains = np.array([np.multiply(tank.gains, tank.direct) for tank in self.tanks])
            self._direct_feed_inverse = np.linalg.pinv(direct_gains, rcond=0.05)

        # The lag grows with the flow, so the longest look ahead is needed at the highest level.
        self.horizon = max(
            math.ceil(tank.delay + 2 * _MIN_CATCH_UP_SAMPLES + _inflow_lag(tank, tank.steady_state_at(level)))
            for tank, level in zip(self.tanks, self._highest_levels, strict=True)
        )

    def step_models(
        self, states: tuple[TankState, ...], u: Array, levels: Array
    ) -> tuple[tuple[TankState, ...], Array]:
        """Advance the models by one sample. Return their states, and how far each lies above its reading."""
        commands, new_states, errors = u.tolist(), [], []
        for tank, sensor, state, level in zip(self.tanks, self._sensors, states, levels.tolist(), strict=True):
            state = tank.step(state, commands)
            error = 0.0 if math.isnan(level) else sensor.reading_at(state.sensed_level) - sensor.reading_at(level)
            if error > 0 and not any(state.delayed_flows[0]):
                # A model that gets no water cannot be lowered by giving it less, and the integral would wind up.
                # So the model's level is set to the reading instead.
                state, _ = correct_level(tank, state, 0.0, innovation=-error, level_gain=1.0, disturbance_gain=0.0)
                error = 0.0
            new_states.append(state)
            errors.append(error)
        return tuple(new_states), np.array(errors)

    def command(self, states: tuple[TankState, ...], reference: Array) -> Array:
        """Return the commands that steer the models from `states` along the setpoints r(k … k+horizon)."""
        targets = [_target(*each) for each in zip(self.tanks, states, reference.T, strict=True)]
        on_course = self._commands_for([target.flow for target in targets]).tolist()
        if self._direct_feed_inverse is not None:
            extra_flows = [self._extra_direct_flow(i, target, on_course) for i, target in enumerate(targets)]
            return np.asarray(on_course + self._direct_feed_inverse.dot(extra_flows))
        return self._commands_for([self._inflow(i, target, on_course, states[i]) for i, target in enumerate(targets)])

    def _inflow(self, index: int, target: _Target, on_course: list[float], present: TankState) -> float:
        """Return the flow that brings one tank, and the upper tank that feeds it, to the target."""
        tank, state = self.tanks[index], target.state
        goal = tank.steady_state(on_course).with_level(target.level)
        missing_water = _stored_water(tank, goal) - _stored_water(tank, state)
        catch_up_time = _catch_up_time(tank, state)
        # A pump with a rate limit needs time to slow down again, so it must make up the water more gently.
        braking_time = math.sqrt(abs(missing_water) / self._max_flow_changes[index])
        flow = tank.drain(state.level) + missing_water / max(catch_up_time, braking_time)

        if present.air > 0:
            # The hose may be less empty than the model thinks, so no extra water is sent while it primes.
            ceiling = 0.0
        elif tank.storage:
            # The upper tank's height is unknown, so it may hold no more than the lower one has held in the data.
            room = self._highest_levels[index] - tank.bottom - tank.storage * state.upper_outflow**2
            ceiling = state.upper_outflow + room / catch_up_time
        else:
            ceiling = NEVER
        return min(max(flow, 0.0), max(ceiling, target.flow))

    def _extra_direct_flow(self, index: int, target: _Target, on_course: list[float]) -> float:
        """Return the direct flow that one tank needs on top of `on_course`, for its level and for its upper tank."""
        tank, state = self.tanks[index], target.state
        error = target.level - state.level
        braking_time = math.sqrt(abs(error) / self._max_flow_changes[index])
        catch_up_time = max(_MIN_CATCH_UP_SAMPLES + 2 * tank.pump_lag, braking_time)
        return (
            tank.area(target.level) * error / catch_up_time
            + tank.steady_state(on_course).upper_outflow
            - state.upper_outflow
        )

    def _commands_for(self, flows: list[float]) -> Array:
        """Return the commands that give each tank this steady inflow."""
        levels = [tank.bottom + (flow / tank.outflow) ** 2 for tank, flow in zip(self.tanks, flows, strict=True)]
        commands = self._plant.steady_input(levels, self._columns)
        assert commands is not None
        return commands


def _target(tank: Tank, state: TankState, setpoints: Array) -> _Target:
    """Look past the dead time, and read the setpoint and its slope there."""
    for _ in range(int(tank.delay)):
        state = tank.step(state, tank.dead_bands)
    slope_time = max(2 * _MIN_CATCH_UP_SAMPLES, _SLOPE_LAG_FRACTION * _inflow_lag(tank, state))
    times = tank.delay + np.array([0, _catch_up_time(tank, state), slope_time])
    first, level, last = np.interp(times, range(len(setpoints)), setpoints).tolist()
    flow = tank.drain(level) + tank.area(level) * (last - first) / slope_time
    return _Target(state, level, max(flow, 0.0))


def _inflow_lag(tank: Tank, state: TankState) -> float:
    """Return the time constants of the pump and the upper tank, summed, in samples."""
    return tank.pump_lag + 2 * tank.storage * state.upper_outflow


def _catch_up_time(tank: Tank, state: TankState) -> float:
    """Return the number of samples over which missing water is made up."""
    return max(_MIN_CATCH_UP_SAMPLES, _CATCH_UP_LAG_FRACTION * _inflow_lag(tank, state))


def _stored_water(tank: Tank, state: TankState) -> float:
    """Return the water in the lower tank, which may be a truncated cone, plus most of the water on its way there."""
    height = max(state.level - tank.bottom, 0.0)
    width = 1 + tank.flare * height
    in_transit = tank.pump_lag * state.pump_flow + tank.storage * state.upper_outflow**2
    return height * (1 + width + width**2) / 3 + _IN_TRANSIT_FRACTION * in_transit
