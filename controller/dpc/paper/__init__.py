"""Weight-DPC as published. `weight_dpc.py` is what users call, and `problem.py` poses the problem."""
