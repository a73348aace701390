"""`python -m kmhe.pipeline STAGE`: what dvc.yaml runs."""

import argparse
import sys
from pathlib import Path

from kmhe.errors import exit_status

_NEXT = """
Models   {models}/        try: .venv/bin/kmhe inspect {models}/{method}.kmhe
Plots    {reports}/plots/
Runs     source .venv/bin/activate && mlflow ui"""


def _run(arguments: argparse.Namespace) -> None:
    # Each stage imports its own module: torch and mlflow take seconds.
    from kmhe.pipeline.outputs import Folders
    from kmhe.pipeline.params import load_params

    params, methods = load_params(arguments.params), arguments.methods
    folders = Folders(work=arguments.work, reports=arguments.reports)
    match arguments.stage:
        case "data":
            from kmhe.pipeline.data_stage import make_data

            make_data(params, folders)
        case "train":
            from kmhe.pipeline.train_stage import train

            train(params, folders, methods[0])
        case "build":
            from kmhe.pipeline.build_stage import build_model

            build_model(params, folders, methods[0])
        case "evaluate":
            from kmhe.pipeline.evaluate_stage import evaluate

            evaluate(params, folders, methods)
        case "register":
            from kmhe.pipeline.register_stage import register

            register(folders, methods[0])
        case "results":
            from kmhe.pipeline.evaluate_stage import results_table

            print(f"\n{results_table(folders)}\n{_NEXT.format(method=methods[0], **vars(folders))}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m kmhe.pipeline", description="Run one stage of the pipeline.")
    parser.add_argument("stage", choices=["check", "data", "train", "build", "evaluate", "register", "results"])
    parser.add_argument("methods", nargs="*", default=["koopman"], help="koopman, linear, paper or wolff")
    parser.add_argument("--params", type=Path, default=Path("params.yaml"))
    parser.add_argument("--work", type=Path, default=Path("data"), help="folder for records, lifts and checkpoints")
    parser.add_argument("--reports", type=Path, default=Path("reports"))
    return exit_status(lambda: _run(parser.parse_args()), "The pipeline")


if __name__ == "__main__":
    sys.exit(main())
