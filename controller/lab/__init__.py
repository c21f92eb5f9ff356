"""Closed loops on the simulated rig, through the daemon's own step."""
