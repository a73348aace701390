"""A campaign's report: one self-contained page, and its table as Markdown and JSON."""

import base64
import io
import json
import math
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from jinja2 import Template
from matplotlib.figure import Figure

from kmhe.campaigns.cells import Cell
from kmhe.campaigns.figures import AXES, figures
from kmhe.campaigns.plans import Campaign
from kmhe.evaluation.trials import Scores
from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders


class Report(NamedTuple):
    markdown: str
    paths: list[Path]  # the page first


def write_report(campaign: Campaign, results: Mapping[Cell, Scores], failures: Mapping[Cell, str]) -> Report:
    summaries = {cell: scores.summary() for cell, scores in results.items()}
    headings = ["ARMSE", "95% interval", "mean step, µs", "median, µs", "99th percentile, µs"]
    table = [["method", AXES[campaign.cells[0].axis], *headings]]
    table += [[cell.method, f"{cell.value:g}", *_texts(summaries.get(cell))] for cell in campaign.cells]

    template = Template((files(__package__) / "report.html.jinja").read_text(encoding="utf-8"), autoescape=True)
    images = {title: _png(figure) for title, figure in figures(results)}
    page = template.render(campaign=campaign, failures=failures, table=table, images=images)
    markdown = _markdown(table)
    data = {
        "settings": campaign.settings,
        "notes": campaign.notes,
        "cells": [
            {"method": cell.method, cell.axis: cell.value}
            | {name: value if math.isfinite(value) else None for name, value in summary.items()}
            for cell, summary in summaries.items()
        ],
        "failed": {cell.name: reason for cell, reason in failures.items()},
    }
    paths = [Folders().reports / "campaigns" / f"{campaign.name}.{suffix}" for suffix in ("html", "md", "json")]
    for path, text in zip(paths, (page, markdown, json.dumps(data, indent=1)), strict=True):
        write_text(path, text + "\n")
    return Report(markdown, paths)


def _texts(summary: Mapping[str, float] | None) -> list[str]:
    if summary is None:
        return ["failed", "", "", "", ""]
    times = (f"{summary[f'step_{name}_us']:,.1f}" for name in ("mean", "median", "p99"))
    return [f"{summary['armse']:.4f}", f"{summary['armse_low']:.4f} to {summary['armse_high']:.4f}", *times]


def _markdown(table: list[list[str]]) -> str:
    """Padded, so that it reads in a terminal too."""
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    rows = [table[0], [":".rjust(width, "-") for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.rjust, row, widths))} |" for row in rows)


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return base64.b64encode(image.getvalue()).decode()
