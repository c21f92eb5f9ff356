"""The commands that show a rig in a browser: `wdpc report` for a recorded run, and `wdpc ui` for a running one.

Each imports its own heavy modules inside its function, so that neither waits for those of the other.
"""

import argparse
from contextlib import suppress
from pathlib import Path

from controller.cli.options import add_config, add_run_choice
from controller.cli.records import find_records
from controller.config.load import load_config
from controller.config.model import Config
from controller.daemon.client import signposted
from controller.errors import JobError, UserError
from controller.files import claim, writing
from controller.records.history import open_history


def define_report(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc report rig.toml report.html\nwdpc report rig.toml second.html --run 2"
    add_config(parser)
    parser.add_argument("file", metavar="FILE", type=Path, help="the report to write; its name ends in .html")
    add_run_choice(parser)
    parser.set_defaults(run=_write_report)


def _write_report(args: argparse.Namespace) -> int:
    if args.file.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"{args.file}: a report is an HTML file. End its name in .html.")

    from controller.report.run_report import render_run_report

    with writing(args.file, "report") as partial, open_history(find_records(args.config)) as history:
        run = history.run(args.run_id)
        report = render_run_report(history, run)
        claim(args.file, "report")
        partial.write_text(report, encoding="utf-8", errors="replace")
    print(f"wrote the report of run {run.id} to {args.file}")
    return 0


def define_ui(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc ui rig.toml   # then open the address that it prints"
    add_config(parser)
    parser.add_argument(
        "--port", metavar="N", type=_port, default=8350, help="on 127.0.0.1; 0 picks a free one (default: 8350)"
    )
    parser.set_defaults(run=_serve_page)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def _serve_page(args: argparse.Namespace) -> int:
    config = _config_in_force(args.config)

    from controller.ui.server import serve

    serve(config, args.port)
    return 0


def _config_in_force(path: Path) -> Config:
    """Return the configuration that the daemon runs with, or that of the file if no daemon is running.

    The page and its Stop button must work even if the file has been changed or broken since the daemon started.
    """
    with suppress(JobError, UserError), open_history(signposted(path)) as history:
        if run := next(history.latest_first(), None):
            return run.config()
    return load_config(path)
