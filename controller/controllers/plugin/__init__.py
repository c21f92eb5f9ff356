"""Runs a user's own controller in a separate process, so that it can neither stall nor crash the daemon.

`planner.py` is what the loop calls, `process.py` is the daemon's handle on the process, and `worker.py` runs in it.
"""
