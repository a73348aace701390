"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from kmhe.fitting.methods import method_names

_COLUMNS = "List columns with commas: by name, by a pattern such as 'DO_*', or by position from 1."
_MODEL = "a model file, or a registered model such as models:/kmhe@champion"
_TABLES = "CSV, TSV, aligned text, xlsx or Parquet files, also in a .gz, a .zip or a folder"
_OUT = "the .csv, .tsv, .xlsx or .parquet file to write; - is standard output"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kmhe: error: {message}. See '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("kmhe", version("kmhe"))
        parser.exit()


def _whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return read


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = (float(side) if side.strip() else None for side in limits.split(":"))
        if name.strip() and not any(side is not None and math.isnan(side) for side in (low, high)):
            return name, (low, high)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH, such as NH4=0:50 or 'S_*=0:'")


def _repeatable(group: Any, flag: str, metavar: str, text: str, **more: Any) -> None:
    group.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{text} (repeatable)", **more)


def _reading_options(
    parser: argparse.ArgumentParser, *, states: bool = False, excludes: bool = True, fits: bool = False
) -> None:
    """With `states`, for a command that reads lab values. With `fits`, for one that looks at a training record."""
    group = parser.add_argument_group("reading tables")
    add = group.add_argument
    repeatable = partial(_repeatable, group)

    add("--time", metavar="COL[,COL]", help="the time column, or date and time; '' for none (default: detected)")
    add("--zone", metavar="ZONE", help="the time zone of times that have none, such as America/Chicago")
    add("--batch", metavar="COLUMN", help="the column that names each batch or run")
    add("--long", metavar="TAG,VALUE[,QUALITY]", help="the columns of a table with one reading in each row")
    repeatable("--missing", "VALUE", "a number or word that marks a missing value, such as -200")
    repeatable("--where", "COLUMN=VALUE", "use only these rows, such as those of one sample point")
    repeatable("--good", "MARK", "a quality code or word that marks a good value")
    repeatable("--on-change", "A,B", "signals that are stored only when they change")
    add("--dates", metavar="ORDER", help="how to read a date such as 11/8/25: day-first, month-first or year-first")
    add("--grid", metavar="scans|clock", help="make a long table's rows at each scan of the tags, or at round times")
    repeatable("--unit", "NAME=UNIT", "a signal's unit, in place of the one that the tables give")
    repeatable("--rename", "OLD=NEW", "read a column or tag under another name")
    if fits:
        repeatable("--angle", "A,B", "signals that wrap around, such as a wind direction")
        repeatable("--counter", "A,B", "signals that add up and may be reset, such as a totaliser")
        repeatable("--keep", "A,B", "signals to use as they are, even where their values look wrong")
    if states:
        add("--lab-time", metavar="COL[,COL]", help="a lab table's column of sampling times (default: detected)")
        repeatable(
            "--lab-values",
            "[STATE=]KIND",
            "real if every lab value was measured; held or interpolated if the rows between samples were filled in",
        )
        repeatable("--composite", "[STATE=]SPAN", "a lab value is the mean over this span before its time, such as 24h")
        add("--lab-shift", metavar="LENGTH", help="add this to the lab's times, such as 5h or -30min")
        repeatable("--not-detected", "[STATE=]LIMIT", "the detection limit behind ND, or missing if ND means no result")
    if states and excludes:
        repeatable("--exclude", "FROM..TO", "leave out this stretch of time; either end may be empty")


def _lab_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("correcting the estimates with lab results")
    group.add_argument(
        "--labs", action="append", metavar="LAB_TABLE", help="a table of lab results, which may be TABLE (repeatable)"
    )
    known = group.add_mutually_exclusive_group()
    known.add_argument(
        "--lab-delay", metavar="LENGTH", help="the time from sampling until a result is known, such as 6h (default: 0)"
    )
    known.add_argument("--lab-reported", metavar="COL[,COL]", help="or the column of the time at which it was known")


def _record_options(parser: argparse.ArgumentParser, *, needs_states: bool) -> None:
    """What describes a training record."""
    _repeatable(parser, "--inputs", "A,B", "columns that are set, or known beforehand, such as an airflow")
    _repeatable(parser, "--sensors", "C,D", "columns that are measured online")
    _repeatable(parser, "--states", "E,F", "columns to estimate, which the lab measures", required=needs_states)
    parser.add_argument(
        "--period", metavar="LENGTH", help="the time from one row to the next, such as 15min (default: the tables')"
    )
    bounds = "limits of a state, or of all that match a pattern; NH4=0: means zero or above"
    _repeatable(parser, "--bounds", "NAME=LOW:HIGH", bounds, type=_bound)
    _reading_options(parser, states=True, fits=True)


def _report_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="also write a report with verdicts and plots")


def _simulate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--influent", default="dry", metavar="dry|wet|varied|FILE", help="the wastewater that flows in (default: dry)")
    add("--controls", metavar="TABLE", help="the inputs to apply (default: random)")
    add("--steps", type=_whole(1), metavar="N", help="rows, 15 min apart (default: 1344, or the rows of --controls)")
    add("--seed", type=_whole(0), default=0, metavar="S", help="the random seed (default: 0)")
    add(
        "--noise",
        type=float,
        default=0.01,
        metavar="MU",
        help="noise on sensors and states, as a share of their usual size; 0 gives the truth (default: 0.01)",
    )
    add(
        "--instruments",
        default="exact",
        choices=("exact", "field", "probes"),
        help="field adds calibration errors, and probes also keeps only a plant's usual few (default: exact)",
    )
    add("--out", required=True, metavar="FILE", help=_OUT)


def _fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tables", nargs="+", metavar="TABLE", help=_TABLES)
    _record_options(parser, needs_states=True)
    add("--method", choices=method_names(), help="the kind of model (default: the best on held-out rows)")
    add("--horizon", type=_whole(1), metavar="N", help="how many past rows each estimate uses (default: tuned)")
    add("--seed", type=_whole(0), default=0, metavar="S", help="equal seeds and tables give equal models (default: 0)")
    add("--out", required=True, metavar="MODEL", help="the model file to write")
    _report_option(parser)


def _model_and_tables(parser: argparse.ArgumentParser, *, excludes: bool) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("tables", nargs="+", metavar="TABLE", help=_TABLES)
    _lab_options(parser)
    _reading_options(parser, states=True, excludes=excludes)


def _estimate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _model_and_tables(parser, excludes=False)
    add("--resume", metavar="STATE_FILE", help="estimate only the new rows; the first call creates this file")
    add("--instrument-errors", metavar="FILE", help="also write how far each instrument is off at the last row")
    add("--out", required=True, metavar="FILE", help=_OUT)


def _evaluate_options(parser: argparse.ArgumentParser) -> None:
    _model_and_tables(parser, excludes=True)
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    _report_option(parser)


def _inspect_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL|TABLE", help=f"{_MODEL}; or a table")
    _reading_options(parser, fits=True)


def _connect_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("link", metavar="LINK.yaml", help="the link file; see docs/reference/link-file.md")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--check", action="store_true", help="try each tag, print a table and exit, with status 1 if a tag fails")
    add("--dry-run", action="store_true", help="print the estimates, and write no tag and no journal")
    add("--make-certificate", action="store_true", help="make the client's OPC UA certificate and exit")


def _demo_options(parser: argparse.ArgumentParser) -> None:
    text = "a new folder in which to keep the model, link.yaml and the journal (default: a temporary one)"
    parser.add_argument("--folder", metavar="FOLDER", help=text)


def _init_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="a new or empty folder")
    add("tables", nargs="*", metavar="TABLE", help="your records, which are copied (default: the simulated plant)")
    _record_options(parser, needs_states=False)
    add("--name", metavar="NAME", help="the project's name in MLflow and Prefect (default: the folder's)")


class _Command(NamedTuple):
    summary: str
    example: str
    add_options: Callable[[argparse.ArgumentParser], None]
    details: str = ""


_COMMANDS = {
    "fit": _Command(
        "learn a model from a plant's records",
        "history.csv lab.xlsx --inputs air --sensors 'DO_*,pH' --states NH4 --bounds NH4=0: --out plant.kmhe",
        _fit_options,
        _COLUMNS,
    ),
    "estimate": _Command(
        "estimate the states in each row of a table", "plant.kmhe today.csv --out estimates.csv", _estimate_options
    ),
    "evaluate": _Command(
        "compare a model's estimates with lab values",
        "plant.kmhe june.csv june_lab.csv --report june.html",
        _evaluate_options,
    ),
    "inspect": _Command("describe a model, or show how a table is read", "plant.kmhe", _inspect_options),
    "connect": _Command(
        "estimate from a plant's OPC UA or MQTT tags, until stopped",
        "link.yaml",
        _connect_options,
        "The link file names the model, a folder for the journal, the server, and the tags.",
    ),
    "demo": _Command("run a simulated plant as an OPC UA server, with live estimates on a page", "", _demo_options),
    "init": _Command(
        "start a project with the DVC pipeline and the Prefect flows",
        "my-plant history.csv --sensors DO --states NH4",
        _init_options,
    ),
    "simulate": _Command(
        "write a record of the simulated membrane bioreactor", "--steps 672 --out week.csv", _simulate_options
    ),
}


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kmhe",
        description="A soft sensor: it learns from a plant's records to estimate what only the lab measures.",
        epilog="example:\n"
        "  kmhe fit history.csv --inputs air --sensors DO,pH --states NH4 --out plant.kmhe\n"
        "  kmhe estimate plant.kmhe today.csv --out estimates.csv",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, example, add_options, details) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.\n{details}".strip(),
            epilog=f"example:\n  kmhe {name} {example}".rstrip(),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add_options(command)
    return parser


def is_service(arguments: argparse.Namespace) -> bool:
    """Whether the command runs until it is stopped."""
    if arguments.command == "connect":
        return not (arguments.check or arguments.make_certificate)
    return bool(arguments.command == "demo")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    # argparse would take a marker such as -1e30 or -200,0, or a shift such as -1h, for an option.
    for at in reversed(range(len(words) - 1)):
        if words[at] in ("--missing", "--lab-shift") and not words[at + 1][:3].removeprefix("--").isalpha():
            words[at : at + 2] = [f"{words[at]}={words[at + 1]}"]
    return make_parser().parse_args(words or ["--help"])
