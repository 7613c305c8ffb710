"""What the text of one cell means: a number with its unit, a gap, a state or a time."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxad.errors import JaxadError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_ORDINAL = "(?:st|nd|rd|th)?"
_DATE = (
    rf"{_WEEKDAY}(?P<first>\d{{4}}|\d\d?|{_MONTH}){_ORDINAL}(?P<mark>[-/.年] ?| )"
    rf"(?P<second>\d\d?|{_MONTH}){_ORDINAL}(?:[-/.,月] ?| )(?P<third>\d{{4}}|\d\d?)日?"
)
_AFTER_HOUR = (
    r"(?P<minute>\d\d?)(?:[:.-](?P<seconds>\d\d?)(?:[.,:](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>z|utc|msk|[a-z]{1,3}t)? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?: [a-z]{3,5})?"
MOMENT = rf"^{_DATE}(?:(?:t|[ ,_:@-]+)(?P<hour>\d\d?)[:.-]{_AFTER_HOUR}{_ZONE})?$"
CLOCK = rf"^(?:(?P<days>\d+) days?,? )?(?P<hour>\d+):{_AFTER_HOUR}$"
# Rarer spellings, and how to turn each into one that MOMENT matches.
REWRITES = (
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d)$", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
    (r"^(\d{4})-(\d\d)$", r"\1-\2-01"),
    (rf"^{_WEEKDAY}({_MONTH} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]+)?) (\d{{4}})$", r"\1 \3 \2"),
)

_ANY = [re.compile(p) for p in (MOMENT, r"^\d+:\d\d\.\d+$", CLOCK, *(p for p, _ in REWRITES))]
_NO_TIME = re.compile(r"[\d ]+|\d+:\d")  # bare numbers, and ratios such as 16:9

_ABSENT = ("", "NA", "N/A", "NaN", "NULL", "#N/A", "<NA>", "NaT")
# These mean a gap among numbers, but may be a state among words, as in none, low, high.
_NO_NUMBER = (
    *("None", "nil", "missing", "undefined", "n.a.", "-nan", "\\N", "?", ".", "-", "--", "---"),
    *("\N{EN DASH}", "\N{EM DASH}", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
GAP_WORDS = (*_ABSENT, *_NO_NUMBER)
ABSENT = frozenset(word.casefold() for word in _ABSENT)
GAPS = frozenset(word.casefold() for word in GAP_WORDS)
# What Home Assistant, Grafana and plant historians write in place of a reading.
_LONG_ABSENT = {
    *("unavailable", "unknown", "bad input", "i/o timeout", "no data", "comm fail"),
    *("pt created", "calc failed", "scan off", "intf shut", "not connect", "arc off-line"),
}
_LONG_NO_NUMBER = {"shutdown", "bad", "configure", "out of serv", "unit down", "no result"}
TRUTHS = {"true": 1.0, "wahr": 1.0, "vrai": 1.0, "false": 0.0, "falsch": 0.0, "faux": 0.0}
MOST_STATES = 16
WHOLE = re.compile(r"\d+(\.0)?")
SWITCHES = (("off", "on"), ("no", "yes"), ("closed", "open"))

_INFINITIES = ("inf", "infinity", "\N{INFINITY}")
_DOUBTFUL = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"(?=[.,]?\d)\d*(?:([.,])\d*)?(?:e[-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d\d)*([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_OTHER_SIGN = {".": ",", ",": "."}


class Undecided(JaxadError):
    """Cells can be read in two ways, which later rows of the same file might yet settle."""


class Number(NamedTuple):
    """A cell's number. If `doubtful`, as 1,234 is, `sign` may in fact group thousands."""

    value: float
    sign: str = ""  # the decimal sign that `value` was read with, if the cell has a say in it
    doubtful: bool = False
    scale: float = 1.0  # from the cell's unit to its column's

    def given(self, decimal: str) -> float:
        grouped = self.doubtful and self.sign != decimal
        return self.scale * (float(round(self.value * 1000)) if grouped else self.value)


GAP = Number(math.nan)


def fold(text: str) -> str:
    """The form in which two spellings of a word are equal."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def read_number(word: str) -> Number | None:
    """The number that a folded word spells, if it spells one."""
    word, factor = word.replace("\N{MINUS SIGN}", "-"), 1.0
    if word.startswith(("-", "+")):
        word, factor = word[1:], -1.0 if word[0] == "-" else 1.0
    elif word.endswith("-"):
        word, factor = word[:-1], -1.0
    elif word.startswith("(") and word.endswith(")"):
        word, factor = word[1:-1], -1.0
    word = word.strip("$€£¥ ")
    if match := _PLAIN.fullmatch(word):
        value = factor * float(word.replace(",", "."))
        return Number(value, match[1] or "", bool(_DOUBTFUL.fullmatch(word)))
    if match := _GROUPED.fullmatch(word):
        value = factor * float(word.replace(match[1], "").replace(",", "."))
        return Number(value, match[2] or _OTHER_SIGN.get(match[1], ""))
    return Number(factor * math.inf) if word in _INFINITIES else None


class Gaps:
    """The words and the numbers that stand for no reading: the usual ones and the user's.

    A `long` table has those of the tools that write such tables as well.
    """

    def __init__(self, na_values: Sequence[str], long: bool = False) -> None:
        own = {fold(word) for word in na_values}
        self.among_numbers, self.among_words = GAPS | own, ABSENT | own
        if long:
            self.among_numbers |= _LONG_ABSENT | _LONG_NO_NUMBER
            self.among_words |= _LONG_ABSENT
        self.numbers = [number.value for word in own if (number := read_number(word))]


NO_GAPS = Gaps(())


def state_of(word: str) -> str:
    """A folded word as the name of a state: `auto.` is `auto`."""
    return word.rstrip(".") or word


def code_of(state: str, states: Sequence[str]) -> int:
    """The number of a state. All that are not among `states` share the next number."""
    if state in states:
        return states.index(state)
    if tuple(states) in SWITCHES:
        number = read_number(state)
        if (value := number.value if number else TRUTHS.get(state)) in (0, 1):
            return int(value or 0)
    return len(states)


def kind_of(cell: str, gaps: Collection[str] = GAPS) -> str:
    """One of `gap`, `number`, `time` and `word`."""
    if _PLAIN.fullmatch(cell) and cell not in gaps:
        return "number"
    if (word := fold(cell)) in gaps:
        return "gap"
    if word in TRUTHS or read_number(word):
        return "number"
    is_time = any(pattern.match(word) for pattern in _ANY) and not _NO_TIME.fullmatch(word)
    return "time" if is_time else "word"


def quoted(cell: object) -> str:
    """A cell as a message shows it: short, and on one line."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


# Units that differ only in scale, such as MiB and GiB. Letter case matters: Mb is not MB.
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
SECONDS = {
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
    **{unit: ("s", size) for unit, size in SECONDS.items()},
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


class Unit(NamedTuple):
    """A channel's unit, and what a number without one is multiplied by.

    The empty name is a plain count, which may be scaled, as in 1.2K. None allows no suffix.
    """

    name: str | None = None
    bare: float = 1.0
    converted: bool = True


def number_in(cell: Any, gaps: Gaps, unit: Unit) -> Number | None:
    """The number in a cell, which is NaN for a gap."""
    if not isinstance(cell, str):
        return Number(cell, scale=unit.bare)
    if (word := fold(cell)) in gaps.among_numbers:
        return GAP
    if word in TRUTHS:
        return Number(TRUTHS[word])
    if number := read_number(word):
        return number if unit.bare == 1 else number._replace(scale=unit.bare)
    if unit.name is None:
        return None
    if unit.name == "s" and (seconds := duration(word)) is not None:
        return Number(seconds)
    digits, own = split_unit(cell)
    if own and (scale := factor(own, unit.name)) and (number := read_number(digits.strip())):
        return number._replace(scale=scale) if unit.converted else number
    return read_number(word.removesuffix(unit.name.casefold()).rstrip())
