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
from controller.dpc.rig.predictor import Fit, Names, Predictor
from controller.dpc.rig.problem import Prices, Problem
from controller.dpc.rig.settings import DEFAULT_R, Limits, RigSettings
from controller.dpc.rig.suppression import MoveSuppression, Suppression
from controller.dpc.sustained import Sustained
from controller.tank import LinearResponse

_G_PRICE = 2.2  # A plan pays this many times the variance of its forecast, which is the paper's price on g.
_MOVE_PRICE = 0.0012  # At the default r, a move costs this share of the square of what it soon does to the level.
_LATE, _HELD = 0.5, 4  # "Soon" is this many samples later for each of delay, and for each that a reading is held.
_LEAST_R = 1e-3  # This share of the default r is always added, so that r = 0 leaves the problem strictly convex.
_WEAKEST = 0.05  # An input with less than this share of the strongest one's effect is not worth working hard.
_MARGIN = 4  # The plan of a controlled level may pass its limit by this many standard deviations of the noise.
_UNLIMITED = 2  # For this many strides a level hardly depends on the plan, so a limit there would only shake the pump.
_GUARDED_PRICE, _CONTROLLED_PRICE = 1000.0, 30.0  # Passing a soft limit costs this many times missing a setpoint.
_LEAST_NOISE = 1e-3  # This share of an output's spread stands in for the noise of noise-free data.
_FAMILIAR = 0.8  # On a ramp that has been learnt, the observer's rate and the price of a move fall by up to this share.
_HAIR = 1e-6  # The inputs' limits are widened by this, so that a saturated plan, once clipped, is exactly at one.


class Memory(NamedTuple):
    biases: tuple[float, ...]  # per output: how much more input it seems to get than was written
    governed: Array  # where the reference governor's path stands
    suppression: Suppression
    predictor: Predictor  # that the biases belong to
    age: int = 0


class Step(NamedTuple):
    u: Array  # u(k …), in the rig's units
    y: Array  # y(k+1 …)
    memory: Memory
    shares: Array
    regressors: tuple[Array, Array]  # of the first controlled output: its history, and the plan


class RigControl:
    """Holds no state: a step depends on its arguments alone. `response` sets scales, and never predicts.

    Raises DataError if the recording cannot serve, and ValueError if the settings do not fit it.
    """

    def __init__(self, u: Array, y: Array, response: LinearResponse, settings: RigSettings, names: Names) -> None:
        if not settings.q.any():
            raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
        self.response, self.settings, controlled, limits = response, settings, settings.controlled, settings.limits
        lively = np.hstack(without_idle(u, y, response.noise))
        blocking = choose_blocking(response.of(controlled), lively, settings.past, settings.horizon, limits.u_move)
        margin = (blocking.past + blocking.horizon) // 2 + 1
        self.data = u, y = without_idle(u, y, response.noise, margin)
        predictor = Predictor(
            u, y, blocking, settings.weighting, controlled, settings.deadline, names, noise=response.noise
        )
        check_response(predictor, response, settings, names)
        self.blocking, of_u, of_y = blocking, predictor.u_units, predictor.y_units
        self._controlled = np.array(controlled)
        self._u_min, self._u_max = of_u.remove(limits.u_min) - _HAIR, of_u.remove(limits.u_max) + _HAIR
        self._y_min, self._y_max = of_y.remove(limits.y_min)[controlled], of_y.remove(limits.y_max)[controlled]
        self._use(predictor, y)
        self._learnt: Array | None = None  # 1 for each column from the rig's own runs

        gain = response.gain * of_u.spread / of_y.spread[:, None]
        size = np.maximum(np.linalg.norm(gain, axis=1), _HAIR)
        noise, early = (
            np.maximum(response.noise / of_y.spread, _LEAST_NOISE),
            response.share_arrived(SOON * blocking.stride),
        )
        self._suppression = MoveSuppression(blocking, noise[controlled], size[controlled])
        self._observer = DisturbanceObserver(predictor, gain / size[:, None], size * early, self._u_max)
        self._problem = self._pose(gain, size, noise)
        self._prepare_maps(len(gain))

    def with_data(self, u: Array, y: Array, priors: Array) -> "RigControl":
        """On its data and learnt rows after them, each with a prior weight. The scales stay, so it can take over."""
        other = copy(self)
        other._use(self.predictor.with_data(u, y, priors), y)
        other._learnt = (other.predictor.rows >= len(self.data[0])).astype(float)
        return other

    def _use(self, predictor: Predictor, y: Array) -> None:
        levels = predictor.y_units.remove(y)[:, self._controlled]
        self.predictor, self._governor = predictor, ReferenceGovernor(levels, self._y_max, self.blocking.horizon)

    def _pose(self, gain: Array, size: Array, noise: Array) -> Problem:
        """`size` is the length of each output's row of `gain`. Nothing that is given or returned has units."""
        settings, limits, blocking = self.settings, self.settings.limits, self.blocking
        of_u, of_y, places = self.predictor.u_units, self.predictor.y_units, np.eye(len(gain))[self._controlled]
        q, controlled = places.T @ settings.q @ places, places.any(axis=0)
        # Late or rare readings cannot check a quick move, so it is priced by what it does over a longer time.
        soon = SOON * blocking.stride + _LATE * blocking.delay + _HELD * (blocking.interval - 1)
        effect = np.linalg.norm((gain * self.response.share_arrived(soon)[:, None])[controlled], axis=0)
        effect = np.maximum(effect, _WEAKEST * effect.max()) * blocking.stride
        r = _MOVE_PRICE * (settings.r / DEFAULT_R + _LEAST_R * np.eye(len(effect))) * np.outer(effect, effect)
        prices = np.where(controlled, _CONTROLLED_PRICE, _GUARDED_PRICE) * (np.diag(q) @ size**2) / size**2
        # The setpoint is clipped to the limit, and a level that rests there must not fight its own noise.
        margin = _MARGIN * noise * controlled
        unitless = Limits(
            self._u_min,
            self._u_max,
            limits.u_move / of_u.spread,
            of_y.remove(limits.y_min) - margin,
            of_y.remove(limits.y_max) + margin,
            limits.sustained and Sustained(of_u.remove(limits.sustained.most), limits.sustained.decay),
        )
        delays = self.response.dead_time + _UNLIMITED * blocking.stride * controlled
        return Problem(blocking, q, r, unitless, prices, delays)

    def _prepare_maps(self, outputs: int) -> None:
        """A step's time goes on calls and not on arithmetic, so each of its linear maps is one matrix."""
        blocking, limits, predictor = self.blocking, self.settings.limits, self.predictor
        horizon, blocks, of_u, of_y = (
            blocking.horizon,
            np.eye(len(blocking.ahead)),
            predictor.u_units,
            predictor.y_units,
        )
        # From r(k+1 …) to its block means, by output and then by block.
        target = np.einsum("bt,co->obtc", predictor.ahead, np.eye(outputs)[self._controlled])
        self._target = target.reshape(outputs * len(blocks), -1)
        # From blocks to samples, in the rig's units: inputs are held, and levels lie on lines between the middles.
        middles = np.cumsum(blocking.ahead) - (np.array(blocking.ahead) + 1) / 2
        between = np.array([np.interp(np.arange(horizon), middles, one) for one in blocks])
        self._held = np.kron(blocks.repeat(blocking.ahead, axis=0), np.diag(of_u.spread))
        self._between = np.einsum("bt,oc->tocb", between, np.diag(of_y.spread)).reshape(horizon * outputs, -1)
        self._u_mean, self._y_mean = np.tile(of_u.mean, horizon), np.tile(of_y.mean, horizon)
        self._range = np.tile(limits.u_min, horizon), np.tile(limits.u_max, horizon)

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
        """From u(k−past … k−1), y(k−past+1 … k) and r(k … k+horizon), with time as the first axis.

        `active` says that the pump has followed the plans. `average` is each input's exponential average, and `least` a
        lower limit on the inputs for this step alone.
        """
        predictor, of_u, of_y = self.predictor, self.predictor.u_units, self.predictor.y_units
        u, y = of_u.remove(u), of_y.remove(y)
        levels, last = y.take(self._controlled, 1), u[-1]
        memory = memory or Memory((0.0,) * y.shape[1], levels[-1], self._suppression.start, predictor)
        wanted = clip(of_y.remove(reference).take(self._controlled, 1), self._y_min, self._y_max)
        wanted, governed = self._governor.govern(wanted, memory.governed if active else levels[-1])
        paths = wanted.T.tolist()
        suppression = self._suppression.update(memory.suppression, u, levels.T.tolist(), paths, active)

        shares = predictor.shares(u, y, wanted[1:])
        fits, histories, biases = predictor.fit(shares), predictor.histories(u, y), memory.biases
        if memory.predictor is not predictor:
            earlier = memory.predictor.fit(memory.predictor.shares(u, y, wanted[1:]))
            biases = self._observer.carried_over(biases, earlier, fits, histories)
        ramping = any(path[0] != path[-1] for path in paths)
        # The observer and the price of a move both hedge against errors, which a ramp that has been learnt lacks.
        caution = 1 - _FAMILIAR * float(shares.dot(self._learnt)) if ramping and self._learnt is not None else 1.0
        rate = caution * self._observer.rate(memory.age, suppression.detuning, ramping=ramping)
        floor = self._u_min if least is None else clip(of_u.remove(least), self._u_min, self._u_max)
        biases, free = self._observer.correct(fits, histories, biases, rate, last, floor)
        forced = np.concatenate([fit.future[:, predictor.known :] for fit in fits])

        prices = Prices(suppression.damping, caution * suppression.price, self._variance(fits, shares))
        average = of_u.remove(average) if self.settings.limits.sustained and average is not None else last
        target = self._target.dot(wanted[1:].ravel())
        blocks = self._problem.solve(free, forced, target, prices, y[-1], last, average, floor, time_limit)
        inputs = clip(self._held.dot(blocks) + self._u_mean, *self._range)
        outputs = self._between.dot(free + forced.dot(blocks)) + self._y_mean
        return Step(
            inputs.reshape(-1, len(last)),
            outputs.reshape(-1, len(biases)),
            Memory(biases, governed, suppression, predictor, memory.age + 1),
            shares,
            (histories[predictor.controlled[0]], blocks),
        )

    def _variance(self, fits: list[Fit], shares: Array) -> Array:
        """V: what a plan pays for leaving the evidence."""
        price = _G_PRICE / self.predictor.effective_columns(shares)
        first, *others = (
            fits[output].variance * (price * self.settings.q.item(i, i))
            for i, output in enumerate(self.settings.controlled)
        )
        return sum(others, first)

    def combination(self, step: Step) -> Array:
        """The step's g, for the first controlled output."""
        first, memory = self.settings.controlled[0], step.memory
        regressors = np.concatenate(step.regressors) + self._observer.shifts[first] * memory.biases[first]
        return self.predictor.combination(step.shares, first, regressors)
