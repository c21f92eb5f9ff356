"""The plug-in's side, run as a script: `worker.py CONNECTION LIFELINE`, with its job pickled on standard input.

It forks at once. The child runs the user's code. The parent runs none, so it is always free to end the child and all
that this has started when the lifeline closes, as it does however the daemon ends.
"""

import contextlib
import ctypes
import faulthandler
import importlib
import json
import linecache
import os
import pickle
import signal
import sys
import threading
import traceback
import types
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_MOST_NUMBERS = 1000  # in an answer; of a larger one only the shape is told
_LONGEST_TRACE = 8000  # characters


def main() -> None:
    connection, lifeline = map(int, sys.argv[1:])
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signal.pthread_sigmask(signal.SIG_SETMASK, {signal.SIGTERM, signal.SIGINT, signal.SIGHUP})
    if child := os.fork():
        os.close(connection)
        _guard(child, lifeline)
    os.close(lifeline)
    os.setpgid(0, 0)
    prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.set_inheritable(connection, False)
    with contextlib.suppress(OSError):  # when time or memory runs short, the daemon comes first
        os.nice(max(-os.nice(0), 0))
        Path("/proc/self/oom_score_adj").write_text("1000")
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(Connection(connection), pickle.load(sys.stdin.buffer))


def _guard(child: int, lifeline: int) -> NoReturn:
    """Exits with the child's status, or with 128 and its signal."""

    def watch() -> None:
        os.read(lifeline, 1)
        with contextlib.suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    while (ended := os.wait())[0] != child:
        pass
    with contextlib.suppress(OSError):
        os.killpg(child, signal.SIGKILL)
    # Its orphans have become this process's children, even those that left its group.
    while orphans := _children():
        for orphan in orphans:
            os.kill(orphan, signal.SIGKILL)
            os.waitpid(orphan, 0)
    code = os.waitstatus_to_exitcode(ended[1])
    os._exit(code if code >= 0 else 128 - code)


def _children() -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(stat.parent.name))
    return found


def _serve(connection: Connection, job: dict[str, Any]) -> None:
    def send(message: dict[str, Any]) -> None:
        connection.send_bytes(json.dumps(message).encode())

    faulthandler.enable()
    try:
        controller = _build(job)
        sizes = {name: _plain(getattr(controller, name, None)) for name in ("past", "horizon")}
    except BaseException as error:
        send(_failure(error, job))
        return
    send({"result": sizes})
    while True:
        arguments, patience = connection.recv()
        if patience:  # then the log shows where a late step stands
            faulthandler.dump_traceback_later(patience)
        try:
            answer = {"result": _plain(controller.step(*arguments))}
        except BaseException as error:
            answer = _failure(error, job)
        faulthandler.cancel_dump_traceback_later()
        send(answer)


def _build(job: dict[str, Any]) -> Any:
    os.chdir(job["folder"])
    # Last, so that a user's controller.py or signal.py hides no library.
    sys.path += [job["folder"] if job["code"] is None else str(Path(job["source"]).parent), *job["search"]]
    sys.dont_write_bytecode = True
    if job["code"] is None:
        module = importlib.import_module(job["source"])
    else:
        module = sys.modules["_plugin"] = types.ModuleType("_plugin")
        module.__file__ = path = job["source"]
        # The file may be edited during the run, and a traceback must show the lines that ran.
        linecache.cache[path] = 0, None, job["code"].decode(errors="replace").splitlines(keepends=True), path
        exec(compile(job["code"], path, "exec"), vars(module))
    if not callable(maker := getattr(module, job["name"], None)):
        raise ImportError(f"there is no class {job['name']} in {job['source']}")
    controller = maker(*job["recording"], **job["options"])
    if not callable(getattr(controller, "step", None)):
        raise TypeError(f"{job['name']} has no method step(u_past, y_past, reference)")
    return controller


def _plain(value: Any) -> Any:
    """Numbers as JSON holds them, and anything else as text. The daemon unpickles nothing that comes from here."""
    import numpy as np

    if value is None or isinstance(value, str):
        return value and value[:100]
    with contextlib.suppress(Exception):
        if (array := np.asarray(value)).dtype.kind in "biuf":
            return array.tolist() if array.size <= _MOST_NUMBERS else f"an array of shape {array.shape}"
    return repr(value)[:100]


def _failure(error: BaseException, job: dict[str, Any]) -> dict[str, Any]:
    trace = traceback.TracebackException.from_exception(error)
    trace.stack[:] = [
        frame for frame in trace.stack if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    own = [frame for frame in trace.stack if frame.filename == job["source"]] or trace.stack
    return {
        "error": " ".join("".join(trace.format_exception_only()).split())[:300],
        "place": f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else "",
        "trace": "".join(trace.format()).rstrip()[-_LONGEST_TRACE:] if own else "",
    }


if __name__ == "__main__":
    main()
