import numpy as np
import pytest

import jaxad
from jaxad import JaxadError
from jaxad.io import table_from_frame
from jaxad.models import make_method
from jaxad.pipeline.learn import learn_to_scan
from tests.plant import fleet, readings

FAULT = slice(600, 606)


def test_finds_a_fault_in_the_only_table_and_nothing_in_a_healthy_one(tmp_path):
    table = readings(1000)
    assert jaxad.scan(table).empty
    table.loc[FAULT.start : FAULT.stop - 1, "heat"] += 12 * table.heat.std()
    [found] = jaxad.scan(table, explain=True, report=tmp_path / "report.html").itertuples()
    assert table.time[FAULT.start - 10] <= found.start <= table.time[FAULT.start]
    assert table.time[FAULT.stop - 1] <= found.stop <= table.time[FAULT.stop + 10]
    assert (found.channels[0], found.direction) == ("heat", "up")
    assert "heat" in (tmp_path / "report.html").read_text()


def test_the_reports_normal_range_leaves_out_the_faults():
    table = readings(1000)
    highest = table.heat.max()
    table.loc[600:630, "heat"] += 30
    found = learn_to_scan(make_method("auto_offline"), table_from_frame(table), 0, None)
    assert found.fitted.normal_range[1, found.schema.channels.index("heat")] <= highest


def test_compares_each_group_of_a_fleet_with_itself():
    table = fleet(300, groups=8)
    rows = np.flatnonzero(table.pump == "P01")[200:210]
    table.loc[rows, "heat"] += 7  # no hotter than other pumps always are
    [found] = jaxad.scan(table).itertuples(index=False)
    assert found[0] == "P01" and found.start <= table.time[rows[5]] <= found.stop


def test_takes_one_table_and_no_other_model():
    with pytest.raises(JaxadError, match="one table"):
        jaxad.scan([readings(100), readings(100)])
    with pytest.raises(JaxadError, match="use Detector"):
        jaxad.scan(readings(100), model="usad")
