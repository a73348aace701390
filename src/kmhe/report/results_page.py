"""A page with one table of results and some pictures, as the campaigns write it. It runs no script."""

import base64
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kmhe.report.charts import Chart
from kmhe.report.png import draw_png
from kmhe.report.rendering import render


class ResultsPage(NamedTuple):
    title: str
    settings: Mapping[str, object]  # by their labels
    failures: Sequence[str]
    notes: Sequence[str]
    table: Sequence[Sequence[str]]  # the headings first; in each row a name, then figures
    caption: str  # below the table
    charts: Mapping[str, Chart]  # by their titles

    def html(self) -> str:
        pictures = {title: base64.b64encode(draw_png(chart, dpi=130)).decode() for title, chart in self.charts.items()}
        return render("results.html.jinja", page=self, pictures=pictures)
