"""The operator's page, which `wdpc ui` serves. This package is private.

The page runs in a process of its own, so that nothing it does can delay a cycle. `live` talks to the daemon, `views`
reads the records, and `server` hands both to the scripts in static/.
"""
