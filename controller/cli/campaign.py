"""`wdpc campaign` compares controllers on a rig. This module checks their data, and says how the campaign went."""

import argparse
import math
from pathlib import Path

from controller.cli import aligned, say
from controller.cli.pumping import load_for_pumping
from controller.config.model import Config
from controller.daemon.host import hold_signals, release_signals
from controller.daemon.logs import never_wait_for_stderr
from controller.daemon.run import Outcome
from controller.data.load import LoadedData, load_for
from controller.errors import JobError
from controller.experiment import Tripped, how_to_reset, refuse_if_tripped
from controller.experiment.campaign import Campaign, check_campaign_config
from controller.progress import duration
from controller.report.campaign_scores import cautions, summary_table
from controller.study.check import checked_data


def open_campaign(config: Config, repeats: int, folder: Path) -> Campaign:
    """Load each controller's data, check it as `wdpc check` does, and begin or take up the campaign in `folder`."""
    check_campaign_config(config)
    datasets = {}
    # Controllers with the same data keys share one load of the files, and so one fit of the tank model.
    loaded: dict[str, LoadedData] = {}
    for name, table in config.campaign.items():
        controller_config = config.entering(name)
        data_keys = repr([value for key, value in table if key.startswith("data")])
        if data_keys not in loaded:
            loaded[data_keys] = load_for(controller_config, controller_config.data_paths)
        datasets[name] = checked_data(controller_config, loaded[data_keys])
    return Campaign(config, datasets, repeats, folder)


def run_campaign(args: argparse.Namespace) -> int:
    # Each controller may name its own data, so it is `open_campaign` that refuses one that has none.
    config, speed = load_for_pumping(args, has_data=lambda _: True)
    campaign = open_campaign(config, args.repeats, args.out or config.folder / "campaign")
    if campaign.missing:
        refuse_if_tripped(config)

    # A signal that arrives between two runs is held for the next, which then ends at once.
    hold_signals()
    never_wait_for_stderr()
    say(_describe_work_left(campaign, speed))
    try:
        interruption = campaign.run(speed)
    except JobError as error:
        if not campaign.finished:
            raise
        raise JobError(f"{str(error).rstrip('.')}. Finished runs are kept ({len(campaign.finished)} so far).") from None
    finally:
        campaign.write_results()
    # The summary waits for its reader, however slow that is, so the user must be able to end the wait.
    release_signals()
    if campaign.finished:
        _print_summary(campaign)
    # A stop in the very last cycle leaves nothing missing, and so it is no failure.
    if interruption and (campaign.missing or interruption.exit_status):
        raise _interruption_error(campaign, interruption)
    return 0


def _describe_work_left(campaign: Campaign, speed: float) -> str:
    if not campaign.missing:
        return f"every run is in {campaign.folder} already; choose another --out for a new campaign"
    text = f"{len(campaign.missing)} of {len(campaign.order)} runs are to do"
    if speed == math.inf:  # In lockstep the runs follow no clock.
        return text
    return f"{text}, which take about {duration(campaign.cycles_left * campaign.config.rig.sample_time / speed)}"


def _print_summary(campaign: Campaign) -> None:
    print(aligned(summary_table(campaign.config, campaign.finished)))
    for caution in cautions(campaign.config, campaign.finished):
        print(caution)
    print(
        f"wrote {campaign.folder / 'report.html'}, with scores.csv, table.tex, the figures and the runs beside it",
        flush=True,
    )


def _interruption_error(campaign: Campaign, outcome: Outcome) -> JobError:
    """Say which run ended the campaign, how it ended, and how to go on."""
    name = campaign.latest_turn.controller
    run = f"the run of {name}"
    ending = str(outcome).rstrip(".")
    kept = f"Finished runs are kept ({len(campaign.finished)} so far), and the same command goes on from there."
    if any(each.trip and each.controller == name for each in campaign.finished):
        then = "The same command then goes on with the next controller." if campaign.missing else "No run is left."
        kept = f"{then} The results say that {name} tripped the rig, and it is not run again unless you change it."
    if outcome.failure:
        return JobError(f"{run} {ending}. {kept}")
    if outcome.trip:
        return Tripped(f"{run} {ending}. {how_to_reset(campaign.config)} {kept}")
    return JobError(f"{run} was {ending}. {kept}")
