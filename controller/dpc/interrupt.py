"""Makes sure that a Ctrl-C (SIGINT) during a solve still reaches the program. It relies on OSQP's internals.

OSQP replaces the signal's handler while it solves, and prints a line on a SIGINT. No setting stops either, and
a signal mask does not cover other threads. tests/dpc/test_interrupt.py fails if the library changes.
"""

import ctypes
import os
import signal
import sys
from typing import Any, cast

import osqp.ext_builtin

_NOTICE = "Solver interrupted"
# A SIGINT during the last iteration does not show in OSQP's status, but this function still reports it.
interrupted = getattr(ctypes.PyDLL(osqp.ext_builtin.__file__), "osqp_is_interrupted", int)


class PassOnInterrupt:
    """A context for one solve, which sends the process a SIGINT afterwards if OSQP has swallowed one.

    It also stands in for standard output, to drop OSQP's notice. Whatever other threads print passes through.
    """

    def __enter__(self) -> None:
        self._stream, sys.stdout = sys.stdout, self

    def __exit__(self, *_: object) -> None:
        if cast(object, sys.stdout) is self:
            sys.stdout = self._stream
        if interrupted():
            os.kill(os.getpid(), signal.SIGINT)

    def write(self, text: str) -> int:
        return len(text) if text.startswith(_NOTICE) else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
