"""The errors and warnings that callers may want to catch by name."""


class SupportError(ValueError):
    """The target takes an action that the behavior never does, so no data can speak for it.

    >>> import coptd_gym as cg
    >>> cg.evaluate("FrozenLake-v1", cg.Uniform(), [0.5, 0.5, 0, 0])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    coptd_gym._errors.SupportError: ...
    """


class DivergenceError(RuntimeError):
    """An agent was read after its weights blew up."""


class DivergenceWarning(RuntimeWarning):
    """An agent's weights blew up. It stops learning; the loop around it goes on."""
