"""Writing from a thread, so that a slow disk or a blocked pipe can never hold up a control cycle.

The records, the saved state, what was learnt and the log are all written this way.
"""

import threading
from collections.abc import Callable

_DISK_PATIENCE = 8.0  # Seconds that the end of a run waits for a slow disk.


class BackgroundWriter:
    """Calls `write` on a thread of its own: at once, whenever it is woken, and a last time when it is closed.

    `write` returns the seconds after which it wants to be called again in any case, or None if it does not.
    """

    def __init__(self, name: str, write: Callable[[], float | None]) -> None:
        self._write = write
        self._closing = False
        self._woken = threading.Event()
        # Python does not wait for a daemon thread at exit, so a write that hangs cannot keep the process alive.
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        """Ask for a write as soon as possible, without waiting for it."""
        self._woken.set()

    def close(self, patience: float = _DISK_PATIENCE) -> bool:
        """Ask for the last write, wait at most `patience` seconds for it, and return whether it has ended."""
        self._closing = True
        self.wake()
        self._thread.join(patience)
        return not self._thread.is_alive()

    def _work(self) -> None:
        while True:
            # Both flags are handled before the write, so that a change during the write leads to another one.
            self._woken.clear()
            is_last = self._closing
            pause = self._write()
            if is_last:
                return
            self._woken.wait(pause)
