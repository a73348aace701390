"""A campaign's report: one self-contained page, and its table as Markdown and as JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from kmhe.campaigns.cells import Cell
from kmhe.campaigns.figures import AXIS_SYMBOLS, make_charts
from kmhe.campaigns.plans import Campaign
from kmhe.evaluation.trials import Scores
from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders
from kmhe.report.results_page import ResultsPage

_Summaries = Mapping[Cell, Mapping[str, float]]  # from `Scores.summary`

_CAPTION = (
    "ARMSE is the root mean square error over the standardised states, averaged over steps and trials. "
    "Step times were taken while other cells ran."
)


class Report(NamedTuple):
    markdown: str
    paths: list[Path]  # the page first


def write_report(campaign: Campaign, results: Mapping[Cell, Scores], failures: Mapping[Cell, str]) -> Report:
    """`failures` gives the reason for each cell that has no result."""
    summaries = {cell: scores.summary() for cell, scores in results.items()}
    table = _make_table(campaign, summaries)
    page = ResultsPage(
        title=f"kmhe: {campaign.name} campaign",
        settings={name.replace("_", " "): value for name, value in campaign.settings.items()},
        failures=[f"{cell.name} failed: {reason}" for cell, reason in failures.items()],
        notes=campaign.notes,
        table=table,
        caption=_CAPTION,
        charts=make_charts(results),
    )
    markdown = _to_markdown(table)
    folder = Folders().reports / "campaigns"
    texts = {
        folder / f"{campaign.name}.html": page.html(),
        folder / f"{campaign.name}.md": markdown,
        folder / f"{campaign.name}.json": _to_json(campaign, summaries, failures),
    }
    for path, text in texts.items():
        write_text(path, text + "\n")
    return Report(markdown, list(texts))


def _make_table(campaign: Campaign, summaries: _Summaries) -> list[list[str]]:
    """The headings, and a row for each cell."""
    symbol = AXIS_SYMBOLS[campaign.cells[0].axis]
    table = [["method", symbol, "ARMSE", "95% interval", "mean step, µs", "median, µs", "99th percentile, µs"]]
    for cell in campaign.cells:
        table.append([cell.method, f"{cell.value:g}", *_format_summary(summaries.get(cell))])
    return table


def _format_summary(summary: Mapping[str, float] | None) -> list[str]:
    if summary is None:
        return ["failed", "", "", "", ""]
    times = [f"{summary[key]:,.1f}" for key in ("step_mean_us", "step_median_us", "step_p99_us")]
    return [f"{summary['armse']:.4f}", f"{summary['armse_low']:.4f} to {summary['armse_high']:.4f}", *times]


def _to_markdown(table: list[list[str]]) -> str:
    """Padded, so that it reads well in a terminal too."""
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    rows = [table[0], [":".rjust(width, "-") for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.rjust, row, widths))} |" for row in rows)


def _to_json(campaign: Campaign, summaries: _Summaries, failures: Mapping[Cell, str]) -> str:
    cells = []
    for cell, summary in summaries.items():
        figures = {key: value if math.isfinite(value) else None for key, value in summary.items()}
        cells.append({"method": cell.method, cell.axis: cell.value, **figures})
    failed = {cell.name: reason for cell, reason in failures.items()}
    content = {"settings": campaign.settings, "notes": campaign.notes, "cells": cells, "failed": failed}
    return json.dumps(content, indent=1)
