"""Read a report without a browser."""

import base64
import html
import json
import re
import zlib
from pathlib import Path

import numpy as np


def plain(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def unpacked(column):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(column["bytes"])), np.uint8)
    differences = planes.reshape(8, -1).T.copy().view("<f8")[:, 0]
    return np.where(np.isnan(differences), np.nan, np.nancumsum(differences)) * column["step"]


class Page:
    def __init__(self, path="r.html"):
        self.markup, rest = Path(path).read_text().split('<script type="application/json" id="plot-data">', 1)
        self.text = plain(self.markup.partition("<body>")[2])
        self.data = json.loads(rest.partition("</script>")[0])

    def table(self, name):
        return self._rows(re.search(rf'<table id="{name}">.*?</table>', self.markup, re.DOTALL)[0])

    def summary(self):
        """By state: the verdict, the errors as written, the coverage and the number of values."""
        return {row[0]: (row[1], row[4].split(), row[5], row[6]) for row in self.table("summary").values()}

    def worth(self, state):
        table = re.findall(r'<table class="worth">.*?</table>', self.markup, re.DOTALL)[state]
        return {name.removesuffix(" input"): float(row[2]) for name, row in self._rows(table).items()}

    def series(self, state):
        return {name: unpacked(column) for name, column in self.data["states"][state].items()}

    @staticmethod
    def _rows(table):
        rows = re.findall(r"<tr.*?</tr>", table.rpartition("</thead>")[2], re.DOTALL)
        cells = [[plain(cell) for cell in re.findall(r"<t[hd][ >].*?</t[hd]>", row, re.DOTALL)] for row in rows]
        return {row[0]: row for row in cells}
