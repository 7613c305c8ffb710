"""A server's readings, every five minutes, and faults of each kind to plant in them."""

import numpy as np
import pandas as pd

DAY = 288
NAMES = ["load", "cpu", "delay", "disk", "heat"]


def server(days, first=0, seed=0, noise=1.0):
    """`cpu` follows the daily `load`. The others are steady."""
    rows = np.arange(first * DAY, (first + days) * DAY)
    cycle = np.sin(2 * np.pi * rows / DAY)[:, None] * [20, 8, 0, 0, 0]
    spread = noise * np.array([2, 0.8, 2, 1, 0.5])
    values = np.random.default_rng(seed).normal([100, 40, 50, 10, 60], spread, (len(rows), 5))
    times = pd.Timestamp("2025-03-03") + pd.to_timedelta(5 * rows, "min")
    return pd.DataFrame((values + cycle).round(3), pd.Index(times, name="time"), NAMES)


def later(days=1, first=7, seed=1):
    """Rows after the training week, calm enough to raise no false alarm."""
    return server(days, first, seed, noise=0.7)


def planted(frame, kind, channel, start, stop=None, size=15):
    """A copy with a fault from row `start` up to `stop`."""
    values, rows = frame[channel].to_numpy().copy(), slice(start, stop)
    if kind == "stuck":
        values[rows] = values[start]
    elif kind == "missing":
        values[rows] = np.nan
    elif kind == "noise":
        values[rows] += size / 2 * np.random.default_rng(start).normal(size=len(values[rows]))
    elif kind == "pattern":
        values[rows] += size * np.sin(np.arange(len(values[rows])) / 6)
    else:
        values[rows] += size
    return frame.assign(**{channel: values.round(3)})


TRAIN = server(7)
