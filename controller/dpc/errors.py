"""The exceptions of `controller.dpc`: one for data that cannot serve, and one for a step that has no plan."""


class DataError(ValueError):
    """The recorded data cannot serve. The message says what it lacks."""


class SolveError(RuntimeError):
    """There is no plan for this step. The next step is not affected."""
