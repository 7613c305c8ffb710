"""`jaxad example`: generated readings of a pump, healthy for two weeks and then with faults."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxad.cli import flags, options
from jaxad.cli.commands import Request
from jaxad.cli.console import say
from jaxad.errors import JaxadError
from jaxad.saving.files import write_text

_DAY = 288  # a row every five minutes
_TRAIN_ROWS, _TEST_ROWS = 14 * _DAY, 7 * _DAY


def example(request: Request) -> None:
    """Write train.csv and test.csv, but never over other files of those names."""
    request.settings({}, "")
    folder = Path(flags.build(options.Example, request.given).out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise JaxadError(f"--out={folder} is a file: give a folder")
    readings = _pump()
    parts = {
        folder / "train.csv": readings[:_TRAIN_ROWS].drop(columns="label"),
        folder / "test.csv": readings[_TRAIN_ROWS:],
    }
    texts = {path: part.to_csv(index=False, lineterminator="\n") for path, part in parts.items()}
    for path, text in texts.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != text.encode()):
            raise JaxadError(f"{path} exists already: choose another folder with --out=FOLDER")
    for path, text in texts.items():
        write_text(path, text)
    say(f"{folder / 'train.csv'}: two generated weeks of a healthy pump")
    say(f"{folder / 'test.csv'}: the next week, with a leak, a hot bearing and a motor surge")


def _pump() -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), np.arange(_TRAIN_ROWS + _TEST_ROWS)
    angle = 2 * np.pi * rows / _DAY
    wander = np.convolve(rng.normal(size=len(rows)), np.hanning(40), "same") / 250
    load = 0.6 - 0.22 * np.cos(angle) - 0.08 * np.sin(2 * angle) + wander
    # Each channel's healthy value, and its noise.
    channels = {
        "speed": (900 + 900 * load, 9),
        "flow": (120 * load, 1.2),
        "pressure": (2 + 3.5 * load**2, 0.04),
        "current": (8 + 22 * load**2, 0.25),
        "temperature": (48 + 14 * np.roll(load, 9), 0.2),
        "vibration": (1.2 + 1.5 * load, 0.05),
    }
    pump = pd.DataFrame({name: rng.normal(*parts) for name, parts in channels.items()})
    label = np.zeros(len(rows), int)
    # The day of the test week, the rows that the fault lasts, and what it adds to each channel.
    faults: list[tuple[float, int, dict[str, np.ndarray | float]]] = [
        (1.5, 48, {"pressure": -1.3, "flow": -22.0}),
        (3.375, 72, {"temperature": np.linspace(4, 12, 72), "vibration": np.linspace(0.6, 2, 72)}),
        (5.75, 12, {"current": 16.0}),
    ]
    for day, length, changes in faults:
        during = _TRAIN_ROWS + round(day * _DAY) + np.arange(length)
        label[during] = 1
        for name, change in changes.items():
            pump.loc[during, name] += change
    times = pd.date_range("2025-03-03", periods=len(rows), freq="5min").strftime("%Y-%m-%d %H:%M")
    return pd.DataFrame({"time": times, **pump.round(2), "label": label})
