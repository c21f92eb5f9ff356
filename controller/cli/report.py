"""`wdpc report`"""

import argparse
from pathlib import Path

from controller.cli.locate import find_records
from controller.cli.options import add_config, add_run_choice
from controller.errors import UserError

EXAMPLE = "wdpc report rig.toml report.html\nwdpc report rig.toml second.html --run 2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("file", metavar="FILE", type=Path, help="ends in .html")
    add_run_choice(parser)


def run(args: argparse.Namespace) -> int:
    if args.file.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"{args.file}: a report is an HTML file. End its name in .html.")

    from controller.outputs import claim, writing
    from controller.records.history import open_history
    from controller.report.document import render

    with writing(args.file, "report") as partial, open_history(find_records(args.config)) as history:
        chosen = history.run(args.run_id)
        page = render(history, chosen)
        claim(args.file, "report")
        partial.write_text(page, encoding="utf-8", errors="replace")
    print(f"wrote the report of run {chosen.id} to {args.file}")
    return 0
