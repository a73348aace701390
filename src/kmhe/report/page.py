"""Write the report on a model: one HTML file with its styles, its scripts and its numbers inside."""

import os
from collections import Counter

from plotly.offline import get_plotlyjs

from kmhe.files import write_text
from kmhe.report import facts, flags, wording
from kmhe.report.findings import FITTED_ON, Findings
from kmhe.report.grades import Grade
from kmhe.report.plot_data import plot_data
from kmhe.report.rendering import read_asset, render
from kmhe.report.sensor_worth import sensor_worth
from kmhe.report.settings import SETTINGS
from kmhe.report.states import summarise_state
from kmhe.report.time_axis import make_time_axis


def write_report(findings: Findings, title: str, path: str | os.PathLike[str], *, progress: bool = False) -> None:
    """`title` names the model. With `progress`, a bar shows the replays for the sensors' worth, if they take long."""
    state_names = findings.model.columns.states
    axis = make_time_axis(findings.stamps, findings.starts, findings.reading.zone)
    worth = sensor_worth(findings, progress)
    raised = flags.parse_flags(findings.status, (*findings.signals, *state_names))
    signals = findings.model.signals
    is_blind = flags.find_blind_rows(raised, signals.sensors or signals.inputs, len(findings.status))
    states = [summarise_state(findings, axis, worth, state, is_blind) for state in range(len(state_names))]
    grade_counts = Counter(state.grade for state in states)
    lanes = flags.group_into_lanes(raised)
    page = render(
        "model.html.jinja",
        scripts=[get_plotlyjs(), read_asset("page.js")],
        settings=SETTINGS,
        format_figure=wording.format_figure,
        format_change=wording.format_change,
        format_error=wording.format_error,
        format_share=wording.format_share,
        title=title,
        findings=findings,
        states=states,
        grades={grade: grade_counts[grade] for grade in Grade if grade_counts[grade]},
        has_fitted_rows=(findings.blocks == FITTED_ON).any(),
        axis=axis,
        flags=raised,
        lanes=lanes,
        meanings={flag.word: flags.MEANINGS.get(flag.word, "") for flag in raised},
        columns=facts.column_facts(findings),
        record_facts=facts.record_facts(findings, axis),
        model_facts=facts.model_facts(findings.model),
        notes=list(dict.fromkeys(findings.notes)),
        data=plot_data(findings, axis, lanes),
    )
    write_text(path, page)
