"""`wdpc fit`"""

import argparse
import json
import sys
from pathlib import Path

from controller.cli.options import add_config
from controller.config.load import load_config

EXAMPLE = "wdpc fit rig.toml >> rig.toml\nwdpc fit rig.toml --validate monday.csv --json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--validate", metavar="FILE", type=Path, help="judge the fit on this file (default: the end of the data)")
    add("--json", action="store_true", help="print the table, the errors and the warnings as JSON")


def run(args: argparse.Namespace) -> int:
    from controller.data.load import load_data, load_for
    from controller.study.fit import judge
    from controller.study.fit_table import as_toml

    config = load_config(args.config)
    data = load_data(config)
    validation = load_for(config, [args.validate]).data if args.validate else None
    judged = judge(config, data, validation)
    lines = [f"notice: {notice}" for notice in data.notices + (validation.notices if validation else ())]
    for name, seen in judged.seen.items():
        unit = f" {config.sensors[name].unit}".rstrip()
        error = judged.unseen.get(name)
        unseen = "" if error is None else f"{error:.3g}{unit} on {judged.unseen_data}, which it was not fitted to, and "
        lines.append(f"{name}: the free-run error (rms) is {unseen}{seen:.3g}{unit} on the fitted data.")
    lines += [f"warning: {warning}" for warning in judged.warnings]
    if config.sim.model_fields_set and not args.json:
        lines.append(f"Put this in place of the [sim] table of {config.path}:")
    print(*lines, sep="\n", file=sys.stderr)
    if args.json:
        result = {"sim": judged.fitted.keys, "rmse": judged.unseen, "rmse_fitted": judged.seen}
        print(json.dumps(result | {"validated_on": judged.unseen_data, "warnings": judged.warnings}, indent=2))
    else:
        # Appended to a file whose last line is open, the heading would join that line.
        print("\n" * (not config.text.endswith("\n")) + as_toml(judged.fitted.keys, judged.fitted.remarks))
    return 0
