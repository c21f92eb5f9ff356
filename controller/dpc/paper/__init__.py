"""Weight-DPC as published. `weight_dpc.py` is what users call, and `condensed.py` solves the problem."""
