"""The entrypoints that Prefect's deployments store. The flows themselves are in `flows/campaigns.py`."""

from kmhe.flows.loading import load_flow

estimation = load_flow("estimation")
sensitivity = load_flow("sensitivity")
