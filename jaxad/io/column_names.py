"""Column names: tidying them, finding them, and what they suggest."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxad.errors import JaxadError
from jaxad.io.cells import fold, quoted
from jaxad.notes import Note

_TIME_UNIT = r"(s|secs?|seconds?|ms|us|ns|min|minutes?|h|hours?|days?|utc|gmt|local|unix|epoch)"
_TIME = re.compile(
    r"(time ?stamp|time ?string|date ?time|date|time|epoch|unix ?(time(stamp)?)?|zeit(stempel)?"
    rf"|datum|uhrzeit|fecha|hora|heure|horodatage|время|дата|时间|時間|日時)( {_TIME_UNIT})?"
)
_MAYBE_TIME = re.compile(
    rf"(t|ts|dt|now|elapsed( time)?|seconds?|minutes?)( {_TIME_UNIT})?|x value( \d+)?"
)
_MAYBE_EPOCH = re.compile(r".*(time|date|epoch|\bts\b|\bat$).*|t ?stamp|clock")
_LABEL = re.compile(
    r"(is ?)?(labels?|lable|anomaly|anomalous|attack|outlier)( (label|flag))?"
    r"|normal attack|ground ?truth|y true"
)
_MAYBE_LABEL = re.compile(
    r".*\b(labels?|lable|anomal(y|ies|ous)|attack|outlier|changepoint)\b.*"
    r"|(is ?)?(class|target|fault|failure|abnormal)|y"
    r"|.*(failure|breakdown|\bfaulty?)( (flag|indicator))?"
)
_INDEX = re.compile(r"unnamed \d+( \d+)?|index( level \d+)?|idx|row( ?(id|no|number))?")
_MAYBE_INDEX = re.compile(r"|id|n|no|nr|sample|record|seq|step|level \d+")
_ID = r"( ?(id|name|no|nr|num|number|key|code|path|serial))?"
_ROLES = {
    "value": r"((var|tag|metric|raw|sensor|float|double) ?)?(value|val)|reading|wert|valeur|valor",
    "state": r"state|measurement|data|v",
    "series": r"(tag|metric|series|var|variable|field|measure|measurement|signal|channel|param"
    rf"|parameter|point|item|quantity|indicator|kpi|topic|attribute|key|name){_ID}",
    "sensor": rf"(sensor|entity){_ID}|id",
    "machine": r"(.* )?(machine|unit|device|asset|equipment|host|server|node|instance|pod|container"
    r"|pump|engine|motor|turbine|inverter|compressor|meter|vehicle|truck|battery|disk|drive|site"
    r"|station|plant|building|room|location|well|store|group|sensor|entity|serial|run|service)"
    rf"{_ID}|id",
    "id": r".+ (id|no|nr|number)|(mote|dev|device|machine|node|sensor|tag|item|unit)id|unit|id",
    "cycle": r"(time (in )?)?(cycles?|steps?|samples?|ticks?|seq)( (no|nr|number|index))?"
    rf"|time ?step|(t|elapsed( time)?)( {_TIME_UNIT})?",
    "calendar": r"(year|month|week|weekday|day|hour|minute|second)( of \w+)?"
    r"|yr|mo?nth|hr|sec|[mun]s|msec|milli(s|seconds?)",
    "mode": r"(.* )?(mode|state|status|regime|shift|level|severity)",
    "counter": r".*(total|counter|count|cumul|octets|odometer|uptime|energy|consumption).*"
    r"|.*\b(sum|[kmg]?wh|k?varh|m3|meter|import|export|yield|gas|water|bytes|packets|hours)\b.*",
    "gauge": r".*(temp|pressure|humid|level|percent|volt|position|setpoint|speed|wear|used|usage"
    r"|memory).*|(.* )?(pct|soc|rss|mem|free|deg ?[cf]?|[cf]|angle|depth|altitude)( .*)?",
    "heat": r".*(temp|kelvin|therm|heat|cct|dew).*|t( ?\d+)?",
    "capacity": r".*(disk|swap|mem|space|size|capacity|slots|cores|limit).*",
    "detail": r".*(quality|status|validity|valid|flags?|description|comments?|notes?|annotated"
    r"|questionable|substituted|dataintegrity"
    r"|units?( of measure(ment)?)?|uom|type|millitm|marker)|table|time ms",
}


def suggests(name: str, *roles: str) -> bool:
    """Whether a name is usual for any of these roles, which tell how to reshape a table."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name[:200])
    return any(_matches(re.compile(_ROLES[role]), words) for role in roles)


def _matches(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(words_of(name)))


@functools.lru_cache(1024)
def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(name[:200])))


def names_time(name: str) -> bool:
    return _matches(_TIME, name)


def may_name_time(name: str) -> bool:
    """True of `t`, which may as well be a temperature."""
    return _matches(_MAYBE_TIME, name)


def may_name_epoch(name: str) -> bool:
    """True of `created_at`, but also of `response_time`."""
    return _matches(_MAYBE_EPOCH, name) or may_name_time(name)


def names_label(name: str) -> bool:
    return _matches(_LABEL, name)


def may_name_label(name: str) -> bool:
    """True of `attack_P1`, but also of `angle_of_attack`."""
    return _matches(_MAYBE_LABEL, name)


def names_index(name: str) -> bool:
    return _matches(_INDEX, name)


def may_name_index(name: str) -> bool:
    return _matches(_MAYBE_INDEX, name)


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(position) for position in range(count)]


def nameless(position: int) -> str:
    """What pandas calls a column with a blank name, so that a file and its frame agree."""
    return f"Unnamed: {position}"


def tidy_names(cells: Iterable[object]) -> tuple[list[str], list[Note]]:
    """Trimmed and distinct names, and a note if some were repeated."""
    names, notes = _tidy_names(tuple(map(str, cells)))
    return list(names), list(notes)


@functools.lru_cache(16)  # A stream's rows have the same names again and again.
def _tidy_names(cells: tuple[str, ...]) -> tuple[list[str], list[Note]]:
    given = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
    taken, copies, names, renamed = set(given), dict[str, int](), [], []
    for position, name in enumerate(given):
        base = name = name or nameless(position)
        if base in copies:
            while name in taken:
                copies[base] += 1
                name = f"{base}.{copies[base]}"
            renamed.append(name)
        copies.setdefault(base, 0)
        taken.add(name)
        names.append(name)
    note = Note("repeated column names were numbered", detail=listed(renamed))
    return names, [note] if renamed else []


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """The position of each wanted name. An exact match beats one that ignores case and spaces."""
    exact = {name: position for position, name in enumerate(names)}
    found = [exact.get(name) for name in wanted]
    if None in found:
        taken, loose = set(found), dict[str, list[int]]()
        for position, name in enumerate(names):
            if position not in taken:
                loose.setdefault(fold(name), []).append(position)
        for index, name in enumerate(wanted):
            if found[index] is None and len(loose.get(fold(name), ())) == 1:
                found[index] = loose.pop(fold(name))[0]
    return found


def require(wanted: Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """The positions of the columns that a flag names."""
    wanted = list(dict.fromkeys(wanted))
    found = locate(wanted, names)
    if None in found:
        name = quoted(wanted[found.index(None)])
        raise JaxadError(f"--{flag} names {name}, but the columns are {listed(names, 20)}")
    return [position for position in found if position is not None]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
