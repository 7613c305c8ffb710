"""A filled table as Markdown, CSV and LaTeX."""

import re
import textwrap
from collections.abc import Callable, Sequence

from experiments.tables.papers.table import (
    ABOVE,
    BELOW,
    PARTIAL,
    REDUCED,
    Line,
    Table,
    by_group,
    dataset_name,
)
from jaxad.cli.csv_cells import csv_text

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "`": "",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    REDUCED: r"$^\dagger$",
    PARTIAL: r"$^\ddagger$",
    ABOVE: r"$^\uparrow$",
    BELOW: r"$^\downarrow$",
}
_LATEX_ROWS = 48  # that fit on a page
_LATEX_WIDTH = 80  # the characters of a row that fit across one


def wrap(text: str, first: str = "") -> str:
    """A paragraph or, given its `first` characters, an item of a list."""
    lines = textwrap.wrap(
        text.replace(" ± ", "\0±\0"),
        100,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\0", " ")


def joined(names: Sequence[str], word: str) -> str:
    """A list in prose, with `word` before the last name."""
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else names[0]


def pipe_table(grid: Sequence[Sequence[str]], left: int) -> str:
    """A header and rows as Markdown, aligned so that it reads in a terminal too.

    The first `left` columns are aligned to the left, and the others to the right.
    """
    widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
    rule = [
        "-" * width if at < left else "-" * (width - 1) + ":" for at, width in enumerate(widths)
    ]
    lines = []
    for row in (grid[0], rule, *grid[1:]):
        padded = [
            text.ljust(widths[at]) if at < left else text.rjust(widths[at])
            for at, text in enumerate(row)
        ]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def markdown(lines: Sequence[Line]) -> str:
    """The table with all its columns."""
    grid = _grid(lines, as_markdown, "**{}**")
    return pipe_table(grid, left=grid[0].count(""))


def as_markdown(text: str) -> str:
    """Text that Markdown shows as it stands, apart from `code`."""
    return re.sub(r"[\\*|<\[]|\b_|_\b", r"\\\g<0>", text)


def narrow_markdown(table: Table, lines: Sequence[Line]) -> str:
    """The table with its main columns only, and each group's name on a row of its own."""
    left_out = {column.title for column in table.columns if not column.in_docs}
    titles = [title for title in lines[0].cells if title not in left_out]
    grid = [["", *titles, "seeds"]]
    for name, own in by_group(lines).items():
        counts = {line.entities for line in own if line.entities}
        heading = f"**{name}**" + (f" ({min(counts)})" if len(counts) == 1 else "")
        grid.append([heading, *[""] * (len(titles) + 1)])
        for line in own:
            count = f" ({line.entities})" if len(counts) > 1 and line.entities else ""
            grid.append([line.row.label + count, *cell_texts(line, titles), line.seeds])
    header, *body = _without_blank_columns(grid)
    return pipe_table([[_heading(title) for title in header], *body], left=1)


def footnotes(lines: Sequence[Line]) -> list[str]:
    """What the marks in these lines mean."""
    done = [line for line in lines if not line.state]
    marks = "".join(cell.marks for line in done for cell in line.cells.values())
    notes = []
    if REDUCED in marks:
        notes.append(f"{REDUCED} Reduced: {'; '.join(_reductions(done)) or 'some of its runs'}.")
    if PARTIAL in marks:
        notes.append(f"{PARTIAL} Part of the data was absent.")
    return notes


def measured_on(lines: Sequence[Line]) -> list[str]:
    """A sentence that names the hardware and versions behind these lines, if any has a result."""
    machines = sorted({machine for line in lines for machine in line.machines})
    return [f"Measured on {'; '.join(machines)}."] if machines else []


def as_csv(lines: Sequence[Line]) -> str:
    """A record for each cell that is not blank."""
    header = "group,row,column,value,spread,state,cut,partial,entities,seeds"
    records: list[Sequence[object]] = [header.split(",")]
    for line in lines:
        for title, cell in line.cells.items():
            if str(cell):
                numbers = ("" if x is None else f"{x:.8g}" for x in (cell.value, cell.spread))
                marks = (int(mark in cell.marks) for mark in (REDUCED, PARTIAL))
                place = (line.row.group, line.row.label, title)
                records.append([*place, *numbers, cell.state, *marks, line.entities, line.seeds])
    return csv_text(records)


def latex(table: Table, lines: Sequence[Line]) -> str:
    """A table environment for each page. It needs booktabs and, if it is wide, graphicx."""
    grid = _grid(lines, _escaped, r"\textbf{{{}}}")
    header, *body = (" & ".join(row) + r" \\" for row in grid)
    left = grid[0].count("")
    for at in range(1, len(lines)):
        if lines[at].row.group != lines[at - 1].row.group:
            body[at] = f"\\addlinespace\n{body[at]}"
    wide = sum(max(map(len, column)) + 2 for column in zip(*_grid(lines), strict=True))
    scaled = wide > _LATEX_WIDTH
    environment = "table*" if scaled else "table"
    note = table.note.replace("\\*", "*")
    caption = " ".join([f"{table.title}.", note, *footnotes(lines), *measured_on(lines)])
    parts = []
    for start in range(0, len(body), _LATEX_ROWS):
        parts += [
            rf"\begin{{{environment}}}",
            rf"\caption{{{_escaped(f'{table.title}, continued.' if start else caption)}}}",
            r"\resizebox{\textwidth}{!}{%" if scaled else r"\centering",
            rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(grid[0]) - left)}}}",
            *(r"\toprule", header, r"\midrule", *body[start:][:_LATEX_ROWS], r"\bottomrule"),
            r"\end{tabular}" + "}" * scaled,
            rf"\end{{{environment}}}",
        ]
    return "\n".join(parts) + "\n"


def _reductions(lines: Sequence[Line]) -> list[str]:
    """Each reduction once. A model that is reduced in several ways has the place of each named."""
    sampled: dict[str, None] = {}
    places: dict[str, dict[tuple[str, ...], dict[str, None]]] = {}
    several = len({run.settings["dataset"] for line in lines for run in line.row.runs}) > 1
    for line in lines:
        for run in line.row.runs:
            dataset = dataset_name(run.settings["dataset"])
            flags = tuple(flag for flag in run.reductions if not flag.startswith("--entities"))
            if len(flags) < len(run.reductions):
                sampled[dataset] = None
            if flags:
                ways = places.setdefault(run.settings["model"], {})
                ways.setdefault(flags, {})[dataset if several else f"row {line.row.label}"] = None
    said = [f"{joined(list(sampled), 'and')} to a sample of entities"] if sampled else []
    for model, ways in sorted(places.items()):
        shared = [flag for flag in next(iter(ways)) if all(flag in way for way in ways)]
        parts = [f"`{' '.join(shared)}`"] if shared else []
        for way, where in ways.items():
            if own := " ".join(flag for flag in way if flag not in shared):
                parts.append(f"`{own}` ({', '.join(where)})")
        said.append(f"{model} by {joined(parts, 'and')}")
    return said


def _grid(
    lines: Sequence[Line], escape: Callable[[str], str] = str, bold: str = "{}"
) -> list[list[str]]:
    """The header and the rows, without the columns that are blank throughout."""
    titles = list(lines[0].cells)
    grid = [["", "", *map(escape, titles), "entities", "seeds"]]
    for at, line in enumerate(lines):
        group = "" if at and lines[at - 1].row.group == line.row.group else line.row.group
        texts = [
            bold.format(escape(text)) if line.cells[title].best else escape(text)
            for title, text in zip(titles, cell_texts(line, titles), strict=True)
        ]
        grid.append([escape(group), escape(line.row.label), *texts, line.entities, line.seeds])
    return _without_blank_columns(grid)


def cell_texts(line: Line, titles: Sequence[str]) -> list[str]:
    """The line's cells. If it has no result, the first says why and the others are dashes."""
    texts = [str(line.cells[title]) for title in titles]
    if not line.state:
        return texts
    first = texts.index(line.state)
    return ["-" if text == line.state and at > first else text for at, text in enumerate(texts)]


def _without_blank_columns(grid: list[list[str]]) -> list[list[str]]:
    used = [at for at in range(len(grid[0])) if any(row[at] for row in grid[1:])]
    return [[row[at] for at in used] for row in grid]


def _heading(title: str) -> str:
    """Sets the control's name apart from the word that means an average."""
    return re.sub(r"^mean ", "`mean` ", title).replace(" score", "")


def _escaped(text: str) -> str:
    text = "".join(_LATEX.get(letter, letter) for letter in text).replace("--", "-{}-")
    return "{}" + text if text.startswith(("[", "*")) else text  # or the row's end would take it
