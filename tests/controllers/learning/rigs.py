"""The paper's plant, and two tours of it that the tests share."""

from functools import cache

from benchmarks.learning import Runs
from tests.rigs import recorded


@cache
def runs():
    return Runs(*recorded())


@cache
def toured(count):
    """The last of so many tours, and what has been learnt by its end."""
    return runs().after(toured(count - 1)[1] if count > 1 else None, count)


def told(trace, kind="learning"):
    return " ".join(event.text for _, event in trace.events if event.kind == kind)
