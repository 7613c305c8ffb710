"""Column names: tidying them, finding them, and what they suggest."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from jaxad.errors import JaxadError
from jaxad.io.cells import fold, quoted
from jaxad.notes import Note

_TIME_UNIT = r"(s|secs?|seconds?|ms|us|ns|min|minutes?|h|hours?|days?|utc|gmt|local|unix|epoch)"
_ID = r"( ?(id|name|no|nr|num|number|key|code|path|serial))?"
# The usual names of each role. Those of a `maybe` role count only if the cells agree: `t` may be a
# temperature, `response_time` no time, and `angle_of_attack` no label.
_ROLES = {
    "time": r"(time ?stamp|time ?string|date ?time|date|time|epoch|unix ?(time(stamp)?)?|datum|hora"
    rf"|zeit(stempel)?|uhrzeit|fecha|heure|horodatage|время|дата|时间|時間|日時)( {_TIME_UNIT})?",
    "maybe time": rf"(t|ts|dt|now|elapsed( time)?|seconds?|minutes?)( {_TIME_UNIT})?"
    r"|x value( \d+)?",
    "maybe epoch": r".*(time|date|epoch|\bts\b|\bat$).*|t ?stamp|clock",
    "label": r"(is ?)?(labels?|lable|anomaly|anomalous|attack|outlier)( (label|flag))?"
    r"|normal attack|ground ?truth|y true",
    "maybe label": r".*\b(labels?|lable|anomal(y|ies|ous)|attack|outlier|changepoint)\b.*"
    r"|(is ?)?(class|target|fault|failure|abnormal)|y"
    r"|.*(failure|breakdown|\bfaulty?)( (flag|indicator))?",
    "index": r"unnamed \d+( \d+)?|index( level \d+)?|idx|row( ?(id|no|number))?",
    "maybe index": r"|id|n|no|nr|sample|record|seq|step|level \d+",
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


@functools.lru_cache(4096)
def suggests(name: str, *roles: str) -> bool:
    """Whether a name is usual for any of these roles, as it stands or parted at its capitals."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name[:200])
    forms = {words_of(name), words_of(parted)}
    return any(re.fullmatch(_ROLES[role], form) for role in roles for form in forms)


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(name[:200])))


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(position) for position in range(count)]


def nameless(position: int) -> str:
    """What pandas calls a column with a blank name, so that a file and its frame agree."""
    return f"Unnamed: {position}"


@functools.lru_cache(16)  # A stream's rows have the same names again and again.
def tidy_names(*cells: str) -> tuple[tuple[str, ...], tuple[Note, ...]]:
    """Trimmed and distinct names, and a note if some were repeated."""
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
    return tuple(names), (note,) if renamed else ()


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


def present(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions of those wanted names that are there, each once."""
    return [at for at in locate(list(dict.fromkeys(wanted)), names) if at is not None]


def absent(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """The wanted names that are not there."""
    return [name for name, at in zip(wanted, locate(wanted, names), strict=True) if at is None]


def require(wanted: Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """The positions of the columns that a flag names."""
    for name in absent(wanted, names):
        raise JaxadError(f"--{flag} names {quoted(name)}, but the columns are {listed(names, 20)}")
    return present(wanted, names)


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
