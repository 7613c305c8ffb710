"""Units that differ only in scale, such as MiB and GiB. Letter case matters: Mb is not MB."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from jaxad.errors import JaxadError

_WITH_UNIT = re.compile(r"([-+\u2212]?\d[\d., ]*?) ?([^\d\s.,:/_-]\D{0,15}[23]?)")
_DURATION = re.compile(r"(?:(-?\d{1,9}) days?,? \+?)?(\d{1,9}):(\d\d):(\d\d(?:\.\d+)?)")
_CLOCK_SIZES = (86_400, 3600, 60, 1)
_PREFIXED = re.compile(r"((?:Mil|Bil|Tri|B) |[kKMGT] ?(?=\S*[^A-Z]))(\S.*)")
_LARGE = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_COUNTS = _LARGE | {"Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
# Beside one of these, a bare number is a small count. G, T and P may as well be units.
MULTIPLES = ("k", "K", "M", "Mil", "Bil", "Tri")
_SMALL = {"m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_BINARY = {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_BASES = "W Wh V A Ah VA var Hz Pa bar J g m L N Nm Ω Sv eV".split()  # noqa: SIM905
_BITS = {"b": 1, "bit": 1, "B": 8}
_SECONDS = {
    **{prefix + "s": size for prefix, size in _SMALL.items()},
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86_400.0),
    **dict.fromkeys(("week", "weeks"), 604_800.0),
    **dict.fromkeys(("year", "years"), 31_536_000.0),
}
# For each spelling, what it measures and its size. A plain count has the empty unit.
_SIZES: dict[str, tuple[str, float]] = {
    **{
        prefix + base: (base, size)
        for base in _BASES
        for prefix, size in (_LARGE | _SMALL | {"h": 1e2, "c": 1e-2}).items()
    },
    **{
        prefix + base + rate: ("bit/s" if rate else "bit", size * bits)
        for base, bits in _BITS.items()
        for prefix, size in (_LARGE | _BINARY).items()
        for rate in ("", "/s", "ps")
    },
    **{unit: ("s", size) for unit, size in _SECONDS.items()},
    **{unit: ("", size) for unit, size in _COUNTS.items()},
}


def split_unit(cell: str) -> tuple[str, str]:
    """A cell's number and the unit after it, or the whole cell and no unit."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).split())
    if money := re.fullmatch(r"(-?)[$€£¥](\d[\d.,]*) ?([KMB])", cell):
        return money[1] + money[2], money[3].replace("B", "Bil")
    match = _WITH_UNIT.fullmatch(cell) if len(cell) < 100 else None
    return (match[1], match[2]) if match else (cell, "")


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number with a unit that is known, or is a rate."""
    unit = split_unit(cell)[1]
    return bool(unit) and (unit in _SIZES or unit.endswith("/s"))


def is_measure(unit: str) -> bool:
    """Whether a unit is known, and is more than a multiplier."""
    return unit in _SIZES and bool(_SIZES[unit][0])


def _meanings(unit: str) -> dict[str, float]:
    """What a unit may measure, and its size. One that is not known may have a prefix: K req/s."""
    if unit in _SIZES:
        return dict([_SIZES[unit]])
    if prefixed := _PREFIXED.fullmatch(unit):
        return {unit: 1.0, prefixed[2]: (_COUNTS | {"B": 1e9})[prefixed[1].strip()]}
    return {unit: 1.0}


def factor(unit: str, target: str) -> float | None:
    """What turns a number in `unit` into one in `target`, if they measure the same thing."""
    own, other = _meanings(unit), _meanings(target)
    return next((own[what] / other[what] for what in own if what in other), None)


def duration(word: str) -> float | None:
    """The seconds in a folded word such as `0 days 00:01:02.5`."""
    if not (parts := _DURATION.fullmatch(word)):
        return None
    return sum(float(n) * size for n, size in zip(parts.groups("0"), _CLOCK_SIZES, strict=True))


def common_scale(units: Sequence[str], has_bare_numbers: bool) -> str | None:
    """The unit to convert to, if most of these measure one thing on several scales."""
    counts = Counter(filter(None, units))
    if not counts:
        return None
    usual = max(sorted(counts), key=counts.__getitem__)
    alike = [unit for unit in counts if factor(unit, usual)]
    if 2 * sum(counts[unit] for unit in alike) <= len(units):
        return None
    if factor(usual, ""):  # K alone may be kelvin.
        return "" if has_bare_numbers or len(alike) > 1 else None
    return usual if len(alike) > 1 and not has_bare_numbers else None


def parse_step(text: str) -> float:
    """The seconds in a step such as `5min`. A bare number stays as it is."""
    number, unit = split_unit(text)
    spellings = _SECONDS | {"": 1.0, "m": 60.0, "D": 86_400.0, "H": 3600.0, "w": 604_800.0}
    try:
        step = duration(text) or spellings.get(text) or float(number) * spellings[unit]
    except (KeyError, ValueError):
        step = 0
    if not 1e-6 <= step < 1e12:
        raise JaxadError(f"--resample={text} must be a step such as 30s, 5min, 1h or 1d")
    return step


def step_text(step: float, timed: bool = True) -> str:
    """A step as `--resample=` takes it."""
    if not timed:
        return f"{step:g}"
    for unit in ("d", "h", "min"):
        count = step / _SECONDS[unit]
        if count > 0.99 and abs(count - round(count)) < 0.01:
            return f"{round(count)}{unit}"
    return f"{step:.6g}s" if step >= 1 else f"{step * 1000:.3g}ms"
