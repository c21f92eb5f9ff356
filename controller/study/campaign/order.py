"""The order of a campaign's runs."""

from collections.abc import Sequence


def balanced(names: Sequence[str], repeats: int) -> list[tuple[str, int]]:
    """Each controller once in each repeat, which counts from 1.

    Those that have come late so far go first. Every controller's mean place is then the same, or as nearly as whole
    places allow, so a steady drift of the rig favours none.
    """
    order, places = list[tuple[str, int]](), dict.fromkeys(names, 0)
    for repeat in range(1, repeats + 1):
        turn = sorted(names, key=lambda name: -places[name])
        if repeat == 2 and repeats % 2:  # mirrored pairs would leave one repeat over; half a turn balances three
            half = (len(names) + 1) // 2
            turn = [*names[half:], *names[:half]]
        for place, name in enumerate(turn):
            places[name] += place
            order.append((name, repeat))
    return order
