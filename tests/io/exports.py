"""Generated tables in the shapes that monitoring tools export."""

from collections import namedtuple

import numpy as np
import pandas as pd

Row = namedtuple("Row", "values time_text group time")
BadLine = namedtuple("BadLine", "line_number message")

ROWS = 120
TIMES = pd.date_range("2025-03-13", periods=ROWS, freq="5min")


def readings(level=50.0, rows=ROWS):
    """A noisy wave, which is always the same for one level."""
    noise = np.random.default_rng(int(abs(level) * 10)).standard_normal(rows)
    return np.round(level + np.sin(np.arange(rows) / 9) + 0.1 * noise, 2)


def wide(names=("flow", "pressure", "temp"), times=TIMES, level=0):
    columns = {name: readings(level + 20 * i + 10, len(times)) for i, name in enumerate(names)}
    return pd.DataFrame({"time": times, **columns})


def long(frame=None, name="tag", time="time", value="value"):
    """The readings of a wide frame, in time order."""
    melted = (wide() if frame is None else frame).melt("time", var_name="_name", value_name="_v")
    melted = melted.sort_values("time", kind="stable").reset_index(drop=True)
    return melted[["_name", "time", "_v"]].set_axis([name, time, value], axis=1)


def fleet(groups=("P1", "P2", "P3"), column="pump", times=TIMES):
    """Machines with levels of their own, in time order."""
    parts = [wide(times=times, level=7 * i).assign(**{column: g}) for i, g in enumerate(groups)]
    return pd.concat(parts).sort_values("time", kind="stable").reset_index(drop=True)


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def noted(table, words):
    """The one note that has these words."""
    [note] = [note for note in table.notes if words in note]
    return note
