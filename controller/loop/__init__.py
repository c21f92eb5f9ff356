"""The logic of one control cycle, with no clock, I/O or logging. Start reading at `step.py`. The package is private."""

# This numbers the controller's behaviour, so that replay can tell a changed controller from a damaged record.
# Raise it, and the package's version, in each release that changes any command for the same readings.
# Then record the pinned runs again with `python -m tests.records.pin`.
REVISION = 12
