"""Everything that proposes a command for the pumps: the presets, the fallback, users' plug-ins, and learning.

A controller only proposes. The loop decides whether to use the proposal, and the guards may still lower it.
`planner.py` holds the interface that all controllers share, and `build.py` makes the one that is configured.
"""
