"""The acceptance trial of `wdpc hil` (hardware in the loop), which shows that a rig and its protections work.

`parts` holds the trial from top to bottom, and `protections` its tests of the watchdog and the switches. Both steer
through `rig`, and do no I/O of their own. `terminal` talks to the person at the rig, and `report` writes what is filed.
"""
