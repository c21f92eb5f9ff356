"""Runs the many simulations of a search on every core, or on a Dask cluster, and shows their progress."""

import itertools
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import joblib

from controller.errors import JobError, UserError
from controller.progress import Progress

# A scheduler on the lab's network answers at once or not at all, so it is given only this many seconds.
_CONNECT_TIMEOUT = 10

Item = TypeVar("Item")
Result = TypeVar("Result")


def grid(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Return every combination of the axes' values. The first combination has each axis's first value."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def run_in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], label: str, scheduler: str | None = None
) -> list[Result]:
    """Return `work(item)` for every item, in the items' order.

    Args:
        work: The function to call. It is pickled, and so are the items and the results.
        items: Its arguments.
        label: What to call this work in the progress report on standard error.
        scheduler: The address of a Dask scheduler whose workers should do it. By default this machine's cores do.
    """
    print(f"{label}: {len(items)} {'run' if len(items) == 1 else 'runs'}", file=sys.stderr, flush=True)
    results = []
    with _workers(scheduler, len(items)), closing(Progress(label, "runs")) as progress:
        # Ctrl-C reaches every process of the group. Workers that start now ignore it, and so print no tracebacks.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            coming = joblib.Parallel(return_as="generator")(joblib.delayed(work)(item) for item in items)
        finally:
            signal.signal(signal.SIGINT, handler)
        for result in coming:
            results.append(result)
            progress.update(len(results), len(items))
    return results


@contextmanager
def _workers(scheduler: str | None, jobs: int) -> Iterator[None]:
    """Point joblib at a process for each core that has a job to do, or at the Dask scheduler."""
    if scheduler is None:
        with joblib.parallel_config("loky", n_jobs=max(min(jobs, joblib.cpu_count()), 1), inner_max_num_threads=1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise UserError("a Dask scheduler needs Dask: install it with `pip install 'dask[distributed]'`") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT)
    except ValueError as error:
        raise UserError(f"{scheduler!r} is not a scheduler's address ({error}); write it as tcp://HOST:PORT") from None
    except OSError:
        raise JobError(f"no Dask scheduler answers at {scheduler}; check the address, and that it runs") from None
    with client, joblib.parallel_config("dask", n_jobs=-1):
        yield
