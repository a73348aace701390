"""One function for each command, under its name. Each imports only what it needs, so that `estimate` starts quickly."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from kmhe.cli.notes import collect_notes
from kmhe.cli.outputs import check_model_path, check_report_path, explain_report_failure
from kmhe.errors import needs_extra
from kmhe.tables.options import ReadingOptions, reading_options
from kmhe.tables.reading import read_table
from kmhe.tables.writing import check_not_an_input, output_suffix, write_table

_SIMULATED_STEPS = 1344  # by default: two weeks of 15-minute samples


def simulate(arguments: Namespace) -> None:
    from kmhe.mbr import simulation
    from kmhe.mbr.influent import NAMED
    from kmhe.mbr.instruments import PRESETS

    output_suffix(arguments.out)  # refuses an unknown format before the work starts
    influent_file = None if arguments.influent in NAMED else arguments.influent
    check_not_an_input(arguments.out, [arguments.controls, influent_file])
    controls = None if arguments.controls is None else read_table(arguments.controls)
    steps = arguments.steps or (_SIMULATED_STEPS if controls is None else len(controls))
    instruments = PRESETS[arguments.instruments]
    run = simulation.simulate(
        arguments.influent, steps, arguments.seed, arguments.noise, controls, instruments=instruments
    )
    write_table(run.table(), arguments.out)


def fit(arguments: Namespace) -> None:
    from kmhe.evaluation.inspection import fit_summary
    from kmhe.fitting.route import fit_record
    from kmhe.records.assembly import make_record
    from kmhe.storage.model_file import write_model

    check_model_path(arguments.out, arguments.tables)
    check_report_path(arguments.report, arguments.out, arguments.tables)
    with collect_notes() as notes:
        record = make_record(
            arguments.tables,
            inputs=arguments.inputs,
            sensors=arguments.sensors,
            states=arguments.states,
            time=arguments.time,
            period=arguments.period,
            exclude=arguments.exclude,
            options=_reading_options(arguments),
        )
    result = fit_record(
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
        with explain_report_failure(f"The model is saved as {arguments.out}, but its report is not"):
            from kmhe.report.of_fit import fit_findings
            from kmhe.report.page import write_report

            write_report(fit_findings(result, record, notes), arguments.out, arguments.report, progress=True)


def estimate(arguments: Namespace) -> None:
    from kmhe.api import load_fitted
    from kmhe.live.files import estimate_file
    from kmhe.live.labs.source import make_labs

    check_not_an_input(arguments.out, [arguments.model])
    if arguments.instrument_errors:
        check_not_an_input(arguments.instrument_errors, [arguments.model])
    rows = estimate_file(
        load_fitted(arguments.model),
        arguments.tables,
        arguments.out,
        resume=arguments.resume,
        options=_reading_options(arguments),
        time=arguments.time,
        labs=make_labs(arguments.labs, arguments.lab_delay, arguments.lab_reported),
        errors_out=arguments.instrument_errors,
    )
    if arguments.out != "-" and sys.stderr.isatty():
        print(f"Wrote {rows:,} row(s) to {arguments.out}.", file=sys.stderr)


def evaluate(arguments: Namespace) -> None:
    from kmhe.api import load_fitted
    from kmhe.evaluation.comparison import compare
    from kmhe.evaluation.table_scores import format_scores, score_comparison
    from kmhe.live.labs.source import make_labs

    check_report_path(arguments.report, arguments.model, [*arguments.tables, *(arguments.labs or ())])
    model = load_fitted(arguments.model)
    labs = make_labs(arguments.labs, arguments.lab_delay, arguments.lab_reported)
    options = _reading_options(arguments)
    with collect_notes() as notes:
        comparison = compare(
            model, arguments.tables, time=arguments.time, options=options, exclude=arguments.exclude, labs=labs
        )
    scores = score_comparison(comparison)
    print(json.dumps(scores, indent=2, allow_nan=False) if arguments.json else format_scores(scores), flush=True)
    if arguments.report:
        with explain_report_failure("The report is not written"):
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

        print(survey(arguments.model, _reading_options(arguments), arguments.time))


def connect(arguments: Namespace) -> None:
    with needs_extra("connect", "`kmhe connect`"):
        from kmhe.connect import command

        if arguments.check:
            command.check(Path(arguments.link))
        elif arguments.make_certificate:
            command.make_certificate(Path(arguments.link))
        else:
            command.run(Path(arguments.link), arguments.dry_run)


def demo(arguments: Namespace) -> None:
    with needs_extra("connect", "`kmhe demo`"):
        from kmhe.connect.demo import run_demo
    run_demo(Path(arguments.folder) if arguments.folder else None)


def init(arguments: Namespace) -> None:
    from kmhe.pipeline.scaffold import init_project

    summary = init_project(
        Path(arguments.folder),
        [Path(table) for table in arguments.tables],
        inputs=arguments.inputs,
        sensors=arguments.sensors,
        states=arguments.states,
        time=arguments.time,
        period=arguments.period,
        exclude=arguments.exclude,
        options=_reading_options(arguments),
        bounds=dict(arguments.bounds) or None,
        name=arguments.name,
    )
    print(summary)


def _reading_options(arguments: Namespace) -> ReadingOptions:
    """Each flag has the name of its option, and a command may lack some of the flags."""
    given = {option.name: getattr(arguments, option.name, None) for option in fields(ReadingOptions)}
    return reading_options(**given)


def _is_model(source: str) -> bool:
    """Whether `source` names a model, in a file or in the registry, and not a table."""
    path = Path(source)
    is_address = ":/" in source and not path.exists()
    if path.suffix == ".kmhe" or is_address:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as handle:
        # A zip archive names its first member at byte 30. Unlike `zipfile`, this also recognises a truncated model.
        return handle.read(41)[30:] == b"header.json"
