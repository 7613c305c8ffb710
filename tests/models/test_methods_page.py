import re
from pathlib import Path

from jaxad.models import METHODS, make_method

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")


def test_the_page_lists_every_method_as_it_is():
    rows = re.findall(r"^\| `(\w+)` \|.*\| (yes|no) \| (yes|no) \|$", PAGE, re.MULTILINE)
    assert [row[0] for row in rows] == list(METHODS)
    for name, causal, diagnoses in rows:
        method = make_method(name)
        assert (causal == "yes", diagnoses == "yes") == (method.block == 1, method.diagnoses)
