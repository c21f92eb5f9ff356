"""The `rig` preset: the default controller. docs/method.md gives its equations, in the order of these files.

- `windows.py` chooses which rows of the recording to use, and how far to look back and ahead.
- `predictor.py` weights the Hankel columns by their distance from the present, and fits a local predictor to them.
- `problem.py` poses the quadratic program whose solution is the plan.
- `control.py` joins these into one step, and adds the feedback: an input bias and a varying price of a move.

Every channel is standardised to zero mean and unit spread in the data, so no constant here has a physical unit. Most
constants count time in strides. A stride is one sample on a quick rig, and several on a slow one. A move is a change of
an input, and a price is a weight in the plan's cost.
"""
