"""The entry point of `wdpc`: it runs the chosen command, and turns a failure into a message and an exit status."""

import io
import os
import pkgutil
import sys
from collections.abc import Sequence

from controller.cli import say
from controller.cli.arguments import parse_arguments
from controller.errors import JobError, UserError, with_path


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names (by default, the process's own arguments), and return its exit status."""
    # Our matrices are small, so more BLAS threads would only add jitter. numpy reads these when it is first imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A rig's name or a unit may hold a letter that the terminal's encoding lacks, which must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")

    args = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        exit_status = int(pkgutil.resolve_name(f"controller.cli.{args.handler}")(args))
        sys.stdout.flush()
    except (UserError, JobError) as error:
        message = str(error)
        config_path = getattr(args, "config", None)
        if config_path and config_path.is_file():
            message = with_path(message, config_path)
        say(f"error: {message}")
        return error.exit_status
    except KeyboardInterrupt:
        say("interrupted")
        return 1
    except BrokenPipeError:
        # The reader of our output has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        cause = error.strerror or error
        say(f"error: {place}{cause}. Check the path, its permissions and the disk.")
        return 1
    return exit_status
