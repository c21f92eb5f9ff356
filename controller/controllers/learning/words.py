"""What the operator is told about learning."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from controller.config.model import Config
from controller.controllers.learning.learnt import Learnt
from controller.controllers.learning.refit import Result

SUMMARY = "learnt"  # the kind of the events that give `text`


class Notice(NamedTuple):
    """A line for the log and the records."""

    kind: str
    level: Literal["info", "warning"]
    text: str


def figures(config: Config, outputs: Sequence[str], learnt: Learnt, refused: int) -> dict[str, Any]:
    """For `wdpc status --json`. `text` says the same in words."""
    errors: list[list[float]] = np.sqrt(learnt.squares / learnt.batches).tolist() if learnt.batches else [[], []]
    error, without = (dict(zip(outputs, each, strict=False)) for each in errors)
    count, gains = len(learnt.rows.ticks), dict(zip(config.actuators, learnt.gain.tolist(), strict=True))
    parts = [f"{count:,} samples learnt from this rig's runs" if count else "no samples learnt yet"]
    for name in error:
        now, alone = (
            f"{float(f'{each[name]:.2g}'):g} {config.sensors[name].unit}".strip() for each in (error, without)
        )
        parts.append(f"forecasts of {name} miss by {now}, against {alone} on the data file alone")
    parts += [f"{name} has {gain:.0%} of its recorded effect" for name, gain in gains.items() if gain != 1]
    parts += ["the data file is out of date, and `wdpc collect` would renew it"] * learnt.outdated
    parts += [f"refits refused in this run: {refused}"] * bool(refused)
    shown = {"samples": count, "error": error, "error_without": without, "gains": gains, "refused": refused}
    return shown | {"text": "; ".join(parts)}


def changes(config: Config, before: Learnt, result: Result) -> list[Notice]:
    if result.afresh:
        return [
            Notice("learning", "warning", "what was learnt does not fit the rig any more, so learning starts afresh")
        ]
    if (result.learnt.gain == before.gain).all():
        return []
    if (result.learnt.gain == 1).all():
        return [Notice("learning", "info", "the rig responds as in its data file again")]
    text = (
        f"the rig responds differently to {' or '.join(config.actuators)}, so older data gives way. "
        "If nobody changed it, look for a worn pump, a leak or a sensor that drifts"
    )
    return [Notice("learning", "warning", text)]
