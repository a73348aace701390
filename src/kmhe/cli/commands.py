"""What each command does. Each imports only what it needs, since `estimate` has to start quickly."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from kmhe.cli.notes import notes_kept
from kmhe.cli.outputs import check_model_path, check_report_path, report_failures
from kmhe.tables.options import ReadingOptions, reading_options
from kmhe.tables.reading import read_table
from kmhe.tables.writing import check_apart, suffix_of, write_table


def simulate(arguments: Namespace) -> None:
    from kmhe.mbr import simulation
    from kmhe.mbr.influent import NAMED

    suffix_of(arguments.out)
    check_apart(arguments.out, [arguments.controls, None if arguments.influent in NAMED else arguments.influent])
    controls = None if arguments.controls is None else read_table(arguments.controls)
    steps = arguments.steps or (1344 if controls is None else len(controls))
    run = simulation.simulate(arguments.influent, steps, arguments.seed, arguments.noise, controls)
    write_table(run.table(), arguments.out)


def fit(arguments: Namespace) -> None:
    from kmhe.evaluation.inspection import fit_summary
    from kmhe.fitting.route import fit_with_folds
    from kmhe.records.assembly import make_record
    from kmhe.storage.model_file import write_model

    check_model_path(arguments.out, arguments.tables)
    check_report_path(arguments.report, arguments.out, arguments.tables)
    with notes_kept() as notes:
        record = make_record(
            arguments.tables,
            inputs=arguments.inputs,
            sensors=arguments.sensors,
            states=arguments.states,
            time=arguments.time,
            period=arguments.period,
            exclude=arguments.exclude,
            options=_options(arguments),
        )
    result = fit_with_folds(
        record,
        bounds=dict(arguments.bounds) or None,
        method=arguments.method,
        horizon=arguments.horizon,
        seed=arguments.seed,
        progress=True,
    )
    write_model(result.model, arguments.out)
    print(fit_summary(result.model), flush=True)
    if arguments.report:
        with report_failures(f"The model is saved as {arguments.out}, but its report is not"):
            from kmhe.report.of_fit import fit_findings
            from kmhe.report.page import write_report

            write_report(fit_findings(result, record, notes), arguments.out, arguments.report, progress=True)


def _options(arguments: Namespace) -> ReadingOptions:
    return reading_options(**{each.name: getattr(arguments, each.name, None) for each in fields(ReadingOptions)})


def estimate(arguments: Namespace) -> None:
    from kmhe.api import load_fitted
    from kmhe.live.files import estimate_file
    from kmhe.live.labs.source import labs_given

    check_apart(arguments.out, [arguments.model])
    rows = estimate_file(
        load_fitted(arguments.model),
        arguments.tables,
        arguments.out,
        resume=arguments.resume,
        options=_options(arguments),
        time=arguments.time,
        labs=labs_given(arguments.labs, arguments.lab_delay, arguments.lab_reported),
    )
    if arguments.out != "-" and sys.stderr.isatty():
        print(f"Wrote {rows:,} row(s) to {arguments.out}.", file=sys.stderr)


def evaluate(arguments: Namespace) -> None:
    from kmhe.api import load_fitted
    from kmhe.evaluation.comparison import compare
    from kmhe.evaluation.table_scores import score_summary, scores_of
    from kmhe.live.labs.source import labs_given

    check_report_path(arguments.report, arguments.model, [*arguments.tables, *(arguments.labs or ())])
    model = load_fitted(arguments.model)
    labs = labs_given(arguments.labs, arguments.lab_delay, arguments.lab_reported)
    reading = {"time": arguments.time, "options": _options(arguments), "exclude": arguments.exclude}
    with notes_kept() as notes:
        comparison = compare(model, arguments.tables, labs=labs, **reading)
    scores = scores_of(comparison)
    print(json.dumps(scores, indent=2, allow_nan=False) if arguments.json else score_summary(scores), flush=True)
    if arguments.report:
        with report_failures("The report is not written"):
            from kmhe.report.of_table import table_findings
            from kmhe.report.page import write_report

            findings = table_findings(comparison, scores, labs, notes)
            write_report(findings, arguments.model, arguments.report, progress=True)


def inspect(arguments: Namespace) -> None:
    if _is_model(arguments.model):
        from kmhe.api import load_fitted
        from kmhe.evaluation.inspection import describe

        print(describe(load_fitted(arguments.model)))
    else:
        from kmhe.evaluation.table_survey import survey

        print(survey(arguments.model, _options(arguments), arguments.time))


def _is_model(source: str) -> bool:
    path = Path(source)
    if path.suffix == ".kmhe" or ":/" in source and not path.exists():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as handle:
        return handle.read(41)[30:] == b"header.json"  # the first member of the archive, even of a truncated one


def init(arguments: Namespace) -> None:
    from kmhe.pipeline.scaffold import init_project

    given = {name: getattr(arguments, name) for name in ("inputs", "sensors", "states", "time", "period", "exclude")}
    print(init_project(Path(arguments.folder), list(map(Path, arguments.tables)), **given, options=_options(arguments)))
