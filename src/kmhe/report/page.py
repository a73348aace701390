"""Write the page: one HTML file with its styles, its scripts and its numbers inside."""

import base64
import hashlib
import os
from collections import Counter
from functools import cache
from importlib.metadata import version
from importlib.resources import files

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from kmhe.files import write_text
from kmhe.report import flags, reading
from kmhe.report.axis import axis_of
from kmhe.report.findings import FITTED_ON, Findings
from kmhe.report.plot_data import MOST_PAIRS, plot_data
from kmhe.report.sensor_worth import sensor_worth
from kmhe.report.states import Grade, change, figure, state_of


def write_report(findings: Findings, title: str, path: str | os.PathLike[str], *, progress: bool = False) -> None:
    """`title` names the model."""
    model, worth = findings.model, sensor_worth(findings, progress)
    axis = axis_of(findings.stamps, findings.starts, findings.reading.zone)
    states = [state_of(findings, axis, worth, state) for state in range(len(model.columns.states))]
    raised = flags.flags_in(findings.status, (*findings.channels, *model.columns.states))
    lanes, grades = flags.lanes_of(raised), Counter(state.grade for state in states)
    page = _template().render(
        title=title,
        findings=findings,
        states=states,
        grades={grade: grades[grade] for grade in Grade if grades[grade]},
        has_fitted_rows=(findings.blocks == FITTED_ON).any(),
        axis=axis,
        flags=raised,
        lanes=lanes,
        meanings={flag.word: flags.MEANINGS.get(flag.word, "") for flag in raised},
        columns=reading.columns_of(findings),
        record_facts=reading.record_facts(findings, axis),
        model_facts=reading.model_facts(model),
        notes=list(dict.fromkeys(findings.notes)),
        data=plot_data(findings, axis, lanes),
    )
    write_text(path, page.encode(errors="backslashreplace").decode())  # a file's name need not be valid Unicode


def _own(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"figure": figure, "change": change, "grouped": "{:,}".format}
    scripts = [get_plotlyjs(), _own("page.js")]
    # By these hashes, the page's policy lets a browser run those two scripts and no other.
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    constants = {
        "style": Markup(_own("page.css")),
        "scripts": list(map(Markup, scripts)),
        "most_pairs": MOST_PAIRS,
        "hashes": hashes,
        "version": version("kmhe"),
    }
    return environment.from_string(_own("page.html.jinja"), constants)
