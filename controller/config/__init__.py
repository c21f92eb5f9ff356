"""Reads the TOML file that describes a rig, and refuses it unless every key is known and every value makes sense.

`source` turns the file into tables, and `load` checks them and returns a `model.Config`. The keys themselves are
declared in `model` and `tables`, and those of the links in `drivers`. `problems` gathers the mistakes into one message.
"""
