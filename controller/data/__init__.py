"""Reads users' data files into a `Dataset`. docs/data.md states the rules that these modules follow.

`load` takes each file through these steps:

1. `formats` opens it as a `Table` of named signals, with the help of `text`, `loggers` or `unpack`.
2. `columns` finds the signal of each channel, and `clock` finds that signal's time and reads it in seconds.
3. `align` puts the signals on one grid of times, if they do not share one.
4. `series` finds the step and the gaps, and leaves out the rows that cannot be trusted, which `dropouts` finds.

A file that could be read in two ways is refused, with a message that names the setting which settles it.
"""
