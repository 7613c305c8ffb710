"""Runs the examples of the Markdown pages, in order, in an empty folder for each page."""

import re
import shlex
from pathlib import Path

import pytest

from tests.plant import command

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    path.relative_to(ROOT).as_posix() for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"))
)
# Any other command must be jaxad's. The experiments' are checked in tests/experiments, and
# `watch` in tests/watch.
NOT_RUN = ("pip ", "python -m experiments.", "jaxad watch ")


def blocks(markdown):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", markdown, re.MULTILINE | re.DOTALL)


def run_line(line):
    """Run a `jaxad` command line, with its `< file` and `> file`, and give its output."""
    program, *words = shlex.split(line, comments=True)
    assert program == "jaxad", f"cannot run {line!r}"
    files = {}
    for sign in {"<", ">"} & set(words):
        at = words.index(sign)
        files[sign], words[at : at + 2] = Path(words[at + 1]), []
    result = command(*words, stdin=files["<"].read_bytes() if "<" in files else b"")
    assert result.status == 0, f"{line}: {result.err}"
    if ">" in files:
        files[">"].write_text(result.out, encoding="utf-8")
    return result.out


def run_page(markdown):
    """Run `python` and `sh` blocks, and count them. A `text` block straight after a `jaxad`
    command must hold lines of its output, though their digits may differ."""
    names, printed, count = {}, [], 0
    for language, text in blocks(markdown):
        if language == "text" and printed:
            assert _shapes(text) <= _shapes("".join(printed))
        printed = []
        if language == "python":
            exec(compile(text, "<example>", "exec"), names)
        elif language in ("sh", "bash"):
            lines = map(str.strip, text.replace("\\\n", " ").splitlines())
            printed = [
                run_line(one) for one in lines if one and not one.startswith(("#", *NOT_RUN))
            ]
        count += language == "python" or bool(printed)
    return count


def _shapes(text):
    return {re.sub(r"\d[\d.]*(e[+-]\d+)?", "0", line) for line in text.splitlines()}


def has_examples(page):
    return re.search(
        r"^(```python|jaxad (?!watch)[a-z]+( |$).*\n(.+\n)*?```$)",
        (ROOT / page).read_text("utf-8"),
        re.MULTILINE,
    )


@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page((ROOT / page).read_text(encoding="utf-8")) > 0


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    path = ROOT / page
    for name, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", path.read_text("utf-8")):
        target = path.parent / name if name else path
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


@pytest.mark.parametrize(
    "markdown",
    [
        "```sh\njaxad score nowhere nothing.csv\n```",
        "```sh\njaxda --version\n```",
        "```sh\njaxad --version\n```\n```text\nanother 1.0\n```",
        "```python\nassert False\n```",
    ],
)
def test_a_wrong_example_is_caught(markdown):
    with pytest.raises(AssertionError):
        run_page(markdown)
