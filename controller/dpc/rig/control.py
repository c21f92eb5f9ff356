"""One step of the rig preset, and the feedback that it adds to the predictor.

`RigControl.solve` passes the setpoints through the `ReferenceGovernor`, weights the data and fits the local models. It
corrects their forecast with the `BiasObserver`, prices the moves with `MoveSuppression`, and solves for the plan.
All that one step hands to the next is in a `ControlMemory`.

A move is a change of an input, and a price is a weight in the plan's cost. A stride is the width of the narrowest block
of samples, which is one sample on a quick rig. A move's first effect is how far it has moved an output `FIRST_EFFECT`
strides after the dead time.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Array, clip
from controller.dpc.errors import DataError
from controller.dpc.limits import ChannelLimits, Sustained
from controller.dpc.rig.predictor import ChannelNames, LocalModel, Predictor, Weighting
from controller.dpc.rig.problem import Objective, PlanProblem, Present
from controller.dpc.rig.windows import FIRST_EFFECT, PAST, StepResponse, Windows, choose_windows, without_idle

# The default `r` is the paper's, so that one number suits both presets.
DEFAULT_R = 1e-5
# At that `r`, a move costs this share of the square of its first effect on the outputs.
_MOVE_PRICE = 0.0007
# A move's first effect is judged this many samples later for each sample of dead time, and of a held reading.
_LATER_PER_DELAY = 0.25
_LATER_PER_HOLD = 4
# A move of a weak input is priced as if it had at least this share of the strongest one's effect.
_WEAKEST_INPUT = 0.05
# A plan pays this many times the variance of its forecast. That stands for the paper's penalty on the column mix g.
_VARIANCE_PRICE = 2.0
# Passing a limit costs this many times as much as missing a setpoint: for an output with a setpoint, and without.
_LIMIT_PRICE_CONTROLLED = 30.0
_LIMIT_PRICE_OTHER = 1000.0
# An output with a setpoint has its limits widened by this many standard deviations of its noise. Otherwise it would
# fight that noise when the setpoint lies at a limit.
_LIMIT_MARGIN = 4
# Its limits do not apply for this many strides after the dead time, which a plan can hardly change.
_UNLIMITED_STRIDES = 2
# This standard deviation stands in for the noise of noise-free data.
_LEAST_NOISE = 1e-3
# The inputs' ranges are widened by this much, so that a saturated plan lies exactly on its limit once it is clipped.
_ROUNDING = 1e-6

# An output whose spread is less than this many times its noise shows no response.
_LEAST_SIGNAL_TO_NOISE = 1.3
# The predictor must show at least this share of the rough model's step response. Sound data gives about 1,
# and the log of a loop at one setpoint up to 0.28.
_LEAST_AGREEMENT = 0.35

# In each sample, an input bias moves this share of the way to its newest estimate.
_BIAS_RATE_PER_SAMPLE = 0.13
# Over a whole stride, it moves no more than this share.
_BIAS_RATE_PER_STRIDE = 0.28
# While a setpoint moves, innovations are mostly the local fit's own errors, so the bias moves only this share as fast.
_BIAS_RATE_ON_RAMP = 0.6
# When oscillation has made moves dearer by some factor, the bias slows by this power of it, as the loop itself does.
_BIAS_SLOWING = 0.25
# A bias is assumed to show by at least this share of a move's first effect, or a poor fit would ask for a wild one.
_LEAST_BIAS_EFFECT = 0.1
# An input that is this near to a limit counts as saturated.
_SATURATED = 1e-3

# A move is this many times dearer at rest. More would slow the answer to a disturbance.
_REST_PRICE = 4000.0
# Whether an output is at rest is judged by its mean over this many strides.
_REST_STRIDES = 5
# It is at rest while that mean lies within about this many standard deviations of the noise from its setpoint.
_REST_BAND = 2.0
# An error counts as large once it exceeds the noise by this share of the output's steady gain.
_LARGE_ERROR = 0.07
# A large error is closed with a time constant of this many strides.
_DAMPING_STRIDES = 5.0
# An error beyond this many standard deviations of the noise is real. At 3, noise alone can look like oscillation.
_CLEAR_ERROR = 4.0
# When the loop oscillates, it crosses the setpoint within this many times the past window and the dead time.
_HALF_PERIOD = 2.5
# It must do so this many times in a row. Fewer quick crossings also come from an overshoot, or from noise.
_QUICK_CROSSINGS = 4
# From then on, each quick crossing detunes the loop: it makes a move this many times dearer.
_DETUNING_STEP = 5.0
# The detuning fades with a time constant of this many strides.
_DETUNING_STRIDES = 600.0

# A setpoint that lies a whole range above the data is approached with a time constant of this many horizons.
_GOVERNOR_HORIZONS = 0.9
# A ramp is slowed too if it ends beyond this share of the way from the top of the data to the output's upper limit.
_NEAR_LIMIT = 0.9


@dataclass(frozen=True, eq=False)
class RigSettings:
    """What the user chooses. The limits are in the plant's own units.

    Attributes:
        controlled: The indices of the outputs that have a setpoint. The others only have limits.
        q: (controlled, controlled). The price of an error.
        r: (inputs, inputs). The price of a move, where `DEFAULT_R` is the usual one.
        past: The past window in samples, or None to choose it from the data. The same holds for `horizon`.
        deadline: The seconds that a step may take. The default is that of a loop with a sample time of 1 s.
    """

    weighting: Weighting
    limits: ChannelLimits
    controlled: list[int]
    q: Array
    r: Array
    past: int | None = None
    horizon: int | None = None
    deadline: float = 0.5


class Crossings(NamedTuple):
    """On which `side` of its setpoint an output last was, for how many samples, and after how many quick crossings."""

    side: int = 0
    samples: int = 0
    quick: int = 0


class ControlMemory(NamedTuple):
    """What one step hands to the next.

    Attributes:
        predictor: The predictor that the biases were estimated with.
        biases: For each output, how much more input it seems to get than was written.
        crossings: For each controlled output, how it has lately crossed its setpoint.
        governed: For each controlled output, where the reference governor's path stands.
        detuning: The factor by which oscillation has raised the price of a move.
        steps: For how many steps the biases have been estimated.
    """

    predictor: Predictor
    biases: tuple[float, ...]
    crossings: tuple[Crossings, ...]
    governed: Array
    detuning: float = 1.0
    steps: int = 0


class RigPlan(NamedTuple):
    """The inputs u(k …) and outputs y(k+1 …) in the plant's units. The last three fields are for `column_selector`."""

    u: Array
    y: Array
    memory: ControlMemory
    weights: Array
    histories: Array
    input_blocks: Array


class RigControl:
    """The rig preset on one recording. It holds no state, so a step depends on its arguments alone.

    Args:
        u: (samples, inputs). The recorded inputs. A row with NaN is a gap.
        y: (samples, outputs). The recorded outputs.
        response: A rough model of all the outputs, which sets scales.
        settings: The user's choices.
        names: The channels' names, for messages.

    Raises DataError if the recording cannot serve, and ValueError if the settings do not fit it.
    """

    def __init__(self, u: Array, y: Array, response: StepResponse, settings: RigSettings, names: ChannelNames) -> None:
        if not settings.q.any():
            raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
        self.response, self.settings = response, settings
        controlled, limits = settings.controlled, settings.limits
        # Idle rows are dropped twice: first to choose the windows, and then with a margin that suits those windows.
        lively = without_idle(u, y, response.noise)
        self.windows = windows = choose_windows(
            response.of(controlled), *lively, settings.past, settings.horizon, limits.u_move
        )
        self.data = without_idle(u, y, response.noise, margin=(windows.past + windows.horizon) // 2 + 1)
        self.predictor = predictor = Predictor(
            *self.data, windows, settings.weighting, controlled, settings.deadline, names, noise=response.noise
        )
        u_scaling, y_scaling = predictor.u_scaling, predictor.y_scaling
        gain = response.gain * u_scaling.spread / y_scaling.spread[:, None]
        noise = np.maximum(response.noise / y_scaling.spread, _LEAST_NOISE)
        self._check_response(gain, names)

        self._controlled = np.array(controlled)
        self._limits = ChannelLimits(
            u_scaling.standardise(limits.u_min) - _ROUNDING,
            u_scaling.standardise(limits.u_max) + _ROUNDING,
            limits.u_move / u_scaling.spread,
            y_scaling.standardise(limits.y_min),
            y_scaling.standardise(limits.y_max),
            limits.sustained and Sustained(u_scaling.standardise(limits.sustained.most), limits.sustained.decay),
        )
        self._setpoint_range = self._limits.y_min[controlled], self._limits.y_max[controlled]
        strength = np.maximum(np.linalg.norm(gain, axis=1), _ROUNDING)
        first_effects = strength * response.share_arrived(FIRST_EFFECT * windows.stride)
        self._observer = BiasObserver(windows, gain / strength[:, None], first_effects)
        self._suppression = MoveSuppression(windows, noise[controlled], strength[controlled])
        self._governor = self._governor_for(self.data[1])
        self._problem = self._pose_problem(gain, strength, noise)

        # This matrix takes the setpoints ahead to their block means, ordered by output and then by block.
        to_blocks = np.einsum("bt,co->obtc", predictor.means_ahead, np.eye(len(gain))[controlled])
        self._reference_to_blocks = to_blocks.reshape(len(gain) * len(windows.ahead), -1)
        # These take blocks back to samples. Inputs are held, and outputs lie on lines between the blocks' middles.
        blocks, middles = np.eye(len(windows.ahead)), np.cumsum(windows.ahead) - (np.array(windows.ahead) + 1) / 2
        self._hold = blocks.repeat(windows.ahead, axis=0)
        self._interpolate = np.array([np.interp(np.arange(windows.horizon), middles, one) for one in blocks]).T

    def solve(
        self,
        u: Array,
        y: Array,
        reference: Array,
        memory: ControlMemory | None,
        active: bool,
        *,
        average: Array | None = None,
        u_range: tuple[Array, Array] | None = None,
        time_limit: float | None = None,
    ) -> RigPlan:
        """Plan from time k on. Raises SolveError if there is no plan.

        Args:
            u: (past, inputs). The inputs u(k−past … k−1).
            y: (past, outputs). The outputs y(k−past+1 … k).
            reference: (horizon + 1, outputs). The setpoints r(k … k+horizon).
            memory: That of the last plan, or None at the first step.
            active: Whether the plant has been following these plans.
            average: (inputs,). The inputs' exponential averages, for their continuous ratings.
            u_range: Narrower lower and upper limits on the inputs, for this step alone.
            time_limit: The seconds that the solver may take.
        """
        predictor, limits = self.predictor, self._limits
        u_scaling, y_scaling = predictor.u_scaling, predictor.y_scaling
        u, y = u_scaling.standardise(u), y_scaling.standardise(y)
        setpoints = clip(y_scaling.standardise(reference).take(self._controlled, 1), *self._setpoint_range)
        u_min, u_max = limits.u_min, limits.u_max
        if u_range:
            u_min, u_max = clip(u_scaling.standardise(np.array(u_range)), u_min, u_max)
        average = u_scaling.standardise(average) if limits.sustained and average is not None else u[-1]
        now = Present(y[-1], u[-1], average, u_min, u_max)
        controlled = y.take(self._controlled, 1)
        if memory is None:
            memory = ControlMemory(predictor, (0.0,) * len(now.y), (Crossings(),) * controlled.shape[1], controlled[-1])
        elif memory.predictor is not predictor:
            # Newly learnt data may explain what the biases stood for, so they are estimated afresh.
            memory = memory._replace(steps=0)
        setpoints, governed = self._governor.govern(setpoints, memory.governed if active else controlled[-1])

        weights = predictor.weights(u, y, setpoints[1:])
        models, histories = predictor.fit(weights), predictor.histories(u, y)
        # For so few numbers, Python's lists are quicker than arrays.
        outputs, paths = controlled.T.tolist(), setpoints.T.tolist()
        crossings, detuning = self._suppression.detect_oscillation(memory, outputs, paths, active)
        move_price, damping = self._suppression.prices(outputs, paths, detuning)
        ramping = any(path[0] != path[-1] for path in paths)
        biases, free = self._observer.correct(models, histories, memory, now, ramping)
        forced = np.concatenate([model.forecast[:, predictor.history_size :] for model in models])
        target = self._reference_to_blocks.dot(setpoints[1:].ravel())
        objective = Objective(free, forced, target, damping, move_price, self._variance_price(models, weights))
        blocks = self._problem.solve(objective, now, time_limit)

        inputs = blocks.reshape(-1, len(now.u)) * u_scaling.spread + u_scaling.mean
        forecast = (free + forced.dot(blocks)).reshape(len(now.y), -1).T * y_scaling.spread + y_scaling.mean
        return RigPlan(
            self._hold.dot(clip(inputs, self.settings.limits.u_min, self.settings.limits.u_max)),
            self._interpolate.dot(forecast),
            ControlMemory(predictor, biases, crossings, governed, detuning, memory.steps + 1),
            weights,
            histories,
            blocks,
        )

    def column_selector(self, plan: RigPlan) -> Array:
        """Return the paper's g for the first controlled output: how much of each column the plan is made of."""
        output = self.settings.controlled[0]
        bias = self._observer.bias_patterns[output] * plan.memory.biases[output]
        regressors = np.concatenate([plan.histories[output], plan.input_blocks]) + bias
        return self.predictor.column_selector(plan.weights, output, regressors)

    def with_data(self, u: Array, y: Array, priors: Array) -> "RigControl":
        """Return a controller that predicts from other data. All scales stay, so it can take over in mid-run."""
        other = copy(self)
        other.predictor = self.predictor.with_data(u, y, priors)
        other._governor = self._governor_for(y)
        return other

    def _governor_for(self, y: Array) -> "ReferenceGovernor":
        recorded = self.predictor.y_scaling.standardise(y)[:, self._controlled]
        return ReferenceGovernor(recorded, self._limits.y_max[self._controlled], self.windows.horizon)

    def _variance_price(self, models: list[LocalModel], weights: Array) -> Array:
        """Return V, which makes a plan pay for leaving the inputs that the nearby data holds."""
        price, q = _VARIANCE_PRICE / self.predictor.effective_columns(weights), self.settings.q
        terms = [models[output].variance * (price * q.item(i, i)) for i, output in enumerate(self.settings.controlled)]
        return sum(terms[1:], terms[0])

    def _pose_problem(self, gain: Array, strength: Array, noise: Array) -> PlanProblem:
        """Work out the prices and limits that stay the same from step to step.

        All arguments are standardised. `strength` is the length of each output's row of `gain`.
        """
        windows, selection = self.windows, np.eye(len(gain))[self._controlled]
        q, has_setpoint = selection.T @ self.settings.q @ selection, selection.any(axis=0)

        # Late or rare readings cannot check a quick move, so it is then priced by its effect over a longer time.
        lateness = _LATER_PER_DELAY * windows.delay + _LATER_PER_HOLD * (windows.interval - 1)
        arrived = self.response.share_arrived(FIRST_EFFECT * windows.stride + lateness)
        effect = np.linalg.norm((gain * arrived[:, None])[has_setpoint], axis=0)
        effect = np.maximum(effect, _WEAKEST_INPUT * effect.max()) * windows.stride
        # A thousandth of the default is added, so that the problem is strictly convex even with r = 0.
        r = _MOVE_PRICE * (self.settings.r / DEFAULT_R + 1e-3 * np.eye(len(effect))) * np.outer(effect, effect)

        margin = np.where(has_setpoint, _LIMIT_MARGIN * noise, 0)
        limits = replace(self._limits, y_min=self._limits.y_min - margin, y_max=self._limits.y_max + margin)
        # Dividing by its strength makes each output's limit weigh the same in terms of the inputs.
        setpoint_price = np.diag(q) @ strength**2 / strength**2
        limit_prices = np.where(has_setpoint, _LIMIT_PRICE_CONTROLLED, _LIMIT_PRICE_OTHER) * setpoint_price
        unlimited = self.response.dead_time + np.where(has_setpoint, _UNLIMITED_STRIDES * windows.stride, 0)
        return PlanProblem(windows, q, r, limits, limit_prices, unlimited)

    def _check_response(self, gain: Array, names: ChannelNames) -> None:
        """Raise DataError unless the predictor has learnt how each controlled output responds to the inputs.

        In a log of a loop at one setpoint the inputs follow the outputs, and a regression learns the controller in
        place of the plant. Its step response then falls far short of the rough model's.
        """
        (inputs, outputs), predictor, windows, response = names, self.predictor, self.windows, self.response
        last_block_time = max(windows.horizon - windows.ahead[-1] / 2 - windows.delay, 1)
        expected_steps = gain * response.share_arrived(last_block_time)[:, None]
        models, set_by_user = predictor.fit(), self.settings.past or self.settings.horizon
        for i in self.settings.controlled:
            if predictor.y_scaling.spread[i] < _LEAST_SIGNAL_TO_NOISE * response.noise[i]:
                raise DataError(
                    f"{outputs[i]} moves no more than its noise, so the data shows no response. "
                    "Check the pump and the sensor, and record again with a larger amplitude."
                )
            predicted = models[i].forecast[-1, predictor.history_size :].reshape(len(windows.ahead), -1).sum(axis=0)
            expected = expected_steps[i]
            agrees = predicted @ expected >= _LEAST_AGREEMENT * (expected @ expected)
            # Windows that the user has cut short explain a poor predictor by themselves.
            cut_short = set_by_user and min(windows.past, windows.horizon) < PAST + response.dead_time[i]
            if not expected.any() or not (agrees or cut_short):
                raise DataError(
                    f"it does not show how {outputs[i]} responds to {' or '.join(inputs)}, as happens with the wrong "
                    "columns or a run at one setpoint. Record with `wdpc collect`, or while the setpoint moves up and "
                    "down."
                )
        dead_time = response.dead_time[self.settings.controlled].max()
        if self.settings.horizon and self.settings.horizon <= dead_time:
            raise ValueError(
                f"horizon = {self.settings.horizon} ends before the rig responds, which takes about "
                f"{dead_time + 1:.0f} samples; lengthen it, or leave it out"
            )


class BiasObserver:
    """Removes offsets. Each output is assumed to get the written inputs plus a bias, which is estimated at each step.

    Args:
        windows: The blocks of the regressors.
        directions: (outputs, inputs). Unit vectors with the proportions in which the inputs move each output.
        first_effects: (outputs,). How far a unit step in that direction soon moves each output.

    Attributes:
        bias_patterns: For each output, what a bias of 1 adds to its regressors.
    """

    def __init__(self, windows: Windows, directions: Array, first_effects: Array) -> None:
        behind, ahead, identity = len(windows.behind), len(windows.ahead), np.eye(directions.shape[1])
        self._directions = directions.tolist()
        self._least_effects = (_LEAST_BIAS_EFFECT * first_effects).tolist()
        self._rate = min(_BIAS_RATE_PER_SAMPLE, _BIAS_RATE_PER_STRIDE / windows.stride)
        self.bias_patterns = [
            np.r_[0, np.tile(way, behind), np.zeros(behind), np.tile(way, ahead)] for way in directions
        ]

        # This matrix takes a history to the regressors of a plant that rests at the history's mean inputs and output.
        past_at_rest = block_diag(1.0, np.tile(identity, (behind, behind)) / behind, np.ones((behind, behind)) / behind)
        plan_at_rest = np.pad(np.tile(identity, (ahead, behind)) / behind, ((0, 0), (1, behind)))
        at_rest = np.vstack([past_at_rest, plan_at_rest])
        self._output_index = len(past_at_rest) - 1
        # One product then gives three sets of regressors: the history with a plan of zero, that rest, and a unit bias.
        as_it_is = np.eye(*at_rest.shape)
        self._to_regressors = [np.vstack([as_it_is, at_rest, np.outer(one, as_it_is[0])]) for one in self.bias_patterns]

    def correct(
        self, models: list[LocalModel], histories: Array, memory: ControlMemory, now: Present, ramping: bool
    ) -> tuple[tuple[float, ...], Array]:
        """Return the new biases, and all the outputs' corrected forecasts for a plan of zero."""
        rate = self._rate * (_BIAS_RATE_ON_RAMP if ramping else 1) / memory.detuning**_BIAS_SLOWING
        # At first a bias is the plain mean of its estimates, as in a Kalman filter.
        rate = max(rate, 1 / (memory.steps + 2))
        biases, forecasts = [], []
        for i, (model, bias) in enumerate(zip(models, memory.biases, strict=True)):
            regressors = self._to_regressors[i].dot(histories[i]).reshape(3, -1)
            innovation, innovation_at_rest, innovation_of_bias = regressors.dot(model.innovation).tolist()
            effect = max(-innovation_of_bias, self._least_effects[i])
            change = rate * (innovation / effect - bias)
            if self._has_room(i, -change, now):
                bias += change
            # The blocks ahead disagree on where the output comes to rest, which would leave an offset. So each only
            # forecasts the departure from one equilibrium: the present output, under inputs that leave no innovation.
            # A fit in which a bias hardly shows cannot say what those inputs are, so the correction then fades out.
            trust = max(-innovation_of_bias / effect, 0.0)
            departure = np.array([1.0, -trust, bias - trust * innovation_at_rest / effect]).dot(regressors)
            forecasts.append(model.forecast.dot(departure) + trust * regressors.item(1, self._output_index))
            biases.append(bias)
        return tuple(biases), np.concatenate(forecasts)

    def _has_room(self, output: int, push: float, now: Present) -> bool:
        """Anti-windup: say whether any input can still move so as to push this output in the direction of `push`."""
        for i, direction in enumerate(self._directions[output]):
            room = now.u_max.item(i) - now.u.item(i) if push * direction > 0 else now.u.item(i) - now.u_min.item(i)
            if room > _SATURATED:
                return True
        return False


class MoveSuppression:
    """Makes a move cheap while an output has somewhere to go, and dear at rest or while the loop oscillates.

    `noise` and `strength` hold each controlled output's standard deviation and steady gain. The methods take a list for
    each such output: in `outputs` its past window, and in `paths` its setpoints from the present on.
    """

    def __init__(self, windows: Windows, noise: Array, strength: Array) -> None:
        self._stride = windows.stride
        self._noises: list[float] = noise.tolist()
        self._large_errors: list[float] = (_LARGE_ERROR * strength + _CLEAR_ERROR * noise).tolist()
        self._half_period = _HALF_PERIOD * (windows.past + windows.delay)

    def prices(self, outputs: list[list[float]], paths: list[list[float]], detuning: float) -> tuple[float, float]:
        """Return the factor on the price of a move, and the price of the error's slope, which damps an approach."""
        distance = 0.0  # This is how far the outputs are from rest, in standard deviations of the noise.
        error_size = 0.0  # This is the largest error, where 1 is the least that counts as large.
        for past, path, noise, large in zip(outputs, paths, self._noises, self._large_errors, strict=True):
            level = _mean(past[-_REST_STRIDES * self._stride :])
            error = abs(_mean(past[-self._stride :]) - path[0])
            distance = max(
                distance, (max(path) - level) / noise, (level - min(path)) / noise, error / noise - _REST_BAND
            )
            error_size = max(error_size, error / large)
        # `at_rest` falls smoothly from 1 to 0 with the distance, and takes the price from `_REST_PRICE` to `detuning`.
        at_rest = 1 / (1 + min(distance / _REST_BAND, _REST_PRICE) ** 3)
        move_price = detuning * (_REST_PRICE / detuning) ** at_rest
        damping = (_DAMPING_STRIDES * self._stride) ** 2 * (1 - 1 / (1 + error_size * error_size))
        return move_price, damping

    def detect_oscillation(
        self, memory: ControlMemory, outputs: list[list[float]], paths: list[list[float]], active: bool
    ) -> tuple[tuple[Crossings, ...], float]:
        """Return the new crossings and detuning. The loop oscillates when the plant is no longer as its data says."""
        detuning = memory.detuning ** (1 - 1 / (_DETUNING_STRIDES * self._stride))
        crossings = []
        for last, past, path, noise in zip(memory.crossings, outputs, paths, self._noises, strict=True):
            error = _mean(past[-self._stride :]) - path[0]
            if not active or abs(path[-1] - path[0]) > _CLEAR_ERROR * noise:
                # A crossing says nothing about the loop while something else drives the plant, or the setpoint moves.
                crossings.append(Crossings())
            elif abs(error) <= _CLEAR_ERROR * noise or error * last.side > 0:
                crossings.append(Crossings(last.side, last.samples + 1, last.quick))
            else:
                quick = last.quick + 1 if last.side and last.samples + 1 < self._half_period else 0
                crossings.append(Crossings(1 if error > 0 else -1, 0, quick))
                if quick >= _QUICK_CROSSINGS:
                    detuning = min(detuning * _DETUNING_STEP, _REST_PRICE)
        return tuple(crossings), detuning


class ReferenceGovernor:
    """Slows the approach to a setpoint above the data, where the plant may brake later than the predictor expects.

    It turns a jump into an exponential approach, and moves along with a ramp. `recorded` holds the controlled outputs
    in the data, and `y_max` their upper limits.
    """

    def __init__(self, recorded: Array, y_max: Array, horizon: int) -> None:
        self._top: Array = np.nanmax(recorded, axis=0)
        self._range = self._top - np.nanmin(recorded, axis=0)
        self._near_limit = self._top + _NEAR_LIMIT * (y_max - self._top)
        self._times = np.arange(horizon + 1)[:, None] / (_GOVERNOR_HORIZONS * horizon)

    def govern(self, setpoints: Array, start: Array) -> tuple[Array, Array]:
        """Return the setpoints r(k … k+horizon) to plan for, and the `start` of the next step's path."""
        if not np.count_nonzero(setpoints > self._top):
            return setpoints, self._top
        # Only the part of the way that lies above the data is slowed, and the more so the further above it ends.
        goal = setpoints.max(axis=0)
        ranges_above = np.where(goal > self._top, np.minimum((goal - self._top) / self._range, 1), 1)
        aim = np.where(goal >= self._near_limit, goal, setpoints)
        gap = np.maximum(aim[0] - np.maximum(start, self._top), 0)
        path = np.maximum(aim - gap * np.exp(-self._times / ranges_above), self._top)
        return np.minimum(setpoints, path), path[1]


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)
