"""Settings as dataclass fields that carry their own help text and limits."""

import dataclasses
import difflib
import inspect
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

from jaxad.errors import JaxadError

Value = TypeVar("Value", bool, int, float, str)


class Rule(NamedTuple):
    """What a setting means and which values it may take."""

    help: str
    minimum: float | None = None
    maximum: float | None = None
    above: float | None = None
    below: float | None = None
    choices: tuple[str, ...] | None = None


def setting(default: Value, help: str, **limits: Any) -> Value:
    """Declare a setting of a method, which is then also a flag of the commands.

    A subclass changes only the default by writing `name: type = value`.

    Args:
        default: a bool, int, float or str, which also fixes the type.
        help: one sentence for `--help`.
        **limits: any of `minimum`, `maximum`, `above`, `below` and `choices`.

    Returns:
        A dataclass field.

    Examples:
        >>> hidden: int = setting(64, "Width of the hidden layer.", minimum=1)
    """
    return dataclasses.field(default=default, metadata={"rule": Rule(help, **limits)})


def rules(cls: type) -> dict[str, Rule]:
    """The rule of each setting of a dataclass, from the nearest class that declares one."""
    found: dict[str, Rule] = {}
    for base in reversed(cls.__mro__):
        for name, field in vars(base).get("__dataclass_fields__", {}).items():
            if "rule" in field.metadata:
                found[name] = field.metadata["rule"]
    plain = [field.name for field in dataclasses.fields(cls) if field.name not in found]
    return found | dict.fromkeys(plain, Rule(""))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A hashable value whose fields are checked against their rules when it is made."""

    def __post_init__(self) -> None:
        cls = type(self)
        if "__dataclass_fields__" not in vars(cls) and inspect.get_annotations(cls):
            raise JaxadError(
                f"{cls.__name__} declares settings, so it needs"
                " @dataclasses.dataclass(frozen=True, kw_only=True) above it"
            )
        known = rules(cls)
        for field in dataclasses.fields(self):
            if type(field.default) not in (bool, int, float, str):
                raise JaxadError(f"{field.name} needs a default that is a bool, int, float or str")
            if _is_traced(value := getattr(self, field.name)):
                continue  # it stands for values that have been checked
            value = _converted(field.name, value, type(field.default))
            _check(field.name, value, known[field.name])
            object.__setattr__(self, field.name, value)


def suggestion(word: str, known: Iterable[str], prefix: str = "") -> str:
    """The end of a message about a mistyped name: the closest known one, or else all of them."""
    known = sorted(known)
    if closest := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {prefix}{closest[0]}?"
    return f"choose from {', '.join(prefix + name for name in known)}"


def _is_traced(value: Any) -> bool:
    jax = sys.modules.get("jax")  # settings alone must not import it
    return jax is not None and isinstance(value, jax.core.Tracer)


def _converted(name: str, value: Any, kind: type) -> Any:
    accepted, described = {
        bool: (bool, "true or false"),
        int: (numbers.Integral, "a whole number"),
        float: (numbers.Real, "a number"),
        str: (str, "text"),
    }[kind]
    if getattr(value, "shape", None) == ():  # NumPy's scalars, such as np.True_
        value = value.item()
    fits = isinstance(value, accepted) and (kind is bool or not isinstance(value, bool))
    if not fits:
        raise JaxadError(f"{name} must be {described}, not {value!r}")
    if kind is float and not math.isfinite(value):
        raise JaxadError(f"{name} must be finite, not {value}")
    return kind(value)


def _check(name: str, value: Any, rule: Rule) -> None:
    if rule.choices is not None and value not in rule.choices:
        raise JaxadError(f"{name} must be one of {', '.join(rule.choices)}, not {value!r}")
    if rule.minimum is not None and value < rule.minimum:
        raise JaxadError(f"{name} must be at least {rule.minimum:,}, not {value:,}")
    if rule.maximum is not None and value > rule.maximum:
        raise JaxadError(f"{name} must be at most {rule.maximum:,}, not {value:,}")
    if rule.above is not None and value <= rule.above:
        raise JaxadError(f"{name} must be above {rule.above:,}, not {value:,}")
    if rule.below is not None and value >= rule.below:
        raise JaxadError(f"{name} must be below {rule.below:,}, not {value:,}")
