"""Says when cycles run: at whole multiples of the period from the first one, so that no error adds up."""

import math
import time


def uptime() -> float:
    """Read the cycles' clock, in seconds. Unlike `time.monotonic`, it runs on during a suspend, as the water does."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Schedule:
    """Tick k is due at `start` + k × `period`, by the clock of `uptime`. In lockstep the period is 0."""

    def __init__(self, period: float, start: float) -> None:
        self._period = period
        self._start = start

    def tick(self, last: int, now: float) -> int:
        """Return the tick after `last` that is nearest to `now`. Any ticks between are missed, and never made up."""
        if not self._period:
            return last + 1
        return max(last + 1, math.floor((now - self._start) / self._period + 0.5))

    def wait(self, last: int, now: float) -> float:
        """Return the seconds until the next cycle that can still begin within half a period of its time."""
        return max(0.0, self._start + self.tick(last, now) * self._period - now)

    def lateness(self, tick: int, now: float) -> float:
        """Return the seconds by which a cycle that begins `now` is late."""
        return now - self._start - tick * self._period if self._period else 0.0
