"""The actuators' own limits, which hold for every command whoever proposes it: range, rate and `minimum`."""

import math
from collections.abc import Iterable

from controller.arrays import Values
from controller.config.model import Config


class Bounds:
    """Applies those limits to one command for each actuator. `safe` holds the actuators' safe values."""

    def __init__(self, config: Config) -> None:
        self._actuators = list(config.actuators.values())
        self.safe = tuple(actuator.safe for actuator in self._actuators)
        self._largest_moves = [(each.max_rate or math.inf) * config.rig.sample_time for each in self._actuators]

    def pulse(self, wanted: Iterable[float], debts: Values) -> tuple[Values, Values]:
        """Turn a command below a pump's `minimum` into pulses of that minimum, whose average is the command.

        As in a sigma-delta modulator, what one cycle gives too little or too much is carried to the next as a debt.
        Returns the commands and the new debts.
        """
        commands, new_debts = [], []
        for value, debt, actuator in zip(wanted, debts, self._actuators, strict=True):
            safe, minimum = actuator.safe, actuator.minimum
            if minimum is not None and safe < value < minimum:
                pulse = minimum if value + debt > (safe + minimum) / 2 else safe
                commands.append(pulse)
                new_debts.append(float(value) + debt - pulse)
            else:
                commands.append(value)
                new_debts.append(0.0)
        return tuple(commands), tuple(new_debts)

    def limit(self, wanted: Iterable[float], last: Values, range_share: float = math.inf) -> Values:
        """Clip each command to its range, and its move from `last` to the rate limit and to `range_share` of the range.

        A step across the gap below a `minimum` is always allowed, or a rate limit would never let the pump start.
        """
        commands = []
        for value, before, actuator, rate_move in zip(wanted, last, self._actuators, self._largest_moves, strict=True):
            if not math.isfinite(value):
                raise ArithmeticError(f"a command came out as {value}")
            low, high = actuator.range
            move = min(rate_move, range_share * (high - low))
            command = min(max(float(value), before - move), before + move)
            command = min(max(command, low), high)
            if actuator.minimum is not None and command < actuator.minimum:
                command = actuator.minimum if value >= actuator.minimum else actuator.safe
            commands.append(command)
        return tuple(commands)

    def disturbance_in(self, commands: Values, added: Values) -> Values:
        """Return how much of `commands` is a disturbance, if `added` was put in before the overflow filter.

        What the filter cuts counts against the controller's own command, until that is at the end of its range.
        """
        parts = []
        for command, extra, actuator in zip(commands, added, self._actuators, strict=True):
            low, high = actuator.range
            own = min(max(command - extra, low), high)
            parts.append(round(command - own, 12))  # Rounding keeps −2 from being recorded as −2.0000000000000004.
        return tuple(parts)

    def without_trickle(self, commands: Values) -> Values:
        """Replace a command that the overflow filter has cut to below `minimum` by the safe value.

        Rounding it up to the minimum would pump more water than the filter allowed.
        """
        return tuple(
            actuator.safe if actuator.minimum is not None and command < actuator.minimum else command
            for command, actuator in zip(commands, self._actuators, strict=True)
        )
