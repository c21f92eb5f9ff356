"""Turns each `[campaign.NAME]` table that has a `sweep` into one controller for each combination of its values."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

from controller.config.model import CampaignTable, ControlTable, SweepPoint
from controller.config.problems import Problems

# The sweeps of one file may make this many controllers. At three runs of ten minutes each, they take over ten days.
MOST_COMBINATIONS = 500

# A swept key that begins with this is one of a plug-in's `options`.
_OPTION = "options."


def expand_sweeps(
    tables: Mapping[str, CampaignTable], shared: ControlTable, problems: Problems
) -> tuple[dict[str, ControlTable], dict[str, SweepPoint]]:
    """Return every controller of the campaign, and the combination of each that a sweep has made. Raises UserError.

    Each controller is completed with the keys of `shared`, which is `[controller]`. Both results are by its name,
    such as "ours lambda_w=100". The records find a run's controller by that name, so its form must never change.
    """
    sweeps = _checked_sweeps(tables, problems)
    controllers, points = {}, {}
    for table_name, sweep in sweeps.items():
        stated = tables[table_name].model_dump(exclude_unset=True, exclude={"sweep"})
        if any(key.startswith(_OPTION) for key in sweep):
            stated["options"] = shared.overridden(ControlTable.model_validate(stated)).options or {}
        for combination in itertools.product(*sweep.values()):
            values = dict(zip(sweep, combination, strict=True))
            name = " ".join([table_name, *(f"{key}={value_text(value)}" for key, value in values.items())])
            if name in controllers:
                problems.add(f"campaign.{table_name}", f"{name!r:.100} comes twice; remove a value, or rename a table")
            controllers[name] = shared.overridden(ControlTable.model_validate(_with_values(stated, values)))
            if values:
                points[name] = SweepPoint(table_name, values)
    problems.raise_any()
    return controllers, points


def value_text(value: Any) -> str:
    """Write a swept value for a controller's name or a table's cell."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)


def _checked_sweeps(tables: Mapping[str, CampaignTable], problems: Problems) -> dict[str, dict[str, list[Any]]]:
    """Return each table's lists of values by their keys. The combinations are counted before any is made."""
    sweeps, count = {}, 0
    for name, table in tables.items():
        where, sweep = f"campaign.{name}.sweep", dict(table.sweep)
        if isinstance(sweep.get("options"), dict):  # TOML reads `options.gain = [1, 2]` as a table within the sweep.
            options = sweep.pop("options")
            sweep |= {_OPTION + key: values for key, values in options.items()}
        for key, values in sweep.items():
            if not (isinstance(values, list) and values):
                problems.add(f"{where}.{key}", "must list one or more values, such as [0, 100, 1300]")
        problems.raise_any()

        count += math.prod(map(len, sweep.values())) if sweep else 0
        if count > MOST_COMBINATIONS:
            problems.add(where, f"a campaign may sweep {MOST_COMBINATIONS} combinations at most; list fewer values")
            problems.raise_any()
        for key, values in sweep.items():
            if table.plugin and key not in ControlTable.model_fields and not key.startswith(_OPTION):
                problems.add(f"{where}.{key}", f"unknown key; for the plug-in's argument, write {_OPTION}{key:.100}")
            for value in values:
                problems.validate(ControlTable, where, _with_values({}, {key: value}))
        sweeps[name] = sweep
    problems.raise_any()
    return sweeps


def _with_values(stated: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a table with the swept values in place of its own."""
    keys = stated | {key: value for key, value in values.items() if not key.startswith(_OPTION)}
    options = {key.removeprefix(_OPTION): value for key, value in values.items() if key.startswith(_OPTION)}
    return keys | {"options": keys.get("options", {}) | options} if options else keys
