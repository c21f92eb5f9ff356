"""Runs the pure step of `controller.loop` against a real or simulated rig, with asyncio. This package is private.

Start with `run`, which sets a run up, and `cycles`, which drives it through the `link` to the rig. `workers`, `stores`,
`reporter` and `logs` keep whatever is slow off the event loop. Commands reach a daemon through `client` and `server`,
and use `safe` and `offline` when there is none.
"""
