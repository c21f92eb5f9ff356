"""The script that runs a user's plug-in or function. `process.py` starts it as `worker.py CONNECTION LIFELINE`.

Both arguments are file descriptors, and the job arrives pickled on standard input. The script forks at once. The child
builds the user's controller and answers the daemon's questions. The parent runs no user code, so it can never hang.
When the lifeline closes, as it does however the daemon ends, the parent kills the child and all that this has started.
"""

import contextlib
import ctypes
import faulthandler
import importlib
import inspect
import json
import linecache
import os
import pickle
import signal
import sys
import threading
import traceback
import types
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

# These are options of Linux's prctl(2): get a signal when the parent dies, and adopt orphaned descendants.
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
# If an answer holds more numbers than this, and more than the question did, only its shape is sent to the daemon.
_MOST_NUMBERS = 1000
# A traceback is cut to its last so many characters.
_LONGEST_TRACE = 8000


def main() -> None:
    connection, lifeline = map(int, sys.argv[1:])
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1)
    # The parent must outlive any signal that is sent to the whole service, so that it can clean up.
    signal.pthread_sigmask(signal.SIG_SETMASK, {signal.SIGTERM, signal.SIGINT, signal.SIGHUP})
    if child := os.fork():
        os.close(connection)
        _supervise(child, lifeline)
    os.close(lifeline)
    os.setpgid(0, 0)
    prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.set_inheritable(connection, False)
    # When processor time or memory runs short, the daemon must come before the plug-in.
    with contextlib.suppress(OSError):
        os.nice(max(-os.nice(0), 0))
        Path("/proc/self/oom_score_adj").write_text("1000")
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(Connection(connection), pickle.load(sys.stdin.buffer))


def _supervise(child: int, lifeline: int) -> NoReturn:
    """Wait for the child, kill whatever it leaves behind, and exit with its status, or with 128 plus its signal."""

    def kill_child_when_lifeline_closes() -> None:
        os.read(lifeline, 1)
        with contextlib.suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)

    threading.Thread(target=kill_child_when_lifeline_closes, daemon=True).start()
    pid, status = os.wait()
    while pid != child:
        pid, status = os.wait()
    with contextlib.suppress(OSError):
        os.killpg(child, signal.SIGKILL)
    # The child's orphans have become this process's children, even those that left its process group.
    while orphans := _children():
        for orphan in orphans:
            os.kill(orphan, signal.SIGKILL)
            os.waitpid(orphan, 0)
    code = os.waitstatus_to_exitcode(status)
    os._exit(code if code >= 0 else 128 - code)


def _children() -> list[int]:
    """Return the ids of this process's children."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            # The file reads "pid (name) state parent …", and the name may itself hold spaces and brackets.
            parent = int(stat.read_bytes().rpartition(b")")[2].split()[1])
            if parent == os.getpid():
                found.append(int(stat.parent.name))
    return found


def _serve(connection: Connection, job: dict[str, Any]) -> None:
    """Load the user's code, describe it to the daemon, and then answer each question with a call of it."""

    def send(message: dict[str, Any]) -> None:
        connection.send_bytes(json.dumps(message).encode())

    faulthandler.enable()
    try:
        found = _load(job)
        function, about = _build_controller(found, job) if "recording" in job else (found, {})
    except BaseException as error:
        send(_describe_failure(error, job))
        return
    send({"result": about})
    while True:
        arguments, deadline = connection.recv()
        if deadline:
            # A late step prints its stack, so that the log shows where it spends its time.
            faulthandler.dump_traceback_later(deadline)
        try:
            answer = {"result": _for_json(function(*arguments), max(_MOST_NUMBERS, arguments[0].size))}
        except BaseException as error:
            answer = _describe_failure(error, job)
        faulthandler.cancel_dump_traceback_later()
        send(answer)


def _load(job: dict[str, Any]) -> Callable[..., Any]:
    """Import the user's file or module, and return the class or function that the job names."""
    os.chdir(job["folder"])
    # The user's folder is searched last, so that a file there named controller.py or signal.py hides no library.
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
    found: Callable[..., Any] | None = getattr(module, job["name"], None)
    if not callable(found):
        raise ImportError(
            f"there is no {'class' if 'recording' in job else 'function'} {job['name']} in {job['source']}"
        )
    return found


def _build_controller(user_class: Callable[..., Any], job: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Construct a plug-in. Return its `step`, with its window lengths and whether it was given the whole rig."""
    takes_rig = False
    with contextlib.suppress(ValueError):  # A class that is compiled may have no signature.
        # A plug-in may have an option of that name, and then gets the option.
        takes_rig = "rig" in inspect.signature(user_class).parameters and "rig" not in job["options"]
    if takes_rig:
        controller = user_class(*job["whole_recording"], rig=job["rig"], **job["options"])
    else:
        controller = user_class(*job["recording"], **job["options"])
    if not callable(getattr(controller, "step", None)):
        raise TypeError(f"{job['name']} has no method step(u_past, y_past, reference)")
    windows = {name: _for_json(getattr(controller, name, None)) for name in ("past", "horizon")}
    return controller.step, windows | {"takes_rig": takes_rig}


def _for_json(value: Any, most_numbers: int = _MOST_NUMBERS) -> Any:
    """Convert a user's value for JSON: numbers and arrays become numbers and lists, and anything else short text."""
    import numpy as np

    if value is None or isinstance(value, str):
        return value and value[:100]
    with contextlib.suppress(Exception):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.tolist() if array.size <= most_numbers else f"an array of shape {array.shape}"
    return repr(value)[:100]


def _describe_failure(error: BaseException, job: dict[str, Any]) -> dict[str, Any]:
    """Describe an exception for the daemon: one line, the place in the user's code, and the user's traceback."""
    trace = traceback.TracebackException.from_exception(error)
    trace.stack[:] = [
        frame for frame in trace.stack if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    user_frames = [frame for frame in trace.stack if frame.filename == job["source"]] or trace.stack
    return {
        "error": " ".join("".join(trace.format_exception_only()).split())[:300],
        "place": f"{Path(user_frames[-1].filename).name}, line {user_frames[-1].lineno}" if user_frames else "",
        "trace": "".join(trace.format()).rstrip()[-_LONGEST_TRACE:] if user_frames else "",
    }


if __name__ == "__main__":
    main()
