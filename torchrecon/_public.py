"""Marks what is public."""

from typing import TypeVar

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """Make pickles store a class or function under its public name, so that its file can move."""
    named.__module__ = named.__module__.split("._")[0]
    return named
