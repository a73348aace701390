"""Prefect flows: scheduling and fan-out only. The work is in the packages below."""

import os

# Read when prefect is imported, here and in every process started from here.
os.environ.setdefault("DO_NOT_TRACK", "true")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
