"""`python -m flows COMMAND`: run a flow now, or serve them all on their schedules.

The imports are late, since `--help` should be quick and Prefect reads its server's address as it is imported.
"""

import argparse
import atexit
from contextlib import ExitStack
from typing import Any

from kmhe.errors import KmheError, exit_status
from kmhe.startup import collect_garbage_rarely
from kmhe.stopping import run_until_stopped

_COMMANDS = {
    "campaigns": "run both campaigns",
    "estimation": "score every method at every horizon",
    "sensitivity": "score every method at every level of noise",
    "retrain": "train on the tables and the live rows, and promote the model if it is better",
    "promote": "make a model the champion if it is better on the newest lab results",
    "use": "make a version the champion, with no comparison",
    "rollback": "go back to the previous champion",
    "live": "estimate the new rows of live.table with the champion",
    "serve": "run the flows on their schedules, with Prefect's and MLflow's UIs",
    "ui": "open MLflow on the comparison of the pipeline's models",
}
_RUN_WITHOUT_MLFLOW = ("retrain", "live", "serve", "ui")
_RUN_WITHOUT_PARAMS = ("promote", "use", "rollback")


def main() -> int:
    """The `flows/__main__.py` of every project calls this."""
    collect_garbage_rarely()
    arguments = vars(make_parser().parse_args())
    command = arguments.pop("command")
    return run_until_stopped(lambda: exit_status(lambda: _run_command(command, arguments), "The flows"))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m flows", description="Run from the project's top folder.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if name == "promote":
            text = "a model file or models:/NAME/3 (default: the pipeline's candidate)"
            command.add_argument("candidate", nargs="?", help=text)
        elif name == "use":
            command.add_argument("version", help="its number in MLflow's registry")
        elif name == "rollback":
            command.add_argument("version", nargs="?", help="its number (default: the one that the champion replaced)")
        default = argparse.SUPPRESS if name in _RUN_WITHOUT_PARAMS else "params.yaml"
        command.add_argument("--params", default=default, metavar="FILE", help="the settings (default: params.yaml)")
    return parser


def _run_command(command: str, arguments: dict[str, Any]) -> None:
    from kmhe.pipeline.params import open_project
    from kmhe.tracking.naming import use_name_of
    from kmhe.tracking.registry import roll_back, use_version
    from kmhe.tracking.store import connect

    if command in ("use", "rollback"):
        if "params" in arguments:  # Only its name is read, so that no other mistake in it holds up a rollback.
            use_name_of(arguments["params"])
        move_alias = use_version if command == "use" else roll_back
        print(f"The champion is version {move_alias(arguments['version'])}.")
        return
    # Faults in the settings and in MLflow's store show at once, before any server is started.
    params = open_project(arguments["params"]) if "params" in arguments else None
    if command not in _RUN_WITHOUT_MLFLOW:
        connect()

    if command == "serve":
        from kmhe.flows.serving import serve

        serve(arguments["params"])
    elif command == "ui":
        from kmhe.flows.comparing import show_comparison

        show_comparison(arguments["params"])
    elif command == "campaigns":
        is_simulated = params is not None and params.data.source == "simulated"
        _run_flows(["estimation", "sensitivity"] if is_simulated else ["estimation"], arguments)
    else:
        _run_flows([command], arguments)


def _run_flows(names: list[str], arguments: dict[str, Any]) -> None:
    """Run each flow, even if an earlier one failed."""
    from kmhe.flows.servers import prefect_server

    # Prefect sends its last logs as Python shuts down, so the server has to outlast this function.
    server = ExitStack()
    atexit.register(server.close)
    server.enter_context(prefect_server())
    from kmhe.flows.loading import load_flow

    messages = []
    for name in names:
        flow = load_flow(name)
        state = flow(**arguments, return_state=True)
        if not state.is_completed() and str(state.message) not in messages:
            messages.append(str(state.message))
    if messages:
        raise KmheError("\n".join(messages))
