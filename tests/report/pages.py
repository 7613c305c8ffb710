"""Reading a report's file without a browser."""

import base64
import json
import re
import zlib
from html.parser import HTMLParser

import numpy as np
import pandas as pd

MARKUP = '</script><img src="x"><b>$style &amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), path.read_text(encoding="utf-8")
        self.path = path
        self.feed(self.text)
        self.data = json.loads(re.search(r'id="data">(.*?)</script>', self.text)[1])
        self.first = unpacked(self.data["series"][0])

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()


def unpacked(series):
    """With each trace as a pandas series on its rows. The channels' traces are in lists."""
    whole = series | json.loads(zlib.decompress(base64.b64decode(series["packed"])))
    for name in ("times", "score", "threshold", "readings", "low", "high"):
        if whole[name] is not None:
            columns, rows = np.divmod(np.cumsum(whole[name]["steps"]), series["rows"])
            traces = [own for _, own in pd.Series(whole[name]["values"], rows).groupby(columns)]
            whole[name] = traces if name in ("readings", "low", "high") else traces[0]
    return whole
