"""The entry point of `wdpc`: it lists the commands, runs the chosen one, and turns a failure into a message.

The module that holds the command NAME has a function `define_NAME(parser)`. That function adds the command's arguments,
puts an example in `parser.epilog`, and calls `parser.set_defaults(run=...)` with the function that does the work and
returns the exit status.

Only the chosen command's module is imported. Loading numpy and pydantic takes most of a second, which an operator who
wants to stop the pump should not have to wait. For the same reason, commands import heavy modules inside functions.
"""

import argparse
import importlib
import io
import os
import sys
import textwrap
from collections.abc import Sequence

from controller.errors import JobError, UserError, with_path

# For each command, this gives the module that defines it and its summary, in the order in which `--help` lists them.
COMMANDS = {
    "demo": ("controller.cli.demo", "Run the whole job against a simulated rig"),
    "init": ("controller.cli.bring_up", "Write a commented configuration and a service file"),
    "sim": ("controller.cli.sim", "Serve a simulated rig at the configuration's address"),
    "probe": ("controller.cli.probe", "Read every channel and diagnose the link, without writing"),
    "calibrate": ("controller.cli.bring_up", "Set each tank's sensor up against a ruler"),
    "collect": ("controller.cli.collect", "Excite the rig and record the data file"),
    "check": ("controller.cli.study", "Say whether data will do for control"),
    "fit": ("controller.cli.fit", "Fit the simulator to the data, and print its [sim] table"),
    "tune": ("controller.cli.study", "Pick the controller's settings"),
    "test": ("controller.cli.scenarios", "Run scenarios on the simulator, and pass or fail each"),
    "run": ("controller.cli.operate", "Control the rig"),
    "status": ("controller.cli.operate", "Show what the daemon is doing, and why"),
    "set": ("controller.cli.operate", "Change a setpoint, give it back to the schedule, or set an actuator"),
    "mode": ("controller.cli.operate", "Ask for auto, manual or off"),
    "reset": ("controller.cli.operate", "Clear a trip whose cause has gone"),
    "forget": ("controller.cli.operate", "Discard what the controller has learnt from its runs"),
    "safe": ("controller.cli.safe", "Write every actuator's safe value"),
    "alert": ("controller.cli.operate", "Send a trial alert"),
    "ui": ("controller.cli.report", "Serve the operator's page"),
    "runs": ("controller.cli.records", "List the recorded runs"),
    "export": ("controller.cli.records", "Write a run as .csv or .mat"),
    "report": ("controller.cli.report", "Write a run as one HTML file"),
    "replay": ("controller.cli.records", "Compute a run again and compare the commands"),
    "campaign": ("controller.cli.campaign", "Run several controllers through the schedule, and compare them"),
    "compare": ("controller.cli.study", "Run the paper's study of DeePC, select-DPC and weight-DPC"),
    "hil": ("controller.cli.bring_up", "Run an acceptance trial on a device, after asking"),
}

_EPILOG = """\
example:
  wdpc demo

exit status:
  0 done; 1 the job failed; 2 wrong usage, configuration or data; 3 ended tripped"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names (by default, the process's own arguments), and return its exit status."""
    # Our matrices are small, so more BLAS threads would only add jitter. numpy reads these when it is first imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A rig's name or a unit may hold a letter that the terminal's encoding lacks, which must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")

    words = list(sys.argv[1:] if argv is None else argv)
    args = None
    try:
        args = build_parser(words[0] if words else "").parse_args(words)
        exit_status = int(args.run(args))
        sys.stdout.flush()
    except (UserError, JobError) as error:
        message = str(error)
        config_path = getattr(args, "config", None)
        if config_path and config_path.is_file():
            message = with_path(message, config_path)
        print(f"error: {message}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader of our output has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        cause = error.strerror or error
        print(f"error: {place}{cause}. Check the path, its permissions and the disk.", file=sys.stderr)
        return 1
    return exit_status


def build_parser(chosen: str) -> argparse.ArgumentParser:
    """Return a parser that lists every command, but knows the arguments of the `chosen` one alone."""
    keep_line_breaks = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="wdpc",
        description="Control a tank rig from recorded data, by weight-DPC.",
        epilog=_EPILOG,
        formatter_class=keep_line_breaks,
    )
    if chosen not in COMMANDS:  # Looking the version up would slow every command down.
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=f"wdpc {version('weight-dpc')}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=f"{summary}.", formatter_class=keep_line_breaks
        )
        if name == chosen:
            define_command = getattr(importlib.import_module(module_name), f"define_{name}")
            define_command(subparser)
            subparser.epilog = "example:\n" + textwrap.indent(subparser.epilog or "", "  ")
    return parser
