"""The errors and warnings that callers may want to catch by name."""

from typing import Self


class SupportError(ValueError):
    """The target takes an action that the behavior never does, so no data can speak for it.

    >>> import coptd_gym as cg
    >>> cg.evaluate("FrozenLake-v1", cg.Uniform(), [0.5, 0.5, 0, 0])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    coptd_gym._core.errors.SupportError: ...
    """


class DivergenceError(RuntimeError):
    """An agent was read after its weights blew up."""


class DivergenceWarning(RuntimeWarning):
    """An agent's weights blew up. It stops learning; the loop around it goes on."""


class Remark(str):
    """A warning or a note. It is a string, and its `kind` lets programs tell what it is about."""

    kind: str

    def __new__(cls, message: str, kind: str = "log") -> Self:
        remark = super().__new__(cls, message)
        remark.kind = kind
        return remark


def kind_of(remark: str) -> str:
    """A plain string among a log's notes has the kind "log"."""
    return getattr(remark, "kind", "log")
