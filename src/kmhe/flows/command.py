"""`python -m flows COMMAND`: run a flow now, or serve them all on their schedules."""

import argparse
import atexit
from contextlib import ExitStack
from importlib import import_module
from typing import Any

from kmhe.errors import KmheError, exit_status
from kmhe.startup import collect_garbage_rarely

_CAMPAIGNS = ["estimation", "sensitivity"]
_OUTLIVE_MLFLOW = ("retrain", "live", "serve")
_COMMANDS = {
    "campaigns": "run both campaigns",
    "estimation": "score every method at every horizon",
    "sensitivity": "score every method at every level of noise",
    "retrain": "train on the data as they are now, and promote the model if it is better",
    "promote": "make a model the champion if it is better",
    "rollback": "go back to an earlier champion",
    "live": "estimate the new rows of live.table with the champion",
    "serve": "run the flows on their schedules, with Prefect's and MLflow's UIs",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m flows", description="Run from the project's top folder.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        if name == "promote":
            command.add_argument("candidate", nargs="?", help="a model file or models:/kmhe/N; default: the pipeline's")
        elif name == "rollback":
            command.add_argument("version", nargs="?", help="default: the one that the champion replaced")
        else:
            command.add_argument("--params", default="params.yaml", metavar="FILE")
    return parser


def _run(command: str, **arguments: Any) -> None:
    from kmhe.pipeline.params import load_params
    from kmhe.tracking.registry import roll_back
    from kmhe.tracking.store import connect

    if command == "rollback":
        print(f"The champion is version {roll_back(**arguments)}.")
        return
    # Faults in these show at once, before any server is started.
    params = load_params(arguments["params"]) if "params" in arguments else None
    if command not in _OUTLIVE_MLFLOW:
        connect()
    if command == "serve":
        from kmhe.flows.serving import serve

        serve(**arguments)
    elif command == "campaigns":
        simulated = params and params.data.source == "simulated"
        _run_flows(_CAMPAIGNS if simulated else ["estimation"], arguments)
    else:
        _run_flows([command], arguments)


def _run_flows(names: list[str], arguments: dict[str, Any]) -> None:
    from kmhe.flows.servers import prefect_server

    # Prefect sends its last logs as Python shuts down, so the server has to outlast this function.
    server = ExitStack()
    atexit.register(server.close)
    server.enter_context(prefect_server())
    module = import_module("kmhe.flows.campaigns" if names[0] in _CAMPAIGNS else "kmhe.flows.operations")
    states = [getattr(module, name)(**arguments, return_state=True) for name in names]
    if failed := [str(state.message) for state in states if not state.is_completed()]:
        raise KmheError("\n".join(dict.fromkeys(failed)))


def main() -> int:
    collect_garbage_rarely()
    return exit_status(lambda: _run(**vars(_parser().parse_args())), "The flows")
