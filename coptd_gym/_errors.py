"""The errors and warnings that callers may want to catch by name."""


class SupportError(ValueError):
    """The target takes an action that the behavior never does, so no data can speak for it."""


class DivergenceError(RuntimeError):
    """An agent was read after its weights blew up."""


class DivergenceWarning(RuntimeWarning):
    """An agent's weights blew up. It stops learning; the loop around it goes on."""
