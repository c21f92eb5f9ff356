"""Guards one sensor and its tank. `Guards` keeps a `SensorMonitor` for each sensor, and calls it in every cycle.

`predict` runs the tank's models on the commands that were written. `observe` accepts or refuses the new reading, and
runs the checks on it. `limit` then lowers the next commands as far as this tank needs. The checks themselves are in
`signal` and in `controller.tank`.
"""

import math
from typing import NamedTuple

from controller.arrays import Values
from controller.config.model import Config
from controller.guards import signal
from controller.guards.signal import LastReading, RecentValues
from controller.tank import observer, online_identification, response_check, surplus
from controller.tank.guard_parameters import GuardParameters
from controller.tank.observer import LevelBounds
from controller.tank.online_identification import RunLog
from controller.tank.outlook import TankOutlook
from controller.tank.overflow import filter_commands
from controller.tank.response_check import FULL_WITHOUT_MODEL, Standstill
from controller.tank.surplus import WaterBalance
from controller.tank.upper_tank import FREE_FILLING


class Findings(NamedTuple):
    """What the checks make of one reading. Each field is a fault or an empty string."""

    refusal: str = ""  # The reading is impossible, and is not used.
    warning: str = ""
    trip: str = ""


class NewModel(NamedTuple):
    """The result of fitting a monitor's log, which may arrive some cycles after the fit began."""

    log: RunLog  # This is the log as it was fitted, with the fit noted in it.
    parameters: GuardParameters
    bounds: LevelBounds | None  # This is the new model's observer after that log. It is None if the old one goes on.


class SensorMonitor(NamedTuple):
    """All that the guards remember of one sensor. It is never changed: each method returns a new one.

    Attributes:
        parameters: The tank's models, and the thresholds of the checks.
        bounds: The observer's estimate of the level, with a lower and an upper bound.
        last: The last reading that was believed, for the check of jumps.
        recent: The sensor's recent noise and repeats, for the check of a frozen sensor.
        still: What has happened since the reading last moved, for the check that the level responds to the pumps.
        balance: The water that the model does not explain, by which the overflow filter tightens.
        log: The rows of this run. They are kept only while the model is being identified.
    """

    parameters: GuardParameters
    bounds: LevelBounds
    last: LastReading
    recent: RecentValues
    still: Standstill
    balance: WaterBalance
    log: RunLog | None

    @classmethod
    def start(
        cls, parameters: GuardParameters, log: RunLog | None, lowest: float, highest: float, upper_tank_share: float
    ) -> "SensorMonitor":
        """Return the monitor before the first reading, for a level that lies between `lowest` and `highest`.

        The tank above it is known to hold at least `upper_tank_share` of its limit.
        """
        bounds = observer.start(parameters, highest, upper_tank_share)
        bounds = bounds._replace(lower=observer.lower_bound(parameters, lowest))
        still = Standstill(math.nan, bounds.estimate, 0.0)
        return cls(parameters, bounds, LastReading(highest, gap=True), RecentValues(), still, WaterBalance(), log)

    def predict(self, commands: Values, sample_time: float, *, maybe_stopped: bool) -> "SensorMonitor":
        """Run the models on for one cycle. `maybe_stopped` means that the device may have stopped the pumps."""
        parameters, balance = self.parameters, self.balance
        bounds = observer.predict(parameters, self.bounds, commands, maybe_stopped=maybe_stopped)
        still = response_check.predict(parameters, self.still, commands)
        # Without readings, nothing shows that a surplus of water lasts.
        if not self.last.interrupted:
            balance = surplus.add_cycle(parameters, balance, bounds.estimate, bounds.disturbance, sample_time)
        # A lasting surplus makes the filter assume stronger pumps. During identification, the next fit sees to that.
        if parameters.has_model and parameters.filter_limit < math.inf and not self.log:
            parameters = surplus.tighten(parameters, balance)
        return SensorMonitor(parameters, bounds, self.last, self.recent, still, balance, self.log)

    def observe(self, raw: float, commands: Values, *, resting: bool) -> tuple["SensorMonitor", Findings]:
        """Take in a reading, which is NaN if there is none. `resting` means that nobody wants the pumps to run."""
        parameters, last, log = self.parameters, self.last, self.log
        reading = max(raw, parameters.empty_level)
        refusal = "" if math.isnan(raw) else signal.check_jump(parameters, last, self.bounds, raw)
        if log:
            log = online_identification.add_row(
                log, parameters, commands, math.nan if refusal else raw, self.still.move
            )
        if refusal:
            return self._replace(last=last._replace(refused=(*last.refused, reading)), log=log), Findings(refusal)
        if math.isnan(raw):
            return self._replace(last=last._replace(gap=True), log=log), Findings()

        recent = signal.add_value(parameters, self.recent, raw)
        if 0 < recent.repeats < parameters.sensor_properties.interval:
            # A slow sensor is repeating its old value, which says nothing new.
            return self._replace(recent=recent, log=log), Findings()

        bounds, balance = self._corrected(reading)
        # `step` is the reading's change per cycle. `unbroken` counts the run's readings, but is 0 after a lost one.
        step = 0.0 if last.gap else (reading - last.level) / (1 + len(last.refused))
        unbroken = 0 if last.interrupted else last.believed
        still = response_check.follow(parameters, self.still, bounds, reading, step, unbroken)
        still, no_response = _judge_standstill(parameters, still, bounds, recent, commands, resting=resting)
        # The higher of the last two readings is judged, so that one low spike does not trip the rig.
        warning, missing_water = response_check.check_residual(
            parameters, bounds, max(reading, reading - step), commands
        )
        trip = signal.check_frozen(parameters, recent) or no_response or missing_water
        last = LastReading(reading, step, last.believed + 1)
        return SensorMonitor(parameters, bounds, last, recent, still, balance, log), Findings("", warning, trip)

    def _corrected(self, reading: float) -> tuple[LevelBounds, WaterBalance]:
        """Return the observer and the water balance after a believed reading."""
        parameters, bounds, last = self.parameters, self.bounds, self.last
        if last.interrupted and abs(reading - parameters.expected_reading(bounds.estimate)) > parameters.noise_band:
            bounds = observer.resynchronise(
                parameters, bounds, reading, after_gap=last.gap, first_reading=not last.believed
            )
        corrected = observer.correct(parameters, bounds, reading, last.level)
        balance = surplus.add_correction(parameters, self.balance, bounds.estimate.level, corrected.estimate.level)
        return corrected, balance

    def limit(self, wanted: Values) -> tuple[Values, str]:
        """Return the commands that the overflow filter passes for this tank, and why they are less than `wanted`."""
        return filter_commands(self.parameters, self.bounds, self.still, self.balance, self.last.believed, wanted)

    def reset_refusal(self) -> str:
        """Return why a trip may not be reset. On a healthy rig whose pumps are off, this soon becomes empty."""
        frozen = signal.check_frozen(self.parameters, self.recent)
        return frozen or response_check.reset_refusal(self.parameters, self.still)

    def after_reset(self) -> "SensorMonitor":
        """Begin the checks afresh. The overflow filter forgets nothing."""
        lower = observer.lower_bound(self.parameters, self.bounds.estimate.level)
        return self._replace(bounds=self.bounds._replace(lower=lower), still=self.still.restarted())

    def is_fit_due(self) -> bool:
        """Say whether the model is being identified, and should be fitted again now."""
        return bool(self.log and online_identification.is_fit_due(self.log, self.parameters, self.bounds, self.still))

    def fit(self, config: Config) -> NewModel:
        """Fit the model to the log. This can take over a second, so the daemon calls it on a thread."""
        assert self.log
        log, parameters = online_identification.refit(config, self.log, self.parameters, self.still)
        if parameters is self.parameters or not (parameters.has_model or self.parameters.has_model):
            return NewModel(log, parameters, None)
        return NewModel(log, parameters, online_identification.observe_rows(parameters, log.rows, 0, None))

    def adopt(self, new: NewModel) -> "SensorMonitor":
        """Put a fit in force, and bring its observer up to date with the rows that were logged while it ran."""
        fitted_rows = len(new.log.rows)
        if not self.log or len(self.log.rows) < fitted_rows:
            # The log has ended or started again in the meantime.
            return self
        log = new.log._replace(rows=self.log.rows, still_rows=self.log.still_rows, has_risen=self.log.has_risen)
        parameters, still = new.parameters, self.still
        if new.bounds is None:
            return self._replace(parameters=parameters, log=log)
        bounds = online_identification.observe_rows(parameters, log.rows, fitted_rows, new.bounds)
        if parameters.tank != self.parameters.tank:
            # The standstill check's own state belongs to the old model. If the model has been given up, the check
            # goes on from the highest level that is possible.
            unseen = bounds.estimate
            if not parameters.has_model:
                unseen = parameters.tank.steady_state_at(min(bounds.highest_level, parameters.trip_level))
            still = still._replace(unseen=unseen, disturbance=bounds.disturbance, peak_while_stopped=-math.inf)
        return self._replace(parameters=parameters, bounds=bounds, still=still, log=log)

    def outlook(self) -> TankOutlook:
        """Sum up how this tank stands, for an experiment that must choose its next commands."""
        parameters, bounds, still = self.parameters, self.bounds, self.still
        bottom = parameters.tank.bottom
        # Just after the reading has moved, the standstill check's level includes the water that is still on its way.
        # `coming_level` is raised further, by the share that is kept free for the water in an upper tank.
        coming = still.unseen.level if still.readings <= 2 else still.mean_reading
        at_bottom = still.mean_reading < parameters.empty_level + parameters.max_residual / 2
        return TankOutlook(
            name=parameters.name,
            sensor=parameters.sensor,
            controlled=parameters.controlled,
            reading=self.last.level,
            noise_band=parameters.noise_band,
            empty_level=parameters.empty_level,
            low_level=parameters.empty_level + parameters.max_residual,
            moved=bool(still.move),
            reads_empty=parameters.controlled and still.readings > 1 and at_bottom,
            dosing=bool(still.doses),
            coming_level=bottom + (coming - bottom) / FULL_WITHOUT_MODEL,
            tank=parameters.tank if parameters.has_model else None,
            identified=parameters.is_identified,
            flow_margin=parameters.flow_margin,
            state=bounds.estimate,
            disturbance=bounds.disturbance,
            time_constant=parameters.tank.time_constant(parameters.trip_level),
            near_rim=bounds.highest_level > parameters.filter_limit - parameters.max_residual,
            upper_tank_filling=observer.upper_tank_share(parameters, bounds) > FREE_FILLING,
            level_allowed_by_upper_tank=parameters.level_allowed_by_upper_tank,
            fault=online_identification.fault_in_log(self.log, parameters) if self.log else "",
        )


def _judge_standstill(
    parameters: GuardParameters,
    still: Standstill,
    bounds: LevelBounds,
    recent: RecentValues,
    commands: Values,
    *,
    resting: bool,
) -> tuple[Standstill, str]:
    """Run the standstill check where it applies. Return its new state, and a fault if the rig must trip."""
    if signal.may_be_at_top(parameters, recent):
        # A reading at the top of its scale cannot rise, so it is not expected to.
        return Standstill(still.mean_reading, bounds.estimate, bounds.disturbance, still.side, still.readings), ""
    if not parameters.must_respond or still.readings == 1:
        return still, ""
    if resting:
        return response_check.excuse(still), ""
    may_be_empty = signal.may_be_empty(parameters, recent)
    return response_check.judge(parameters, still, bounds, commands, may_be_empty=may_be_empty)
