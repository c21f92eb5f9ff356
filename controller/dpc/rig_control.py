"""One step of the rig preset: weights, predictor, input bias, and the plan."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.dpc.errors import SolveError
from controller.dpc.response import Response
from controller.dpc.rig_frontier import Frontier
from controller.dpc.rig_offsets import Offsets
from controller.dpc.rig_predictor import Names, Predictor
from controller.dpc.rig_problem import Problem
from controller.dpc.rig_settings import DEFAULT_R, Limits, RigSettings
from controller.dpc.rig_temper import Mood, Temper

_MOVE_PRICE = 0.003  # at the default r, beside the square of what a move does to the level within four strides
_AMPLE_MOVES, _MOST_TIMID = 40, 30.0  # with fewer moves in the data, a move costs up to this many times more
_BIAS_RATE = 0.15  # per stride
_DOUBT_FROM = 25.0  # the caution beyond which the predictor itself is suspect
_HEADROOM = 0.5  # of the data's input range, above its largest input
_NEED = 0.5  # of the input that the data's gain says is still missing; a tank's gain grows as it fills
_MARGIN = 4  # standard deviations of the noise by which the plan of a controlled level may pass its limit
_LEAST_NOISE = 1e-3  # of an output's spread, so that noise-free data gives thresholds too
_LIMIT_PRICE, _AIMED_LIMIT_PRICE = 1000.0, 30.0  # of passing a soft limit, beside missing a setpoint


@dataclass(frozen=True, eq=False, slots=True)
class Memory:
    biases: tuple[float, ...]  # per output: how much more input it seems to get than was written
    usual: Array  # the inputs, averaged over the rig's time constant
    ceiling: Array  # their upper bound in the last plan
    frontier: Array
    mood: Mood
    age: int


@dataclass(frozen=True, eq=False, slots=True)
class Step:
    u: Array  # u(k …), in the rig's units
    y: Array  # y(k+1 …)
    memory: Memory
    shares: Array
    history: Array  # of the first aimed output
    blocks: Array  # the plan as the QP saw it


class RigDPC:
    """Holds no state: a step depends on its arguments alone."""

    def __init__(self, u: Array, y: Array, response: Response, settings: RigSettings, names: Names = ((), ())) -> None:
        pace, aimed = settings.pace, np.array(settings.aimed)
        self.predictor = predictor = Predictor(u, y, pace, settings.weighting, settings.aimed, settings.deadline, names)
        self._aimed, self._stride = aimed, pace.stride
        of_u, of_y, limits = predictor.u_units, predictor.y_units, settings.limits
        gain = response.gain * of_u.spread / of_y.spread[:, None]
        reach = np.maximum(np.linalg.norm(gain, axis=1), 1e-6)
        # Over a delay the level drifts unchecked, so it cannot be held as close.
        noise = np.maximum(response.noise / of_y.spread, _LEAST_NOISE) * np.sqrt(1 + response.dead_time / pace.stride)
        early = response.arrived(4 * pace.stride)
        expected = gain * response.arrived(max(pace.horizon - pace.ahead[-1] / 2 - pace.delay, 1))[:, None]
        # Per output: the predictor's step response over the fit's. Two models of sound data give about 1.
        self.agreement = (predictor.rise() * expected).sum(axis=1) / ((expected**2).sum(axis=1) + 1e-18)
        self._temper = Temper(pace, noise[aimed], reach[aimed])

        # A hair too wide, so that a saturated plan, once clipped, is at its limit whatever the solver's tolerance.
        self._u_min, self._u_max = of_u.remove(limits.u_min) - 1e-6, of_u.remove(limits.u_max) + 1e-6
        self._y_min, self._y_max = of_y.remove(limits.y_min)[aimed], of_y.remove(limits.y_max)[aimed]
        self._highest = of_u.remove(np.nanmax(u, axis=0))
        self._headroom = _HEADROOM * (self._highest - of_u.remove(np.nanmin(u, axis=0)))
        self._frontier = Frontier(of_y.remove(y)[:, aimed], self._y_max, pace.horizon)
        self._missing = _NEED * np.linalg.pinv(gain[aimed], rcond=0.05)
        self._forget = 1 / max(float(response.time_constant[aimed].max()), 2)

        self._aims = np.eye(len(gain))[aimed]  # takes the aimed outputs to their places among all
        q, is_aimed = self._aims.T @ settings.q @ self._aims, self._aims.any(axis=0)
        effect = np.linalg.norm((gain * early[:, None])[aimed], axis=0)
        effect = np.maximum(effect, 0.05 * effect.max()) * pace.stride
        r = _MOVE_PRICE * (settings.r / DEFAULT_R + 1e-3 * np.eye(len(effect))) * np.outer(effect, effect)
        r *= min(max(_AMPLE_MOVES / predictor.moves, 1) ** 3, _MOST_TIMID)
        prices = np.where(is_aimed, _AIMED_LIMIT_PRICE, _LIMIT_PRICE) * (np.diag(q) @ reach**2) / reach**2
        # The setpoint is clipped to the limit, and a level that rests there must not fight its own noise.
        margin = _MARGIN * noise * is_aimed
        y_limits = of_y.remove(limits.y_min) - margin, of_y.remove(limits.y_max) + margin
        unitless = Limits(self._u_min, self._u_max, limits.u_move / of_u.spread, *y_limits)
        # Its very next readings hardly depend on the plan, so a limit on them would only shake the pump.
        self._problem = Problem(pace, q, r, unitless, prices, response.dead_time + 2 * pace.stride * is_aimed)

        self._offsets = Offsets(predictor, gain / reach[:, None], reach * early, self._u_min)
        forth = len(pace.ahead)
        self._block_of = np.repeat(np.arange(forth), pace.ahead)
        middles = np.cumsum(pace.ahead) - (np.array(pace.ahead) + 1) / 2
        self._between = np.array([np.interp(np.arange(pace.horizon), middles, one) for one in np.eye(forth)]).T

    def solve(
        self,
        u: Array,
        y: Array,
        reference: Array,
        memory: Memory | None,
        active: bool,
        time_limit: float | None = None,
    ) -> Step:
        """From u(k−past … k−1), y(k−past+1 … k) and r(k … k+horizon). `active`: the pump has followed the plans."""
        predictor, aimed = self.predictor, self._aimed
        u, y = predictor.u_units.remove(u), predictor.y_units.remove(y)
        wanted = predictor.y_units.remove(reference).take(aimed, axis=1)
        if not math.isfinite(np.vdot(u, u) + np.vdot(y, y) + np.vdot(wanted, wanted)):
            raise SolveError("the window or the setpoint holds values that are not finite")
        wanted, levels, last = np.minimum(np.maximum(wanted, self._y_min), self._y_max), y.take(aimed, axis=1), u[-1]
        wanted, frontier = self._frontier.restrain(wanted, levels[-1], memory.frontier if memory and active else None)
        memory = memory or Memory((0.0,) * y.shape[1], u.mean(axis=0), self._u_max, frontier, self._temper.start, 0)
        mood = self._temper.feel(memory.mood, u, levels, wanted, active)

        shares, histories = predictor.shares(u, y, wanted[1:]), predictor.histories(u, y)
        fits = predictor.fit(shares, max(mood.caution / _DOUBT_FROM, 1.0))
        # At first a bias is the plain mean of what it has seen.
        rate = max(_BIAS_RATE / self._stride / mood.caution**0.25, 1 / (memory.age + 2))
        biases, coasting = self._offsets.correct(fits, histories, u, y, memory.biases, rate, memory.ceiling)
        pushing = np.concatenate([future[:, predictor.known :] for future, _ in fits])

        # The plan stays near the data, or near what the setpoint needs. Since `usual` follows a pump that presses
        # against this bound, the bound gives way for as long as the setpoint is not reached.
        usual = memory.usual + self._forget * (last - memory.usual)
        needed = usual + np.maximum(self._missing.dot(wanted[-1] - levels[-1]), 0)
        ceiling = np.minimum(np.maximum(np.maximum(needed, self._highest) + self._headroom, self._u_min), self._u_max)

        target = predictor.ahead.dot(wanted[1:]).dot(self._aims).ravel("F")
        blocks = self._problem.solve(
            coasting, pushing, target, y[-1], last, ceiling, mood.damping, mood.calm, time_limit
        )
        outputs = (coasting + pushing.dot(blocks)).reshape(len(biases), -1).T
        return Step(
            predictor.u_units.restore(blocks.reshape(-1, len(last)).take(self._block_of, axis=0)),
            predictor.y_units.restore(self._between.dot(outputs)),
            Memory(biases, usual, ceiling, frontier, mood, memory.age + 1),
            shares,
            histories[aimed[0]],
            blocks,
        )

    def combination(self, step: Step) -> Array:
        """The step's g, for the first aimed output."""
        first = self._aimed[0]
        causes = np.concatenate([step.history, step.blocks]) + self._offsets.shifts[first] * step.memory.biases[first]
        return self.predictor.combination(step.shares, first, causes)
