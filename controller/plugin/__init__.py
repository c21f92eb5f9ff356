"""Private: runs a user's controller in a process of its own."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.build import build_planner
from controller.loop.planner import Planner


@contextmanager
def open_planner(
    config: Config, data: Dataset | None, log: Callable[..., None], stopping: Callable[[], object] = bool
) -> Iterator[Planner | None]:
    """The configured preset or plug-in; None without data. Raises UserError if it cannot be built.

    `log(level, text, kind=…)` gets what a plug-in prints and raises, on any thread. `stopping` cuts its start short.
    """
    if not (data and config.controller.plugin):
        yield build_planner(config, data) if data else None
        return
    from controller.plugin.planner import PluginPlanner

    with closing(PluginPlanner(config, data, log, stopping)) as planner:
        yield planner
