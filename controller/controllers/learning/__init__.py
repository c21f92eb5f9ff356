"""With `learn = true`, the rig's own runs join the data of the `rig` preset. No other model ever sees them.

- `learner.py` follows a run, collects the sound cycles into batches, and swaps the controller after each refit.
- `refit.py` decides whether a batch joins what was learnt, and whether the rig has changed.
- `windows.py` chooses which stretches of a run are worth keeping.
- `learnt.py` holds the result, which the records save between runs.

Nothing here has a clock or does I/O, so a run with learning replays exactly. Lengths are counted in spans. A span is
the length of one Hankel column: the past window, the present and the horizon.
"""
