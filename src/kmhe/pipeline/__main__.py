"""`python -m kmhe.pipeline STAGE`: what dvc.yaml runs."""

import argparse
import os
import sys
from pathlib import Path

from kmhe.errors import exit_status
from kmhe.fitting.methods import get_method, method_names
from kmhe.pipeline.own_code import switch_to_tracked_code
from kmhe.startup import collect_garbage_rarely
from kmhe.stopping import end_with_parent, run_until_stopped

_STAGES = ["check", "data", "train", "build", "choose", "evaluate", "register", "results"]


def _run(arguments: argparse.Namespace) -> None:
    # Each stage imports its own module: torch and mlflow take seconds.
    from kmhe.pipeline.outputs import CHOSEN, Folders
    from kmhe.pipeline.params import open_project

    params = open_project(arguments.params)
    folders = Folders(work=arguments.work, reports=arguments.reports)
    usual = folders.candidate(params.data.source) if arguments.stage in ("register", "results") else "koopman"
    methods = arguments.methods or [usual]
    for name in methods:
        if name != CHOSEN and not folders.model(name).exists():
            get_method(name)  # names a mistake
    match arguments.stage:
        case "check":
            from kmhe.pipeline.check_stage import check

            check(params, folders)
        case "data":
            from kmhe.pipeline.data_stage import make_data

            make_data(params, folders)
        case "train":
            from kmhe.pipeline.train_stage import train

            train(params, folders, methods[0])
        case "build":
            from kmhe.pipeline.build_stage import build_model

            build_model(params, folders, methods[0])
        case "choose":
            from kmhe.pipeline.choose_stage import choose

            choose(params, folders)
        case "evaluate":
            from kmhe.pipeline.evaluate_stage import evaluate

            evaluate(params, folders, methods, timings=not arguments.no_timings)
        case "register":
            from kmhe.pipeline.register_stage import register

            register(folders, methods[0])
        case "results":
            from kmhe.pipeline.results import results

            print(results(params, folders, methods[0]))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m kmhe.pipeline", description="Run one stage of the pipeline.")
    parser.add_argument("stage", choices=_STAGES, help="the stage to run; results prints the last scores")
    parser.add_argument("methods", nargs="*", help=f"{', '.join(method_names())}, or chosen for the candidate")
    paths = {
        "--params": ("params.yaml", "FILE", "the settings"),
        "--work": ("data", "FOLDER", "where records, networks and checkpoints go"),
        "--reports": ("reports", "FOLDER", "where scores and plots go"),
    }
    for flag, (default, metavar, text) in paths.items():
        parser.add_argument(flag, type=Path, default=default, metavar=metavar, help=f"{text} (default: {default})")
    parser.add_argument("--no-timings", action="store_true", help="keep step times out of metrics.json")
    return parser


def main() -> int:
    switch_to_tracked_code()
    collect_garbage_rarely()
    arguments = make_parser().parse_args()
    if "DVC_STAGE" in os.environ:  # DVC dies of SIGTERM without telling its stage
        end_with_parent()
    return run_until_stopped(lambda: exit_status(lambda: _run(arguments), "The pipeline"))


if __name__ == "__main__":
    sys.exit(main())
