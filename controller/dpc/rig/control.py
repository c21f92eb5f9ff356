"""One step of the rig preset: weights, predictor, disturbance observer, and the plan."""

from copy import copy
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, clip
from controller.dpc.rig.acceptance import check_response
from controller.dpc.rig.blocking import SOON, choose_blocking
from controller.dpc.rig.governor import ReferenceGovernor
from controller.dpc.rig.idle import without_idle
from controller.dpc.rig.observer import DisturbanceObserver
from controller.dpc.rig.predictor import Names, Predictor
from controller.dpc.rig.problem import Problem
from controller.dpc.rig.settings import DEFAULT_R, Limits, RigSettings
from controller.dpc.rig.suppression import MoveSuppression, Suppression
from controller.dpc.rig.window import Window
from controller.dpc.sustained import Sustained
from controller.plant import Response

_MOVE_PRICE = 0.0015  # at the default r, beside the square of what a move soon does to the level
_LATE, _HELD = 0.5, 4  # samples more in which that is judged: per sample of delay, and for which a reading is held
_LEAST_R = 1e-3  # of the default, so that r = 0 leaves the problem strictly convex
_WEAKEST = 0.05  # of the strongest input's effect: a weaker input, or direction, is not worth working hard
_AMPLE_MOVES = 40  # with fewer in the data, the predictor is rough and a move costs more:
_SPARSE_POWER, _MOST_SPARSE = 3, 30.0  # by this power of the lack, and up to this many times
_HEADROOM = 0.5  # of the data's input range, above its largest input
_NEED = 0.5  # of the input that the data's gain says is still missing; a tank's gain grows as it fills
_MARGIN = 4  # standard deviations of the noise by which the plan of a controlled level may pass its limit
_UNLIMITED = 2  # strides: a level's very next readings hardly depend on the plan, so a limit there only shakes the pump
_GUARDED_PRICE, _CONTROLLED_PRICE = 1000.0, 30.0  # of passing a soft limit, beside missing a setpoint
_LEAST_NOISE = 1e-3  # of an output's spread, so that noise-free data gives thresholds too
_FAMILIAR = 0.8  # of the observer's rate and a move's price: both hedge against errors that a learnt ramp lacks
_HAIR = 1e-6  # of a spread. It widens the inputs' limits, so that a saturated plan, once clipped, is exactly at one


class Memory(NamedTuple):
    biases: tuple[float, ...]  # per output: how much more input it seems to get than was written
    usual: tuple[float, ...]  # the inputs, averaged over the rig's time constant
    ceiling: tuple[float, ...]  # their upper bound in the last plan
    governed: Array  # where the reference governor's path stands
    suppression: Suppression
    predictor: Predictor  # that the biases belong to
    age: int = 0


class Step(NamedTuple):
    u: Array  # u(k …), in the rig's units
    y: Array  # y(k+1 …)
    memory: Memory
    shares: Array
    regressors: tuple[Array, Array]  # of the first controlled output: its history, and the plan as the QP saw it


class RigControl:
    """Holds no state: a step depends on its arguments alone. `response` sets scales, and never predicts.

    Raises DataError if the recording cannot serve, and ValueError if the settings do not fit it.
    """

    def __init__(self, u: Array, y: Array, response: Response, settings: RigSettings, names: Names) -> None:
        if not settings.q.any():
            raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
        self.response, self.settings, controlled, limits = response, settings, settings.controlled, settings.limits
        lively = np.hstack(without_idle(u, y, response.noise))
        blocking = choose_blocking(response.of(controlled), lively, settings.past, settings.horizon, limits.u_move)
        margin = (blocking.past + blocking.horizon) // 2 + 1
        self.data = u, y = without_idle(u, y, response.noise, margin)
        predictor = Predictor(u, y, blocking, settings.weighting, controlled, settings.deadline, names)
        check_response(predictor, response, settings, names)
        self.blocking, of_u, of_y = blocking, predictor.u_units, predictor.y_units

        gain = response.gain * of_u.spread / of_y.spread[:, None]
        size = np.maximum(np.linalg.norm(gain, axis=1), _HAIR)
        noise, early = np.maximum(response.noise / of_y.spread, _LEAST_NOISE), response.arrived(SOON * blocking.stride)
        self._u_min, self._u_max = of_u.remove(limits.u_min) - _HAIR, of_u.remove(limits.u_max) + _HAIR
        y_min, self._y_max = of_y.remove(limits.y_min)[controlled], of_y.remove(limits.y_max)[controlled]
        self._suppression = MoveSuppression(blocking, noise[controlled], size[controlled])
        self._observer = DisturbanceObserver(predictor, gain / size[:, None], size * early)
        self._window = Window(predictor, y_min, self._y_max, _NEED * np.linalg.pinv(gain[controlled], rcond=_WEAKEST))
        self._forget = 1 / (1 + float(response.time_constant[controlled].max()))
        self._places = np.eye(len(gain))[controlled]  # takes the controlled outputs to their places among all
        self._use(predictor, u, y)
        self._learnt: Array | None = None  # 1 for each column from the rig's own runs
        # Late or rare readings cannot check a quick move, so it is priced by what it does over a longer time.
        felt = response.arrived(SOON * blocking.stride + _LATE * blocking.delay + _HELD * (blocking.interval - 1))
        self._problem = self._pose((gain * felt[:, None])[controlled], size, noise)

        # From blocks to samples, in the rig's units: inputs are held, and levels lie on lines between the middles.
        horizon, blocks = blocking.horizon, np.eye(len(blocking.ahead))
        middles = np.cumsum(blocking.ahead) - (np.array(blocking.ahead) + 1) / 2
        between = np.array([np.interp(np.arange(horizon), middles, one) for one in blocks])
        self._held = np.kron(blocks.repeat(blocking.ahead, axis=0), np.diag(of_u.spread))
        self._between = np.einsum("bt,oc->tocb", between, np.diag(of_y.spread)).reshape(horizon * len(gain), -1)
        self._u_mean, self._y_mean = np.tile(of_u.mean, horizon), np.tile(of_y.mean, horizon)
        self._range = np.tile(limits.u_min, horizon), np.tile(limits.u_max, horizon)

    def with_data(self, u: Array, y: Array, priors: Array) -> "RigControl":
        """On its data and learnt rows after them, each with a prior weight. The scales stay, so it can take over."""
        other = copy(self)
        other._use(self.predictor.with_data(u, y, priors), u, y)
        other._learnt = (other.predictor.rows >= len(self.data[0])).astype(float)
        return other

    def _use(self, predictor: Predictor, u: Array, y: Array) -> None:
        self.predictor, inputs = predictor, predictor.u_units.remove(u)
        highest = np.nanmax(inputs, axis=0)
        headroom = _HEADROOM * (highest - np.nanmin(inputs, axis=0))
        self._trusted: list[list[float]] = np.column_stack([highest, headroom, self._u_min, self._u_max]).tolist()
        levels = predictor.y_units.remove(y)[:, self.settings.controlled]
        self._governor = ReferenceGovernor(levels, self._y_max, self.blocking.horizon)

    def _pose(self, early: Array, size: Array, noise: Array) -> Problem:
        settings, limits, stride = self.settings, self.settings.limits, self.blocking.stride
        of_u, of_y = self.predictor.u_units, self.predictor.y_units
        q, controlled = self._places.T @ settings.q @ self._places, self._places.any(axis=0)
        effect = np.linalg.norm(early, axis=0)
        effect = np.maximum(effect, _WEAKEST * effect.max()) * stride
        r = _MOVE_PRICE * (settings.r / DEFAULT_R + _LEAST_R * np.eye(len(effect))) * np.outer(effect, effect)
        r *= min(max(_AMPLE_MOVES / self.predictor.moves, 1) ** _SPARSE_POWER, _MOST_SPARSE)
        prices = np.where(controlled, _CONTROLLED_PRICE, _GUARDED_PRICE) * (np.diag(q) @ size**2) / size**2
        # The setpoint is clipped to the limit, and a level that rests there must not fight its own noise.
        margin = _MARGIN * noise * controlled
        y_limits = of_y.remove(limits.y_min) - margin, of_y.remove(limits.y_max) + margin
        rating = limits.sustained and Sustained(of_u.remove(limits.sustained.most), limits.sustained.decay)
        unitless = Limits(self._u_min, self._u_max, limits.u_move / of_u.spread, *y_limits, rating)
        return Problem(
            self.blocking, q, r, unitless, prices, self.response.dead_time + _UNLIMITED * stride * controlled
        )

    def solve(
        self,
        u: Array,
        y: Array,
        reference: Array,
        memory: Memory | None,
        active: bool,
        average: Array | None = None,
        time_limit: float | None = None,
        least: Array | None = None,
    ) -> Step:
        """From u(k−past … k−1), y(k−past+1 … k) and r(k … k+horizon). `active`: the pump has followed the plans.

        `least` is what the caller raises the plan to, so that the observer does not wind up against it.
        """
        predictor, window = self.predictor, self._window
        known = window.read(u, y, reference)
        wanted = known[window.reference].reshape(len(reference), -1)
        path, governed = self._governor.govern(wanted, memory.governed if memory and active else known[window.level])
        if path is not wanted:
            wanted[:] = path
        # Plain floats wherever there are only a few: numpy is slow on them.
        u, (last, levels, paths) = known[window.inputs].reshape(u.shape), window.floats(known)
        place, histories, target, missing = window.summary(known)
        if not memory:
            usual, ceiling = tuple(u.mean(axis=0).tolist()), tuple(self._u_max.tolist())
            memory = Memory((0.0,) * len(histories), usual, ceiling, governed, self._suppression.start, predictor)
        suppression = self._suppression.update(memory.suppression, u, levels, paths, active)

        shares = predictor.shares_at(place)
        fits, biases = predictor.fit(shares), memory.biases
        if memory.predictor is not predictor:
            # New data may hold what the biases stood for, which must not count twice.
            before, lack = memory.predictor.fit(memory.predictor.shares_at(place)), self._observer.shortfall
            both = enumerate(zip(fits, before, histories, biases, strict=True))
            biases = tuple(b + lack(i, new, past, b) - lack(i, old, past, b) for i, (new, old, past, b) in both)
        rate = self._observer.rate(memory.age, suppression.detuning)
        prices = suppression.damping, suppression.price
        if self._learnt is not None and any(one[0] != one[-1] for one in paths):
            caution = 1 - _FAMILIAR * float(shares.dot(self._learnt))
            rate, prices = rate * caution, (suppression.damping, suppression.price * caution)
        floor = self._u_min if least is None else np.maximum(predictor.u_units.remove(least), self._u_min)
        biases, free = self._observer.correct(fits, histories, last, biases, floor.tolist(), memory.ceiling, rate)
        forced = np.concatenate([fit.future[:, predictor.known :] for fit in fits])

        usual, ceiling = self._trust(memory.usual, last, missing)
        rated, now = self.settings.limits.sustained, known[window.outputs]
        average = predictor.u_units.remove(average) if rated and average is not None else u[-1]
        blocks = self._problem.solve(free, forced, target, now, u[-1], ceiling, *prices, average, time_limit)
        inputs = clip(self._held.dot(blocks) + self._u_mean, *self._range)
        outputs = self._between.dot(free + forced.dot(blocks)) + self._y_mean
        return Step(
            inputs.reshape(-1, len(last)),
            outputs.reshape(-1, len(biases)),
            Memory(biases, usual, ceiling, governed, suppression, predictor, memory.age + 1),
            shares,
            (histories[predictor.controlled[0]], blocks),
        )

    def _trust(
        self, usual: tuple[float, ...], last: list[float], missing: list[float]
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The next `usual` and `ceiling`. A trust region: the plan stays near the data, or what the setpoint needs.

        Since `usual` follows a pump that presses against it, it gives way for as long as the setpoint is not reached.
        """
        averages, ceiling = [], []
        for i, (highest, headroom, low, high) in enumerate(self._trusted):
            averages.append(usual[i] + self._forget * (last[i] - usual[i]))
            needed = averages[i] + max(missing[i], 0.0)
            ceiling.append(min(max(max(needed, highest) + headroom, low), high))
        return tuple(averages), tuple(ceiling)

    def combination(self, step: Step) -> Array:
        """The step's g, for the first controlled output."""
        first = self.settings.controlled[0]
        regressors = np.concatenate(step.regressors) + self._observer.shifts[first] * step.memory.biases[first]
        return self.predictor.combination(step.shares, first, regressors)
