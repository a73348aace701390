"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from kmhe.fitting.methods import method_names

_COLUMNS = "Column lists are separated by commas, and take names, patterns such as 'DO_*', and positions from 1."
_MODEL = "a model file, or a registered model such as models:/kmhe@champion"
_TABLE = "CSV, TSV, aligned text, xlsx or Parquet, also in .gz, .zip or a folder"
_OUT = ".csv, .tsv, .xlsx or .parquet; - is standard output"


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


def _reading_options(
    parser: argparse.ArgumentParser, *, states: bool = False, excludes: bool = True, fits: bool = False
) -> None:
    """With `states`, for a command that reads lab values. With `fits`, for one that looks at a training record."""
    group = parser.add_argument_group("reading tables (options with ... can be repeated)")

    def repeatable(flag: str, metavar: str, text: str) -> None:
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{text} ...")

    group.add_argument("--time", metavar="COL[,COL]", help="the time column(s), if not obvious; '' for none")
    group.add_argument("--zone", metavar="ZONE", help="the time zone of times that name none, such as America/Chicago")
    group.add_argument("--batch", metavar="COLUMN", help="the column that tells batches or runs apart")
    group.add_argument("--long", metavar="TAG,VALUE[,QUALITY]", help="a long table's columns, if not obvious")
    repeatable("--missing", "VALUE", "a value that means missing")
    repeatable("--where", "COLUMN=VALUE", "use only these rows, such as one sample point's")
    repeatable("--good", "MARK", "a mark of a good value in a column of quality")
    repeatable("--on-change", "A,B", "signals whose value holds until the next is stored")
    group.add_argument("--dates", metavar="ORDER", help="day-first, month-first or year-first, for dates like 11/8/25")
    group.add_argument("--grid", metavar="scans|clock", help="a long table's rows: at its scans, or at round times")
    repeatable("--unit", "NAME=UNIT", "a signal's unit in these tables, whatever they say")
    repeatable("--rename", "OLD=NEW", "read a column or tag under another name")
    if fits:
        repeatable("--angle", "A,B", "signals that wrap around, such as a wind direction")
        repeatable("--counter", "A,B", "signals that add up and may be reset, such as a totaliser")
        repeatable("--keep", "A,B", "signals to train on as they are, though some values look bad")
    if states:
        group.add_argument("--lab-time", metavar="COL[,COL]", help="a lab table's sampling time, if not obvious")
        repeatable(
            "--lab-values", "[STATE=]KIND", "whether the values are all real, or held or interpolated between samples"
        )
        repeatable("--composite", "[STATE=]SPAN", "a value is the mean over this span before its time, such as 24h")
        group.add_argument("--lab-shift", metavar="LENGTH", help="add this to the lab's times, such as 5h or -30min")
        repeatable("--not-detected", "[STATE=]LIMIT", "the limit that ND lies below, or 'missing'")
    if states and excludes:
        repeatable("--exclude", "FROM..TO", "leave out this stretch of time; either end may be empty")


def _lab_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("correcting the estimates with lab results")
    group.add_argument(
        "--labs", action="append", metavar="LAB_TABLE", help="sampling times and any states; may be TABLE; repeatable"
    )
    known = group.add_mutually_exclusive_group()
    known.add_argument("--lab-delay", metavar="LENGTH", help="from sampling until a result is known (default: 0)")
    known.add_argument("--lab-reported", metavar="COL[,COL]", help="the time at which each result was known")


def _bounds_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds",
        action="append",
        default=[],
        type=_bound,
        metavar="NAME=LOW:HIGH",
        help="limits of a state, or of all that match a pattern; either side may be empty; can be repeated",
    )


def _report_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="also write a page with verdicts and plots, to send on")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kmhe",
        description="A soft sensor: learn from a plant's records to estimate what its sensors do not measure.",
        epilog="example:\n"
        "  kmhe fit history.csv --inputs air --sensors DO,pH --states NH4 --out plant.kmhe\n"
        "  kmhe estimate plant.kmhe today.csv --out estimates.csv",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, example: str, more: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.\n{more}".strip(),
            epilog=f"example:\n  kmhe {name} {example}".rstrip(),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    simulate = command("simulate", "write a record of the simulated membrane bioreactor", "--steps 672 --out week.csv")
    simulate.add_argument(
        "--influent", default="dry", metavar="dry|wet|varied|FILE", help="the wastewater that flows in (default: dry)"
    )
    simulate.add_argument("--controls", metavar="TABLE", help="the inputs to apply (default: random)")
    simulate.add_argument(
        "--steps", type=_whole(1), metavar="N", help="samples of 15 min (default: 1344, or the rows of --controls)"
    )
    simulate.add_argument("--seed", type=_whole(0), default=0, metavar="S", help="random seed (default: 0)")
    simulate.add_argument("--noise", type=float, default=0.01, metavar="MU", help="sensor noise (default: 0.01)")
    simulate.add_argument(
        "--instruments",
        default="exact",
        choices=("exact", "field", "probes"),
        help="all instruments, exact or with the errors of the field; or a plant's usual few (default: exact)",
    )
    simulate.add_argument("--out", required=True, metavar="FILE", help=_OUT)

    fit = command(
        "fit",
        "learn a model from a plant's records",
        "history.csv lab.xlsx --inputs air --sensors 'DO_*,pH' --states NH4 --bounds NH4=0: --out plant.kmhe",
        _COLUMNS,
    )
    fit.add_argument("tables", nargs="+", metavar="TABLE", help=f"{_TABLE}; they are joined by time")
    fit.add_argument("--inputs", action="append", default=[], metavar="A,B", help="what is set, or known beforehand")
    fit.add_argument("--sensors", action="append", default=[], metavar="C,D", help="what is measured online")
    fit.add_argument("--states", action="append", required=True, metavar="E,F", help="what is to be estimated")
    fit.add_argument("--period", metavar="LENGTH", help="the model's period, such as 15min (default: the tables')")
    _reading_options(fit, states=True, fits=True)
    _bounds_option(fit)
    fit.add_argument("--method", choices=method_names(), help="default: chosen on held-out rows")
    fit.add_argument("--horizon", type=_whole(1), metavar="N", help="rows that an estimate looks at (default: chosen)")
    fit.add_argument("--seed", type=_whole(0), default=0, metavar="S", help="random seed (default: 0)")
    fit.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    _report_option(fit)

    estimate = command("estimate", "estimate the states in each row of a table", "plant.kmhe today.csv --out out.csv")
    evaluate = command("evaluate", "compare estimates with a table's true states", "plant.kmhe test.csv --json")
    inspect = command("inspect", "describe a model, or show how a table is understood", "plant.kmhe")
    inspect.add_argument("model", metavar="MODEL|TABLE", help=f"{_MODEL}; or a table")
    _reading_options(inspect, fits=True)
    for reader in (estimate, evaluate):
        reader.add_argument("model", metavar="MODEL", help=_MODEL)
        reader.add_argument("tables", nargs="+", metavar="TABLE", help=_TABLE)
        _lab_options(reader)
        _reading_options(reader, states=True, excludes=reader is evaluate)
    estimate.add_argument("--resume", metavar="STATE_FILE", help="continue from the last call with this file, or start")
    estimate.add_argument(
        "--instrument-errors", metavar="FILE", help="also write how far each instrument is off at the last row"
    )
    estimate.add_argument("--out", required=True, metavar="FILE", help=_OUT)
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of text")
    _report_option(evaluate)

    connect = command(
        "connect",
        "estimate from a plant's OPC UA or MQTT tags, until stopped",
        "link.yaml",
        "link.yaml names the model, a folder for the journal, the server, and the tags to read and to write.",
    )
    connect.add_argument("link", metavar="LINK.yaml", help="the link file; see docs/connect.md")
    instead = connect.add_mutually_exclusive_group()
    instead.add_argument("--check", action="store_true", help="try each tag, print a table, and end")
    instead.add_argument("--dry-run", action="store_true", help="print the estimates; write to no tag and no journal")
    instead.add_argument("--make-certificate", action="store_true", help="make the client's certificate, and end")

    demo = command("demo", "run the simulated bioreactor as an OPC UA server, with the service and its page", "")
    demo.add_argument("--folder", metavar="FOLDER", help="a new folder for its files (default: a temporary one)")

    init = command("init", "write a project with the pipeline and its flows", "my-plant a.csv --sensors DO --states N")
    init.add_argument("folder", metavar="FOLDER", help="a new or empty folder")
    init.add_argument("tables", nargs="*", metavar="TABLE", help="your records, to copy (default: the simulated plant)")
    for role in ("inputs", "sensors", "states"):
        init.add_argument(f"--{role}", action="append", default=[], metavar="A,B", help="as for fit")
    init.add_argument("--period", metavar="LENGTH", help="as for fit")
    _bounds_option(init)
    init.add_argument("--name", help="the project's name in MLflow and Prefect (default: the folder's)")
    _reading_options(init, states=True, fits=True)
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
    return _parser().parse_args(words or ["--help"])
