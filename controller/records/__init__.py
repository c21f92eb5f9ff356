"""What a run leaves on the disk: the records of its cycles, the saved state, and what was learnt.

`recorder.py` writes the records, and `history.py` reads them for export, replay and reports. The package is private.
"""
