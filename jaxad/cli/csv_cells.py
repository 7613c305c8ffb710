"""Users' text in CSV. It is apart from `outputs.py`, which is slow to import."""

import re
from collections.abc import Iterable, Sequence

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
# A spreadsheet runs a cell that starts so. It may also split cells at these other signs.
_FORMULA = re.compile(r'(^|[;,\t\r\n])(?=[\s"]*[=+\-@])')
_SUSPECT = re.compile(r'[",;\t\r]|\n[\s=+\-@]')


def cell(text: str) -> str:
    """The user's text as a CSV cell that a spreadsheet will not take for a formula."""
    if not _NUMBER.fullmatch(text):
        text = _FORMULA.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text


def cells(texts: list[str]) -> list[str]:
    """`cell` for each text. One search clears the usual case, in which none needs a change."""
    joined = "\n" + "\n".join(texts)
    plain = joined.count("\n") == len(texts) and not _SUSPECT.search(joined)
    return texts if plain else list(map(cell, texts))


def csv_text(records: Iterable[Sequence[object]]) -> str:
    """CSV in which None is blank, and no name can pass for a spreadsheet's formula."""
    texts = (("" if part is None else cell(str(part)) for part in one) for one in records)
    return "".join(",".join(record) + "\n" for record in texts)
