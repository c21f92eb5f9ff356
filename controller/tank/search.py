"""Searches for the simplest model that follows a recording.

Every model has the basic parts: pumps with dead bands, a delay and two tanks. The search is forward selection. It tries
each optional part that the model lacks, such as a lag or a spill, adds the one that helps most, and repeats that until
no part lowers the cost significantly. The cost is the fit's sum of squared errors, in which outliers count for less.
A part is written as the names of its unknowns, such as `("fade", "warming")`. The empty part `()` stands for another
starting point with no new unknown.

The daemon and `wdpc fit` use the same search, with different `SearchRules`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.tank.equations import Tank
from controller.tank.free_run import LEVEL, SENSED_LEVEL, FreeRun
from controller.tank.gain_loss import start_with_likeliest_loss
from controller.tank.least_squares import MOST_STEPS, solve
from controller.tank.parameters import GAIN_LOSS, PRIMING
from controller.tank.sensor_properties import FEWEST_READINGS, NOISE_PEAK

# A fall in cost is significant if it exceeds this many times the fit's variance. That is 3.5 standard errors.
SIGNIFICANT = 12
# A model is clearly better than another if it leaves less than this share of the other's cost.
CLEARLY_BETTER = 0.6

# The errors are white if the Box-Pierce statistic of their first twelve autocorrelations is under this, as that of
# white noise is 99 times in 100.
_WHITE = 26.0
# Errors in a few successive rows must pass this higher threshold to count, because the worst of many places is judged.
_SIGNIFICANT_BURST = 1.5 * SIGNIFICANT

# The first guess of the time in which an empty hose fills is this many samples. The cost has a kink at each whole
# number, so the guess lies between two.
_FIRST_PRIME = 2.5

# These unknowns describe an upper tank that runs over.
_SPILL = ("spill", "spill_share")


class SearchRules(NamedTuple):
    """How hard a search tries, and how readily it adds a part.

    Attributes:
        trial_steps: The solver's steps in which a part must show its worth.
        final_steps: The solver's steps for the part that is chosen.
        most_cost_left: The share of the cost that a part may leave. The fall in cost must also be significant.
        most_cost_left_if_lowering: The same for a part that lowers the modelled level above the recorded ones. An
            overflow filter that wrongly believed in such a part would let too much water in.
        tries_gain_loss: Whether the sensor may come to show a smaller share of the level during the recording.
        tries_curved_sensor: Whether the reading may be a curved function of the level.
    """

    trial_steps: int
    final_steps: int
    most_cost_left: float
    most_cost_left_if_lowering: float
    tries_gain_loss: bool
    tries_curved_sensor: bool


# The daemon's model must be quick to fit, and must hold beyond the recorded levels.
CAUTIOUS = SearchRules(
    trial_steps=8,
    final_steps=MOST_STEPS,
    most_cost_left=1.0,
    most_cost_left_if_lowering=CLEARLY_BETTER,
    tries_gain_loss=True,
    tries_curved_sensor=False,
)
# `wdpc fit` makes a simulator, which should follow the recording as closely as it can. The `[sim]` table that it writes
# has no key for a sensor that loses gain.
THOROUGH = SearchRules(
    trial_steps=10,
    final_steps=2 * MOST_STEPS,
    most_cost_left=0.95,
    most_cost_left_if_lowering=0.95,
    tries_gain_loss=False,
    tries_curved_sensor=True,
)


def search(start: FreeRun, rules: SearchRules) -> FreeRun:
    """Return the fit with every optional part that the recording calls for added to those of `start`."""
    fits = [start]
    while not is_noise_alone(fits[-1]) and (trial := _best_trial(fits[-1], rules)):
        fits.append(solve(trial, rules.final_steps))
    best = fits[-1]
    if "loss" in start.free or "loss" not in best.free:
        return best
    # The loss of gain may have stood in for parts that came after it, so it must also beat a search without it.
    before_loss = [fit for fit in fits if "loss" not in fit.free][-1]
    without_loss = search(before_loss, rules._replace(tries_gain_loss=False))
    is_needed = best.cost < without_loss.cost - SIGNIFICANT * best.variance
    return best if is_needed and _has_evidence(GAIN_LOSS, best) else without_loss


def _best_trial(fit: FreeRun, rules: SearchRules) -> FreeRun | None:
    """Fit each candidate briefly, and return the best of those that earn their place, if any does."""
    best, best_rank = None, np.inf
    for part, start in _candidates(fit, rules):
        # The solver gives up early on a part that cannot earn its place, or cannot catch up with the best so far.
        goal = min(_cost_to_beat(fit, part, start.tank, fit.variance, rules), best_rank + SIGNIFICANT * fit.variance)
        trial = solve(start, rules.trial_steps, goal)
        if trial.cost >= _cost_to_beat(fit, part, trial.tank, trial.variance, rules):
            continue
        # Two candidates win a close contest. One is a better start that needs no new part. The other is the sensor's
        # lag, which is the safe lag to believe in, since it puts the water ahead of the reading.
        is_favoured = part in ((), ("sensor_lag",))
        rank = trial.cost - SIGNIFICANT * trial.variance if is_favoured else trial.cost
        if rank < best_rank and _has_evidence(part, trial):
            best, best_rank = trial, rank
    return best


def _cost_to_beat(fit: FreeRun, part: tuple[str, ...], tank: Tank, variance: float, rules: SearchRules) -> float:
    """Return the cost under which a trial of this part, which has led to `tank`, improves enough on `fit`."""
    # A tank that widens or runs over, and a pump whose curve flattens, all predict less of a rise beyond the data.
    is_lowering = part in (("flare",), _SPILL, ("rim",)) or (part == ("curve",) and tank.curve < 1)
    share_left = rules.most_cost_left_if_lowering if is_lowering else rules.most_cost_left
    return min(share_left * fit.cost, fit.cost - SIGNIFICANT * variance)


def _has_evidence(part: tuple[str, ...], run: FreeRun) -> bool:
    """Whether a part rests on enough samples. With few, a rim only clips one peak, and a loss only follows a spike."""
    data, space = run.problem.data, run.problem.space
    if part == ("rim",):
        is_at_rim = run.states[LEVEL] >= run.tank.rim - 1e-6 * data.span  # The margin allows for rounding.
        return bool(is_at_rim.sum() >= FEWEST_READINGS)
    if part == GAIN_LOSS:
        half_lost_at = round((space.value(run.x, "loss_from") + space.value(run.x, "loss_until")) / 2)
        sound_readings = int(np.sum((data.wet & data.exact)[:half_lost_at]))
        return 1 + data.sensor.interval * (sound_readings - 1) >= FEWEST_READINGS
    return True


def is_noise_alone(run: FreeRun) -> bool:
    """Whether the errors of a run are white noise, both as a whole and in every few successive rows."""
    errors = run.errors[run.problem.data.exact]
    energy = errors @ errors
    covariances = np.array([errors[lag:] @ errors[:-lag] for lag in range(1, FEWEST_READINGS + 1)])
    is_white = len(errors) * (covariances @ covariances) <= _WHITE * energy**2
    bursts = np.convolve(errors, np.ones(FEWEST_READINGS)) ** 2 / FEWEST_READINGS
    return bool(is_white and bursts.max() <= _SIGNIFICANT_BURST * energy / len(errors))


def _candidates(fit: FreeRun, rules: SearchRules) -> Iterator[tuple[tuple[str, ...], FreeRun]]:
    """Yield the unknowns of each part that the fit lacks, with a run from which to try it."""
    # The cost has a gradient in these unknowns even while their parts are off, so the trials start from the fit itself.
    parts: list[tuple[str, ...]] = [("curve",), ("fade", "warming"), ("flare",)]
    if rules.tries_curved_sensor:
        parts.append(("level_curve",))
    if rules.tries_gain_loss and "loss" not in fit.free and (start := start_with_likeliest_loss(fit)):
        yield GAIN_LOSS, start
    for part in parts:
        if part[0] not in fit.free:
            yield part, replace(fit, free=(*fit.free, *part))
    for part, tank in _changed_tanks(fit):
        if set(part).isdisjoint(fit.free):
            yield part, fit.problem.run(fit.problem.space.to_vector(tank, like=fit.x), (*fit.free, *part))


def _changed_tanks(run: FreeRun) -> Iterator[tuple[tuple[str, ...], Tank]]:
    """Yield each part in which the cost has no gradient while it is off, with a tank in which it is switched on."""
    tank, data, mean_level = run.tank, run.problem.data, run.problem.space.mean_level

    # Until a lag has been fitted, the delay stands in for it, so the lag is taken out of the delay. It starts at
    # no less than a tenth of the upper tank's time constant, and no less than 0.3 samples.
    upper_time = tank.upper_time_constant(mean_level)
    lag = max(min(tank.delay, upper_time / 2), 0.1 * upper_time, 0.3)
    yield ("pump_lag",), tank._replace(pump_lag=lag, delay=max(tank.delay - lag, 0))
    yield ("sensor_lag",), tank._replace(sensor_lag=lag, delay=max(tank.delay - lag, 0))

    running = np.any(tank.pump_flows(list(data.u)), axis=0)
    if not np.all(running & data.wet):
        yield PRIMING, tank._replace(prime=_FIRST_PRIME)
        # Under a slow ramp, so brief a priming loses too little water to show. A longer one is then tried as well.
        wait_for_water = data.wet.argmax() - np.argmax(running) - tank.delay
        longer_prime = float(wait_for_water // 2 + 0.5)
        if longer_prime > _FIRST_PRIME:
            yield PRIMING, tank._replace(prime=longer_prime)

    # The highest reading is turned into a level through the modelled sensor, which may be curved.
    top_reading = data.sensor.highest - NOISE_PEAK * data.sensor.jitter
    top_level = float(np.interp(top_reading, np.sort(run.readings), np.sort(run.states[SENSED_LEVEL])))
    # A spill is tried from a flow in the upper half of the recorded ones, with most of its water caught.
    spill = 0.9 * (tank.drain(mean_level) + tank.drain(top_level)) / 2
    yield _SPILL, tank._replace(spill=spill, spill_share=0.8)
    yield ("rim",), tank._replace(rim=top_level)

    if swapped := tank.with_time_constants_swapped(mean_level):
        yield (), swapped
        # A slow upper tank that spills at the highest flows cannot be reached from the other order in small steps.
        yield _SPILL, swapped._replace(spill=swapped.drain(top_level), spill_share=0.0)


def fit_both_orders(fit: FreeRun) -> tuple[FreeRun, FreeRun | None]:
    """Also fit the model with its two time constants exchanged.

    The readings of the lower tank hardly show which tank is the slower, but that decides how full the upper one gets.

    Returns:
        The fit to believe, and the fit of the other order unless the recording rules that out.
    """
    space = fit.problem.space
    swapped = fit.tank.with_time_constants_swapped(space.mean_level)
    if not swapped:
        return fit, None
    margin = SIGNIFICANT * fit.variance
    start = fit.problem.run(space.to_vector(swapped, like=fit.x), fit.free)
    other = solve(start, goal=fit.cost + margin)
    if other.cost < fit.cost - margin:
        return other, None
    # A fit that slides back to the first order has not ruled the other out. It is repeated with the upper tank's time
    # constant fixed.
    if _upper_is_slower(other) == _upper_is_slower(fit):
        held = replace(start, free=tuple(name for name in fit.free if name != "upper_time"))
        other = solve(held, goal=fit.cost + margin)
    return fit, other if other.cost < fit.cost + margin else None


def _upper_is_slower(run: FreeRun) -> bool:
    level = run.problem.space.mean_level
    return run.tank.upper_time_constant(level) > run.tank.time_constant(level)
