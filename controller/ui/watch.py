"""What the daemon says just now, or why it says nothing."""

import time
from dataclasses import dataclass
from typing import Any

from controller.config.model import Config
from controller.daemon.client import NoAnswer, NoDaemon, ask_rig
from controller.daemon.offline import absence
from controller.errors import JobError, UserError
from controller.records.ending import clock
from controller.report.formatting import duration

_PATIENCE = 1.5  # seconds; the page's own is longer, so that it can tell a silent daemon from a lost connection
_STALL = 3.0  # seconds beyond all that a cycle may take
_MAY_RUN = "the pump may still be running. Stop it with `wdpc safe`, or cut its power."


@dataclass(frozen=True)
class Sighting:
    """`status` is there only when its numbers are live. `headline` and `why` say what goes on."""

    status: dict[str, Any] | None
    headline: str
    why: str
    danger: str = ""  # that the pump may still be running
    trip: str = ""  # when it tripped


def look(config: Config) -> Sighting:
    try:
        status = ask_rig(config.path, config.state_dir, {"do": "status"}, _PATIENCE)
    except NoDaemon:
        try:
            why, may_run = absence(config)
        except UserError as error:
            why, may_run = str(error), False
        return Sighting(None, "no daemon", why[0].upper() + why[1:], _MAY_RUN * may_run)
    except NoAnswer:
        return Sighting(None, "no answer", "The daemon does not answer, and may be frozen.", _MAY_RUN)
    except (JobError, UserError) as error:
        return Sighting(None, "no answer", str(error))
    if "overdue" not in status:
        return Sighting(None, "old daemon", status["outdated"], status.get("danger", ""))
    if status["overdue"] > _STALL:
        why = f"The cycle is {status['overdue']:.0f} s late. The last mode was {status['mode']}: {status['reason']}"
        return Sighting(None, "stalled", why, "" if status["safe"] else status["danger"] or _MAY_RUN)
    headline, why, trip = status["mode"], status["reason"], ""
    if status["activity"] and not status["trip"]:
        headline = status["activity"]
        if headline == "waiting":
            why = f"Once the rig answers, the mode will be {status['asked']}. It is {why}"
        else:
            why = "An experiment steers the pumps, and Stop ends it."
            why += f" Held back: {status['held_back']}" * bool(status["held_back"])
    if at := status["tripped_at"]:
        why = f"The cause at that time: {why}"
        minutes = int(time.time() - at) // 60
        trip = f"Tripped at {clock(at)}{f', {duration(60 * minutes)} ago' * (minutes > 0)}"
    return Sighting(status, headline, why, status["danger"], trip)
