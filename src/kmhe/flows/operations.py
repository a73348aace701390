"""The entrypoints that Prefect's deployments store. The flows themselves are in `flows/operations.py`."""

from kmhe.flows.loading import load_flow

promote = load_flow("promote")
retrain = load_flow("retrain")
live = load_flow("live")
