import json

import pytest

from tests.promises import PROMISED, offered

RELEASED = json.loads(PROMISED.read_text("utf-8"))


@pytest.mark.parametrize("group", RELEASED)
def test_a_released_name_is_still_there(group):
    assert not set(RELEASED[group].split()) - set(offered()[group]())
