"""Water that the model does not explain, as from a stronger pump or a narrower outlet than in the data.

The water is summed over windows of time. A jug shows in one window or two, and a changed rig shows in all of them.
"""

from typing import NamedTuple

from controller.guards import limits
from controller.guards.profile import Profile
from controller.tank import TankState


class Balance(NamedTuple):
    """Water is measured as the level that it would give the tank at its floor."""

    cycles: int = 0  # in the open window, as are the next four
    pumped: float = 0.0
    drained: float = 0.0
    unexplained: float = 0.0
    tolerance: float = 0.0  # what a small error in the sensor's zero would account for
    shares: tuple[float, ...] = ()  # the surplus of each of the last windows


def add_cycle(profile: Profile, balance: Balance, state: TankState, disturbance: float) -> Balance:
    """`state` is the level's estimate, which has risen by `disturbance` more in this cycle than the model has it."""
    tank = profile.tank
    if balance.cycles >= profile.window:
        balance = Balance(shares=(*balance.shares, _share(profile, balance))[-limits.SURPLUS_WINDOWS :])
    drained = tank.drain(state.level)
    return Balance(
        balance.cycles + 1,
        balance.pumped + state.upper + state.delayed_flows[-1][1],
        balance.drained + drained,
        balance.unexplained + tank.area(state.level) * disturbance,
        balance.tolerance + tank.drain(state.level + profile.band) - drained,
        balance.shares,
    )


def add_surprise(profile: Profile, balance: Balance, state: TankState, rise: float) -> Balance:
    """A reading has raised the estimate by `rise`."""
    return balance._replace(unexplained=balance.unexplained + profile.tank.area(state.level) * rise)


def tightened(profile: Profile, balance: Balance) -> Profile:
    """With the surplus that all of the last windows show, if that is more than any before. Nothing takes it back."""
    lasting = min(balance.shares) if len(balance.shares) == limits.SURPLUS_WINDOWS else 0.0
    share = limits.SURPLUS_MARGIN * lasting
    return profile.tightened(share) if share > max(profile.surplus, limits.LEAST_SURPLUS) else profile


def recent(profile: Profile, balance: Balance) -> float:
    """The surplus of the open window or the one before it. It may be a jug's, so it counts only while it lasts."""
    return max((_share(profile, balance), *balance.shares[-1:]))


def _share(profile: Profile, balance: Balance) -> float:
    # A trickle says little about the flow that fills the tank, and water that comes with the pumps off is not theirs.
    if balance.pumped <= limits.LEAST_FLOW * balance.cycles * profile.tank.drain(profile.top):
        return 0.0
    surplus = balance.unexplained - balance.tolerance - profile.band
    return max(surplus, 0.0) / max(balance.pumped, balance.drained - surplus)


def warning(profile: Profile) -> str:
    return (
        f"{profile.name} has had more water than the data explains, so the overflow filter takes {profile.pumps} to be "
        f"{profile.surplus:.0%} stronger until there is new data; check the outlet's valve, and record again with "
        "`wdpc collect` and a cold pump"
    )
