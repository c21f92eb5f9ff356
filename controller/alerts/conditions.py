"""The conditions of the daemon that are worth an alert, with the words that are sent when each begins and ends.

The daemon asks for these in every cycle. A function returns None while its condition does not hold.
"""

from controller.faults import Code, Fault, reworded
from controller.loop.alarms import Condition

# A daemon that was restarted after a crash counts as running steadily again once it has finished this many cycles.
STEADY = 60

# A fallback is reported once it has lasted both this many seconds and this many cycles. A shorter one is a glitch.
_FALLBACK_SECONDS = 30.0
_FALLBACK_CYCLES = 5

# A fault that tends to come and go is reported as over only after this many cycles without it.
_CLEAR_CYCLES = 10


def trip(cause: str) -> Condition:
    """The rig has tripped, and stays so until an operator resets it."""
    text = (
        f"tripped: {cause.rstrip('.')}. Control has stopped. Look at the rig, and once the cause has gone, "
        "clear the trip with `wdpc reset`."
    )
    return Condition(reworded(cause, text), "the trip has been reset", calm=0, level="error")


def safe_write(cause: str) -> Condition:
    """The device has not taken the safe values, so nothing says that the pump has stopped."""
    text = (
        "the pump may still be running: the safe values could not be written. Go and check the pump, and cut its "
        f"power if it runs. The cause: {cause}"
    )
    return Condition(Fault(Code.SAFE_WRITE_FAILED, text), "the device takes writes again", calm=0, level="error")


def fallback(reason: str, cycles: int, sample_time: float) -> Condition | None:
    """The controller has had no usable plan for the last `cycles` cycles. `reason` says what it does instead."""
    if cycles < _FALLBACK_CYCLES or cycles * sample_time < _FALLBACK_SECONDS:
        return None
    text = f"the controller has had no usable plan for a long time, and is {reason}. `wdpc status` shows the rig."
    return Condition(text, "the fallback is over", calm=_CLEAR_CYCLES)


def recording(problem: str) -> Condition:
    """The records cannot be written, or were found damaged."""
    return Condition(problem, "records are being written again", calm=_CLEAR_CYCLES)


def restart(last_ending: str, crashes: int, cycle: int) -> Condition | None:
    """The daemon has only just started, after this many crashes in a row. `last_ending` describes the latest."""
    if not crashes or cycle >= STEADY:
        return None
    count = f" That makes {crashes} crashes in a row." if crashes > 1 else ""
    text = (
        f"restarted after a crash: {last_ending}.{count} "
        "Check the rig with `wdpc status`, and look for the cause in the log."
    )
    return Condition(text, "the daemon runs steadily again", calm=0)


def worth_repeating(crashes: int) -> bool:
    """Whether to send an alert for this restart.

    A daemon that keeps crashing restarts every few seconds, so only the 1st, 2nd, 4th, 8th and so on are sent.
    """
    return crashes.bit_count() == 1  # A power of two has exactly one bit set.
