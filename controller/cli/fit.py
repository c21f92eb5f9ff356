"""The command `wdpc fit`, which prints a `[sim]` table that makes the simulator behave like the recorded rig.

The table goes to standard output, so that it can be appended to the configuration. All else goes to standard error.
"""

import argparse
import json
import sys
from pathlib import Path

from controller.cli.options import add_config


def define_fit(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc fit rig.toml >> rig.toml\nwdpc fit rig.toml --validate monday.csv --json"
    add_config(parser)
    parser.add_argument(
        "--validate", metavar="FILE", type=Path, help="judge the fit on this file (default: the end of the data)"
    )
    parser.add_argument("--json", action="store_true", help="print the table, the errors and the warnings as JSON")
    parser.set_defaults(run=_fit)


def _fit(args: argparse.Namespace) -> int:
    # These are slow to import, and `wdpc fit --help` does not need them.
    from controller.config.load import load_config
    from controller.data.load import load_data, load_for
    from controller.study.fit import fit_and_validate
    from controller.study.fit_table import as_toml

    config = load_config(args.config)
    data = load_data(config)
    validation = load_for(config, [args.validate]).data if args.validate else None
    result = fit_and_validate(config, data, validation)

    for notice in data.notices + (validation.notices if validation else ()):
        print(f"notice: {notice}", file=sys.stderr)
    for name, error in result.fitted_errors.items():
        unit = f" {config.sensors[name].unit}".rstrip()
        errors = f"{error:.3g}{unit} on the fitted data"
        if name in result.validation_errors:
            validated = f"{result.validation_errors[name]:.3g}{unit} on {result.validated_on}"
            errors = f"{validated}, which it was not fitted to, and {errors}"
        print(f"{name}: the simulator's error (rms) is {errors}.", file=sys.stderr)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)

    if args.json:
        answer = {
            "sim": result.fitted.keys,
            "rmse": result.validation_errors,
            "rmse_fitted": result.fitted_errors,
            "validated_on": result.validated_on,
            "warnings": result.warnings,
        }
        print(json.dumps(answer, indent=2))
        return 0
    if config.sim.model_fields_set:
        print(f"Put this in place of the [sim] table of {config.path}:", file=sys.stderr)
    if not config.text.endswith("\n"):
        print()  # If the table is appended to the configuration, its heading must not join that file's last line.
    print(as_toml(result.fitted.keys, result.fitted.comments), end="")
    return 0
