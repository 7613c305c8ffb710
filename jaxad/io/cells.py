"""What the text of one cell means: a number, a gap, a state or a time."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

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


def looks_like_time(word: str) -> bool:
    """Whether a folded word is a date, a time of day, or both."""
    return any(pattern.match(word) for pattern in _ANY) and not _NO_TIME.fullmatch(word)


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
    return "time" if looks_like_time(word) else "word"


def quoted(cell: object) -> str:
    """A cell as a message shows it: short, and on one line."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
