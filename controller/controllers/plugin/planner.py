"""The planner that stands for a user's plug-in, whose `step` runs in another process."""

from collections.abc import Callable
from types import SimpleNamespace

from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import NoPlan, Proposal, Query
from controller.controllers.plugin.user_code import UserCode
from controller.controllers.step_planner import StepPlanner, recording
from controller.data.dataset import Dataset
from controller.errors import UserError


class PluginPlanner(StepPlanner):
    """Starts the configured plug-in, or raises UserError. `open_planner` describes the arguments, and closes it."""

    def __init__(self, config: Config, data: Dataset, log: Callable[..., None], stopping: Callable[[], object]) -> None:
        table = config.controller
        sensors, left_out = presets.planned_sensors(config, data)
        # Only the worker may look at the user's constructor, so it gets both recordings and chooses.
        self._code = code = UserCode(
            config,
            "plugin",
            config.deadline,
            log,
            stopping,
            options=table.options or {},
            recording=recording(data, config.controlled),
            whole_recording=recording(data, sensors),
            rig=_describe_rig(config, sensors),
        )
        try:
            super().__init__(config, code, code.about["past"], code.about["horizon"])
        except ValueError as error:
            code.close()
            raise UserError(f"{code.where} cannot be used: {error}") from None
        self.settings = {"plugin": table.plugin} | self.settings
        if code.about["takes_rig"]:
            self.outputs, self.notices = sensors, left_out
            self.settings["outputs"] = list(sensors)
        if code.sha256:
            self.settings["sha256"] = code.sha256
        if "preset" in table.model_fields_set and config.entrant is None:
            self.notices += (f'the plug-in {table.plugin} runs in place of preset = "{table.preset}"',)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        """Ask the plug-in. Raises NoPlan if it is late, fails, or answers with something other than a command."""
        try:
            return super().plan(query)
        except ValueError as error:
            raise NoPlan(f"the plug-in's {error}") from None

    def close(self) -> None:
        """End the plug-in's process for good."""
        self._code.close()


def _describe_rig(config: Config, sensors: tuple[str, ...]) -> SimpleNamespace:
    """Return the argument `rig` of a plug-in's constructor. A limit that a sensor does not have is infinite."""
    limits = presets.limits(config, sensors)
    return SimpleNamespace(
        sample_time=config.rig.sample_time,
        sensors=sensors,
        actuators=tuple(config.actuators),
        u_min=limits.u_min,
        u_max=limits.u_max,
        y_min=limits.y_min,
        y_max=limits.y_max,
    )
