"""Tells someone who is not watching that the rig needs them, through a webhook or a program of their choice.

`conditions` holds what the daemon alerts of, `sender` queues and retries the alerts, and `delivery` makes one attempt.
"""
