"""`wdpc tune`"""

import argparse
import json
import sys
from dataclasses import replace
from typing import Any

from controller.cli.options import add_config
from controller.config.load import load_config
from controller.errors import UserError

EXAMPLE = """\
wdpc tune rig.toml
wdpc tune rig.toml --prefer calm
wdpc tune rig.toml --sim --scheduler tcp://127.0.0.1:8786"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--prefer", choices=("tight", "calm"), default="tight", help="tight tracking (the default) or a calm pump")
    add("--sim", action="store_true", help="search on the rig of [sim], and not on the model fitted to the data")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers, and not on this machine")


def run(args: argparse.Namespace) -> int:
    from controller.data.load import load_data
    from controller.study.tune import tune

    config = load_config(args.config)
    if not config.controller.weighs_data:
        raise UserError(
            f"{config.path}: {config.controller.name} has no settings that tune could pick. "
            'Use preset = "rig" or "paper", with no plugin.'
        )
    data = load_data(config)
    for notice in data.notices:
        print(notice, file=sys.stderr)
    if args.sim and not config.sim.model_fields_set:
        from controller.study.fit import fit_simulator

        print("There is no [sim] table, so the simulator is fitted to the data, as by `wdpc fit`.", file=sys.stderr)
        fitted = fit_simulator(config, data)
        print(*(f"warning: {doubt}\n" for doubt in fitted.doubts), sep="", end="", file=sys.stderr)
        config = replace(config, sim=fitted.table)
    tuned = tune(config, data, calm=args.prefer == "calm", sim=args.sim, scheduler=args.scheduler)
    print(*tuned.notes, f"Put this in place of the [controller] table of {config.path}:", sep="\n", file=sys.stderr)
    kept = config.controller.model_dump(exclude_unset=True, exclude_none=True)
    print("[controller]")
    for key, value in (kept | tuned.settings).items():
        print(f"{key} = {_as_toml(value)}")
    return 0


def _as_toml(value: Any) -> str:
    if isinstance(value, float) and value >= 1e4 and float(f"{value:.0e}") == value:
        return f"{value:.0e}".replace("e+0", "e")
    # TOML spells numbers, lists and text as JSON does, as long as text is not escaped to ASCII.
    return json.dumps(value, ensure_ascii=False)
