"""Runs a user's own controller or function in a separate process, so that it can neither stall nor crash the daemon.

`planner.py` is what the loop calls for a plug-in. `user_code.py` keeps the deadline and restarts the process,
`process.py` is the daemon's handle on that process, and `worker.py` runs in it.
"""
