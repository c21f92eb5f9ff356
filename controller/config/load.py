"""Turns a configuration file into a `Config`, or refuses it. The whole file is checked before anything touches a rig.

The checks come in three rounds, and each relies on the one before it: first every number and text on its own, then
each table against its model, and last the rules that span several tables. A round reports all the mistakes it finds.
"""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from controller.config.links import check_links, read_links
from controller.config.model import Actuator, Config, Sensor
from controller.config.problems import Problems, nearest
from controller.config.source import PATH_REMEDY, parse_toml, read_text
from controller.config.tables import (
    PRESET_OF_KEY,
    AlertsTable,
    CampaignTable,
    CollectTable,
    ControlTable,
    GuardsTable,
    RigTable,
    ScenarioTable,
    SweepPoint,
    value_text,
)
from controller.errors import printable
from drivers import ConfigTable
from drivers.channel import Interlock
from sim.settings import SimTable

# These give the model of each table. A file has one of each in the first group, and any number of those in the second,
# as in [sensors.NAME]. Links are in neither, because their model depends on their type.
_SINGLE_TABLES: dict[str, type[ConfigTable]] = {
    "rig": RigTable,
    "controller": ControlTable,
    "collect": CollectTable,
    "guards": GuardsTable,
    "alerts": AlertsTable,
    "sim": SimTable,
}
_NAMED_TABLES: dict[str, type[ConfigTable]] = {
    "sensors": Sensor,
    "actuators": Actuator,
    "interlocks": Interlock,
    "campaign": CampaignTable,
    "test": ScenarioTable,
}

# This gives the same models under their headings, as a user writes them.
TABLE_MODELS = {f"[{name}]": model for name, model in _SINGLE_TABLES.items()}
TABLE_MODELS |= {f"[{name}.NAME]": model for name, model in _NAMED_TABLES.items()}

# Every export has these columns beside those of the channels, so no channel may take one of their names.
_EXPORT_COLUMNS = ("time", "mode", "reason", "solve_ms")

# The size of any number but 0 must lie between these. Then products of a few settings neither overflow nor vanish.
_SMALLEST_NUMBER = 1e-15
_LARGEST_NUMBER = 1e15

# Tables and lists may nest this many levels deep, which is twice what any key needs.
_MAX_NESTING = 10

# The sweeps of one file may make this many controllers. At three runs of ten minutes each, they take over ten days.
MOST_COMBINATIONS = 500

# A swept key that begins with this is one of a plug-in's `options`.
_OPTION = "options."


def load_config(path: Path) -> Config:
    """Read and check the configuration file at `path`. Raises UserError, with a line for each mistake."""
    return parse_config(read_text(path), path)


def parse_config(text: str, path: Path, *, recorded: bool = False) -> Config:
    """Check the text of a configuration. Raises UserError, with a line for each mistake.

    Args:
        text: The TOML text.
        path: The file that messages name, and from whose folder relative paths start. It need not exist.
        recorded: Whether the text was stored with an earlier run. Such a run must always open, so the limits on
            single numbers and texts, and on the sizes of faults, are not applied to it.
    """
    tables = parse_toml(text, path)
    problems = Problems(path, TABLE_MODELS)
    if not recorded:
        _check_values(tables, problems)
        problems.raise_any()

    config = _validate_tables(tables, text, path, problems)

    _check_channel_names(config, problems)
    for each in (config, *map(config.entering, config.campaign)):
        check_controller(each, problems)
    _check_guards(config, problems)
    if not recorded:
        _check_fault_sizes(config, problems)
    check_links(config.links, config.wiring, problems)
    problems.raise_any()
    return config


def _check_values(value: Any, problems: Problems, keys: tuple[str, ...] = (), depth: int = 0) -> None:
    """Walk through the tables, and note each absurd number and each name or text that cannot be shown as it is."""
    match keys:
        case ("alerts", "command") | ("controller", "options") | ("campaign", _, "options") | ("sim", "seed"):
            return  # These values are only handed on, so wdpc neither shows them nor computes with them.
    if depth > _MAX_NESTING:
        problems.add(".".join(keys), "its brackets or keys nest too deeply; give a plain value")
    elif isinstance(value, dict):
        for key, inner in value.items():
            if not (key.strip() and key.isprintable()):
                problems.add(".".join((*keys, key)), "a name must be printable text, on one line")
            _check_values(key, problems, (*keys, key))
            _check_values(inner, problems, (*keys, key), depth + 1)
    elif isinstance(value, list):
        for inner in value:
            _check_values(inner, problems, keys, depth + 1)
    elif problem := _problem_with_value(value):
        problems.add(".".join(keys), problem)


def _problem_with_value(value: Any) -> str:
    if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
        # A letter from a Windows code page was lost in reading. The text would now name another folder or column.
        return "holds a letter that could not be read. Save the file as UTF-8, and check that letter."
    if isinstance(value, str) and printable(value) != value:
        # The usual cause is a Windows path: in "logs\tank.csv", TOML reads \t as a tab.
        return f"holds a line break or a control character, which a backslash can make. Remove it. {PATH_REMEDY}"
    if isinstance(value, int | float) and (
        0 < abs(value) < _SMALLEST_NUMBER or _LARGEST_NUMBER < abs(value) < math.inf
    ):
        return f"a number must be 0, or from {_SMALLEST_NUMBER:g} to {_LARGEST_NUMBER:g} in size; give the real value"
    return ""


def _validate_tables(tables: dict[str, Any], text: str, path: Path, problems: Problems) -> Config:
    """Check each table against its model. Raises UserError if any has a mistake."""
    known_names = ["link", "links", *_SINGLE_TABLES, *_NAMED_TABLES]
    for name, value in tables.items():
        if name not in known_names:
            kind = "table" if isinstance(value, dict) else "key above the first table"
            guess = nearest(name, known_names)
            problems.add(name, f"unknown {kind}; did you mean [{guess}]?{problems.hint_for_misplaced(name)}")

    checked: dict[str, Any] = {"links": read_links(tables, problems)}
    for name, model in _NAMED_TABLES.items():
        is_needed = name in ("sensors", "actuators") or tables.get(name)
        checked[name] = problems.validate_each(model, name, tables.get(name)) if is_needed else {}
    for name, model in _SINGLE_TABLES.items():
        checked[name] = problems.validate(model, name, tables.get(name, {}))
    problems.raise_any()

    checked["campaign"], checked["swept"] = _expand_sweeps(checked["campaign"], checked["controller"], problems)
    return Config(path, text, **checked)


def _expand_sweeps(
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


def _check_channel_names(config: Config, problems: Problems) -> None:
    """Each channel becomes a column of an export, so its name must differ from every other column's, in any case."""
    taken = dict.fromkeys(_EXPORT_COLUMNS, "a column of every export")
    taken |= {f"{name}_ref".casefold(): f"the column of {name}'s setpoint" for name in config.controlled}
    taken |= {f"{name}_disturbance".casefold(): f"the column of {name}'s disturbance" for name in config.disturbed}
    for kind in ("sensors", "actuators", "interlocks"):
        for name in getattr(config, kind):
            if name.casefold() in taken:
                problems.add(f"{kind}.{name}", f"this name is already {taken[name.casefold()]}; choose another")
            taken[name.casefold()] = f"that of {kind}.{name}"


def check_controller(config: Config, problems: Problems) -> None:
    """Check the keys of the controller that `config` runs, which may be one of a campaign's."""
    table, controller = config.controller_table, config.controller
    if config.deadline >= config.rig.sample_time:
        problems.add(
            f"{table}.deadline",
            f"{config.deadline:g} s leaves no time to read and write; keep it below rig.sample_time",
        )
    has_plugin = any(each.plugin for each in (controller, *config.campaign.values()))
    if controller.options and not has_plugin:
        problems.add(
            f"{table}.options", 'these are a plug-in\'s arguments; add plugin = "mine.py:Mine", or remove them'
        )
    if controller.learn and controller.name != "rig":
        problems.add(f"{table}.learn", f'only preset = "rig" can learn, and this is "{controller.name}"; remove learn')
    for key, preset in PRESET_OF_KEY.items():
        # A key of `[controller]` may be meant for the campaign's controllers that inherit it.
        users = [controller, *config.campaign.values()] if config.entrant is None else [controller]
        if getattr(controller, key) is not None and all(each.name != preset for each in users):
            problems.add(
                f"{table}.{key}", f'only preset = "{preset}" uses it, and this is "{controller.name}"; set that preset'
            )


def _check_guards(config: Config, problems: Problems) -> None:
    """Refuse a threshold so wide that its guard would in effect be off."""
    limit = max(sensor.range[1] - sensor.range[0] for sensor in config.sensors.values()) / 2
    for key in ("max_jump", "max_residual"):
        threshold = getattr(config.guards, key)
        if threshold is not None and threshold > limit:
            problems.add(f"guards.{key}", f"it would let any fault pass; keep it within {limit:g}, half the range")


def _check_fault_sizes(config: Config, problems: Problems) -> None:
    schedules = {"sim": config.sim.faults} | {f"test.{name}": table.faults for name, table in config.test.items()}
    for name, faults in schedules.items():
        for index, fault in enumerate(faults):
            if problem := fault.size_problem():
                problems.add(f"{name}.faults[{index}].size", problem)
