"""What the flows in a project's `flows/` stand on: their steps, the command, servers, task runners and recovery.

A project keeps its copy of the flows when kmhe is upgraded. So the flows import only from `campaign_steps` and
`operation_steps`, whose names stay.
"""

import os

# Read when prefect is imported, here and in every process started from here.
os.environ.setdefault("DO_NOT_TRACK", "true")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
