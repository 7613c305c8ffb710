"""Keeping a subclass's overrides from being passed over.

A faster member, such as `row_scorer`, equals the plain ones of the class that defines it. It says
nothing of a subclass that has changed those.
"""

from typing import Any

from jaxad.models.base.method import Method


def owner(method: Method, name: str) -> Any:
    """The class whose definition of `name` the method has."""
    return next(cls for cls in type(method).__mro__ if name in vars(cls))


def outdated(method: Method, name: str, *by: str) -> bool:
    """Whether a subclass has overridden any of `by` since the member `name` was defined."""
    classes = type(method).__mro__
    later = classes[: classes.index(owner(method, name))]
    return any(other in vars(cls) for cls in later for other in by)
