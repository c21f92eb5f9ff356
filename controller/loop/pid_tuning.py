"""The `pid` preset's gains: those that do best on the fitted tank models, over the levels in the data.

The candidates run side by side as arrays, and each round draws new ones round the best (cross-entropy search).
"""

import numpy as np

from controller.arrays import Array, clip
from controller.config.model import Config
from controller.controllers import presets
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.loop.pid_planner import PidGains, PidPlanner, pid_step, survey
from controller.tank import Tank

_CANDIDATES, _BEST, _ROUNDS = 120, 12, 5
_TIMES = (0, 0.3, 1.3, 3, 4, 6, 8, 9.5, 12)  # in time constants, the corners of the setpoint's ramps and holds
_STOPS = (0.1, 0.1, 0.5, 0.5, 0.9, 0.9, 0.3, 0.3, 0.3)  # their levels, as shares of the data's range
_LEAK_TIME, _LEAK = 9.5, 0.1  # from then on the tanks lose this share more
_PACE = 10.0, 400.0  # samples in the task's time constant: enough to tell candidates apart, and few enough to be quick
_NARROWING = 2  # the weight of the best candidates' spread beside the last: alone, it would close in too soon
_GAIN_MARGIN = 1.5  # each candidate also runs with this much more gain, so that no winner is near instability
_MOVE_PRICE = 1e-4  # of a move's square beside an error's, as shares of their range: noise may not thrash the pump
_INTEGRAL = 8  # times the lateness: Skogestad's integral time for a slow tank
_DERIVATIVE, _MOST_PREVIEW = 0.25, 4  # times the lateness: a first guess, and the search's bound on looking ahead


def tuned_pid(config: Config, data: Dataset) -> PidPlanner:
    columns = [data.outputs.index(name) for name in config.controlled]
    decoupler, slow, late = survey(config, data)
    for name, i in zip(config.controlled, columns, strict=True):
        if not any(data.plant.models[i].gain):
            raise DataError(f"{name} is not seen to follow the actuators. Record data with `wdpc collect`.")
    # Skogestad's rule for a PI controller. It stands where there is no model to search on.
    middle = np.log([slow / (2 * late), min(slow, _INTEGRAL * late), late * _DERIVATIVE, late / 2])
    if all(data.plant.models[i].tank for i in columns):
        random, spread = np.random.default_rng(0), np.ones(len(middle))
        longest = np.log([np.inf, 2 * slow + _INTEGRAL * late, 2 * late, _MOST_PREVIEW * late])
        best = middle[None]
        for _ in range(_ROUNDS):
            drawn = middle + spread * random.standard_normal((_CANDIDATES - len(best), len(middle)))
            logs = np.minimum(np.vstack([best, drawn]), longest)
            best = logs[np.argsort(_costs(config, data, columns, logs), kind="stable")[:_BEST]]
            middle, spread = best.mean(axis=0), (spread + _NARROWING * best.std(axis=0)) / (1 + _NARROWING)
        middle = best[0]
    gains = PidGains(*(float(f"{value:.3g}") for value in np.exp(middle)))
    return PidPlanner(config, data, gains, decoupler=decoupler)


def _costs(config: Config, data: Dataset, columns: list[int], logs: Array) -> Array:
    decoupler, slow, late = survey(config, data)
    limits, models = presets.limits(config, config.controlled), [data.plant.models[i] for i in columns]
    low, high, moves = limits.u_min[:, None], limits.u_max[:, None], limits.u_move[:, None]
    gain, integral_time, derivative_time, preview = np.tile(np.exp(logs), (2, 1)).T
    gains = PidGains(gain * np.repeat([1, _GAIN_MARGIN], len(logs)), integral_time, derivative_time, preview)
    pace = float(np.clip(slow + late, *_PACE))
    bottoms, spans = (
        np.nanmin(data.y[:, columns], axis=0),
        np.ptp(np.nanquantile(data.y[:, columns], [0, 1], axis=0), 0),
    )
    times = np.arange(round(_TIMES[-1] * pace))[:, None]
    now, ahead = (np.interp((times + lead) / pace, _TIMES, _STOPS) for lead in (0, preview))
    noise = np.random.default_rng(1).standard_normal((len(times), len(models))) * [model.noise for model in models]

    start = data.plant.steady_input(bottoms + _STOPS[0] * spans, columns)
    assert start is not None
    tanks: list[Tank] = [model.tank._replace(prime=0.0, fade=0.0) for model in models if model.tank]
    states = [tank.rest(start.tolist()) for tank in tanks]
    u, memory, costs = np.tile(start[:, None], len(preview)), None, np.zeros(len(preview))
    for k in range(len(times)):
        if k == round(_LEAK_TIME * pace):
            tanks = [tank._replace(outflow=(1 + _LEAK) * tank.outflow) for tank in tanks]
        levels = np.array([np.broadcast_to(state.sensed_level, len(preview)) for state in states]) - bottoms[:, None]
        error = spans[:, None] * ahead[k] - levels - noise[k, :, None]
        wanted, memory = pid_step(gains, decoupler.dot(error), u, memory, low, high)
        move = clip(wanted - u, -moves, moves)
        u = u + move
        costs += ((levels / spans[:, None] - now[k]) ** 2).sum(0) + _MOVE_PRICE * ((move / (high - low)) ** 2).sum(0)
        states = [tank.step(state, list(u)) for tank, state in zip(tanks, states, strict=True)]
    return np.asarray(costs.reshape(2, -1).max(axis=0))
