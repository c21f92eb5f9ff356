"""`wdpc campaign`"""

import argparse
import math
import sys
from pathlib import Path

from controller.cli.options import add_config, add_pace, positive_integer
from controller.cli.pumping import load_for_pumping
from controller.daemon.signals import hold_signals
from controller.errors import JobError

EXAMPLE = """\
wdpc campaign rig.toml --repeats 4 --out tuesday
wdpc campaign rig.toml --lockstep   # against `wdpc sim --lockstep`"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--repeats", metavar="N", type=positive_integer, default=3, help="runs of each controller (default: 3)")
    add("--out", metavar="DIR", type=Path, help="for the results, or to go on with (default: campaign, beside CONFIG)")
    add_pace(parser)


def run(args: argparse.Namespace) -> int:
    # Each controller may name its own data, and the campaign refuses one that has none.
    config, speed = load_for_pumping(args, has_data=lambda _: True)

    from controller.experiment import Tripped, how_to_reset, refuse_if_tripped
    from controller.progress import duration
    from controller.study.campaign.report import cautions, summary
    from controller.study.campaign.runner import Campaign

    campaign = Campaign(config, args.repeats, folder := args.out or config.folder / "campaign")
    if left := len(campaign.missing):
        refuse_if_tripped(config)
        seconds = campaign.cycles_left * config.rig.sample_time / speed
        length = f", which take about {duration(seconds)}" if speed < math.inf else ""
        print(f"{left} of {len(campaign.order)} runs are to do{length}", file=sys.stderr)
    else:
        print(f"every run is in {folder} already; choose another --out for a new campaign", file=sys.stderr)
    # A signal between two runs waits for the next, which then ends at once.
    hold_signals()
    try:
        outcome = campaign.run(speed)
    except JobError as error:
        if not campaign.runs:
            raise
        raise JobError(f"{str(error).rstrip('.')}. Finished runs are kept ({len(campaign.runs)} so far).") from None
    finally:
        campaign.write_report()
    if campaign.runs:
        rows = summary(config, campaign.runs)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print(
            *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
            *cautions(config, campaign.runs),
            sep="\n",
        )
        print(f"wrote {campaign.report_path} and {campaign.scores_path}", flush=True)
    if not outcome or not (campaign.missing or outcome.exit_status):
        return 0
    name = f"run of {campaign.missing[0][0]}" if campaign.missing else "last run"
    kept = f"Finished runs are kept ({len(campaign.runs)} so far), and the same command goes on from there."
    if outcome.trip and not outcome.failure:
        raise Tripped(f"the {name} {str(outcome).rstrip('.')}. {how_to_reset(config)} {kept}")
    raise JobError(f"the {name} {'' if outcome.failure else 'was '}{str(outcome).rstrip('.')}. {kept}")
