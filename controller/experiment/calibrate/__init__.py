"""`wdpc calibrate`: sets each tank's sensor up against a ruler, and writes the result into the configuration file.

Software cannot tell where a tank runs over, or whether its sensor reads true, so a person states both once. `job` is
the place to start reading. `dialogue` asks the questions, and `rig` reads the sensors and runs the pumps. The
arithmetic has no I/O: `points` judges the ruler's readings, `bursts` the pumping, and `rewrite` the new file's text.
"""
